//! The addresses on which a configuration has the daemon listen.

use std::net::{Ipv6Addr, SocketAddr};

use anyhow::Result;

use crate::config::Config;
use crate::kernel::Inventory;
use crate::wire::pcp;
use crate::{announce, dns64, metrics};

/// One service on one address.
#[derive(Clone, Copy)]
pub(crate) enum Listener {
    Metrics(SocketAddr),
    Dns64(SocketAddr),
    Pcp,
}

impl Listener {
    pub fn all(config: &Config) -> impl Iterator<Item = Self> {
        let metrics = config.metrics.iter().map(|metrics| Self::Metrics(metrics.listen));
        let dns = config.dns64.iter().flat_map(|dns64| &dns64.listen).copied().map(Self::Dns64);
        metrics.chain(dns).chain(config.pcp.iter().map(|_| Self::Pcp))
    }

    pub fn address(self) -> SocketAddr {
        match self {
            Self::Metrics(address) | Self::Dns64(address) => address,
            Self::Pcp => (Ipv6Addr::UNSPECIFIED, pcp::SERVER_PORT).into(),
        }
    }

    /// Whether a socket on `other` may keep it from its address. A wildcard may cover both families.
    pub fn collides_with(self, other: SocketAddr) -> bool {
        let (own, port) = (self.address().ip(), self.address().port());
        port == other.port()
            && (own == other.ip() || own.is_unspecified() || other.ip().is_unspecified())
    }

    /// Fails unless it could have its address just now.
    pub fn check(self, inventory: &Inventory) -> Result<()> {
        match self {
            Self::Metrics(address) => metrics::bind(address).map(drop),
            Self::Dns64(address) => dns64::check_free(address, &inventory.own_addresses()),
            Self::Pcp => announce::pcp_socket().map(drop),
        }
    }
}
