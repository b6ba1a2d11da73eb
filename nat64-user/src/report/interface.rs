//! What carries the packets of each configured interface.

use std::fmt;

use serde::{Deserialize, Serialize};

/// One of the configured interfaces.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct InterfaceStatus {
    pub name: String,
    /// "inside", "outside" or "both".
    pub role: String,
    /// The first tier that its packets meet: "xdp", "xdp-generic", "tc", or "absent" if it is gone.
    pub tier: String,
    /// Whether XDP can send packets out of it.
    pub xdp_egress: bool,
    /// Why it is not served by XDP both ways.
    pub reason: Option<String>,
    /// How much the host sees of the flows that arrive on it.
    #[serde(default)]
    pub flows: Flows,
    /// Why it sees any, or what is skipped if it does not.
    pub flows_reason: Option<String>,
    /// The lowest devices under it. A plain card is its own.
    #[serde(default)]
    pub ports: Vec<PortStatus>,
    /// Whether other TC programs or filters must see what arrives on it.
    #[serde(default)]
    pub has_ingress_filters: bool,
    /// A TC filter that runs before steering on this uplink, and can hide packets from it.
    pub ahead_of_steering: Option<String>,
}

impl InterfaceStatus {
    /// Whether it is stacked on other devices.
    pub(crate) fn is_stacked(&self) -> bool {
        self.ports.iter().any(|port| port.name != self.name)
    }
}

impl fmt::Display for InterfaceStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {}: {}", self.name, self.role, self.tier)?;
        self.reason.iter().try_for_each(|reason| write!(f, " ({reason})"))?;
        self.flows_reason.iter().try_for_each(|why| write!(f, "; {}, as {why}", self.flows))
    }
}

/// How much the host's routing and firewall see of a flow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Flows {
    /// Nothing: XDP opens it and looks its route up.
    Direct,
    /// Its first packets, and one every few seconds. The others take the shortcut that those earn.
    Earned,
    /// Every packet.
    #[default]
    Host,
}

impl fmt::Display for Flows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Direct => "flows skip the host",
            Self::Earned => "flows pass the host, then take a shortcut",
            Self::Host => "every packet passes the host",
        })
    }
}

/// One of the lowest devices under a configured interface. The fields mean what the interface's do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct PortStatus {
    pub name: String,
    pub tier: String,
    pub xdp_egress: bool,
    pub reason: Option<String>,
    /// The kind of reason, if a command can mend it.
    pub cause: Option<Cause>,
}

/// What keeps XDP from a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// Another XDP program is attached.
    ForeignXdp,
    /// The driver refuses the program.
    Refused,
    /// It cannot send XDP frames.
    CannotSend,
    /// VLAN tags may be stripped before XDP runs.
    HiddenTags,
}
