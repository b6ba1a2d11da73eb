//! The kinds of host that a contender runs on.

use anyhow::Result;
use nat64_lab::{Lab, Layer, Offloads};

use crate::shell::Run;

/// The manual's default-deny firewall, with an MSS clamp, for either translator's device.
const FIREWALL: &str = r#"table inet filter { chain forward {
    type filter hook forward priority filter; policy drop;
    tcp flags syn tcp option maxseg size set rt mtu
    iifname { "nat64-tun", "tayga" } accept
    oifname { "nat64-tun", "tayga" } accept
    ct state invalid drop
    ct state established,related accept
}; }"#;

/// What the gateway's host has besides its two links.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Site {
    /// Nothing.
    Bare,
    /// A bridge over the inside one.
    Bridged,
    /// A firewall with connection tracking.
    Firewalled,
}

impl Site {
    pub fn lab(self) -> Result<Lab> {
        let inside: &[Layer] = if self == Self::Bridged { &[Layer::Bridge] } else { &[] };
        let lab = Lab::stacked(inside, &[], Offloads::XdpReady);
        if self == Self::Firewalled {
            lab.gateway.command("nft").arg(FIREWALL).run()?;
        }
        Ok(lab)
    }

    /// The gateway's ends of the two links.
    pub fn ports(self) -> [&'static str; 2] {
        [if self == Self::Bridged { "lan0-0" } else { "lan0" }, "wan0"]
    }
}
