//! The pool's addresses that the host had, and has no longer.
//!
//! systemd-networkd takes an address away whenever the carrier goes, and a failover daemon when it
//! moves it to a peer. Such an address stays in the pool as the host's own, so its connections go
//! on when it is back, and nobody answers ARP for it meanwhile.

use std::net::Ipv4Addr;
use std::time::Duration;

use nat64_common::policy::Block;

use super::plan::uplink_address;
use crate::config::Config;
use crate::kernel::Inventory;

/// With no `[[pool]]`, for how long the uplink's address is waited for.
pub const GRACE: Duration = Duration::from_secs(120);

/// Those of the `earlier` pool's addresses that the host has lost and that stay in the pool.
/// `missed_for` is how long that has been so.
pub fn addresses(
    config: &Config,
    inventory: &Inventory,
    earlier: &[Block],
    missed_for: Duration,
) -> Vec<Ipv4Addr> {
    let own = inventory.ipv4_addresses();
    let blocks = earlier.iter().filter(|block| block.is_shared() && block.ports.count() > 0);
    let had = blocks.flat_map(|block| (block.first().bits()..).take(block.count() as usize));
    let is_awaited = missed_for < GRACE && uplink_address(config, inventory).is_none();
    let stays = |address: &Ipv4Addr| match config.pools.as_slice() {
        [] => is_awaited,
        pools => pools.iter().any(|pool| pool.addresses.contains(address)),
    };
    had.map(Ipv4Addr::from_bits)
        .filter(|address| !own.contains(address) && stays(address))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Pool, build_pool};
    use crate::kernel::{Address, Device};

    #[test]
    fn the_uplinks_address_is_awaited_for_a_while_and_a_configured_one_for_good() {
        let address = Ipv4Addr::new(198, 51, 100, 1);
        let earlier =
            build_pool(&[Pool { addresses: address.into(), ports: None }], &[address]).unwrap();
        for (pool, now, seconds, is_kept) in [
            (None, None, 119, true),
            (None, None, 120, false),
            (None, Some("198.51.100.1/24"), 0, false),
            (None, Some("198.51.100.9/24"), 0, false),
            (Some("198.51.100.0/30"), Some("198.51.100.9/24"), 9999, true),
            (Some("203.0.113.0/30"), None, 0, false),
        ] {
            let table =
                pool.map(|pool| format!("[[pool]]\naddresses = '{pool}'")).unwrap_or_default();
            let config =
                Config::parse(&format!("[gateway]\ninside = 'a'\noutside = 'b'\n{table}")).unwrap();
            let inventory = Inventory {
                devices: vec![Device { index: 2, name: "b".into(), ..Device::default() }],
                addresses: Vec::from_iter(now.map(|it| Address {
                    index: 2,
                    local: it.parse().unwrap(),
                    primary: true,
                })),
            };
            let lost =
                addresses(&config, &inventory, earlier.blocks(), Duration::from_secs(seconds));
            assert_eq!(
                lost,
                Vec::from_iter(is_kept.then_some(address)),
                "{pool:?} {now:?} {seconds}"
            );
        }
    }
}
