//! Why XDP or a shortcut cannot serve somewhere, in words for the operator.

use std::fmt;

use crate::kernel::traffic_control::Attached;
use crate::report::Cause;
use crate::text::printable;

/// Something about one device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    XdpOff,
    NoEthernet,
    NoPorts,
    /// It is of this kind, whose packets may need more from routing than a path holds.
    Kind(String),
    /// Its mode may send one flow by several members.
    BondMode,
    ForeignXdp(u32),
    Refused(String),
    /// Our TC program is not on it, for this reason if one is known.
    NoTcProgram(Option<String>),
    Down,
    CannotSend(&'static str),
    HiddenTags {
        is_veth: bool,
    },
    IngressFilter(Attached),
    EgressFilter(Attached),
    Shaper(String),
}

impl Obstacle {
    /// Its kind, if `doctor` knows a cure for such obstacles.
    pub fn cause(&self) -> Option<Cause> {
        match self {
            Self::ForeignXdp(_) => Some(Cause::ForeignXdp),
            Self::Refused(_) => Some(Cause::Refused),
            Self::CannotSend(_) => Some(Cause::CannotSend),
            Self::HiddenTags { .. } => Some(Cause::HiddenTags),
            _ => None,
        }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::XdpOff => f.write_str("xdp = \"off\""),
            Self::NoEthernet => f.write_str("it has no Ethernet header"),
            Self::NoPorts => f.write_str("it has no ports"),
            Self::Kind(kind) => write!(f, "a {} device takes no shortcuts", printable(kind)),
            Self::BondMode => f.write_str(
                "the bond's mode is not active-backup, balance-xor or 802.3ad, and may spread a flow",
            ),
            Self::ForeignXdp(id) => write!(f, "another XDP program (id {id}) is attached"),
            Self::Refused(why) => f.write_str(why),
            Self::NoTcProgram(None) => f.write_str("the TC program is not attached yet"),
            Self::NoTcProgram(Some(why)) => write!(f, "the TC program cannot be attached: {why}"),
            Self::Down => f.write_str("it is down"),
            Self::CannotSend(why) => f.write_str(why),
            Self::HiddenTags { is_veth: true } => f.write_str(
                "its veth peer may hide VLAN tags from XDP \
                 (there: ethtool -K PEER txvlan off tx-vlan-stag-hw-insert off)",
            ),
            Self::HiddenTags { is_veth: false } => {
                f.write_str("it strips VLAN tags before XDP sees them (ethtool -K DEVICE rxvlan off)")
            }
            Self::IngressFilter(filter) => write!(f, "{filter} must see what arrives"),
            Self::EgressFilter(filter) => write!(f, "{filter} must see what leaves"),
            Self::Shaper(kind) => write!(f, "its {} qdisc must see what leaves", printable(kind)),
        }
    }
}
