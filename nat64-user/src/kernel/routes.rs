//! Routes to the TUN device, and the neighbours that XDP relies on.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use nat64_common::next_hop::Neighbour;
use nat64_common::wire::Addr4;
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteProtocol, RouteScope,
    RouteType,
};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::{Netlink, NetlinkError};

/// Marks our routes: `ip route show proto 64` lists them.
pub(super) const PROTOCOL_NUMBER: u8 = 64;
const PROTOCOL: RouteProtocol = RouteProtocol::Other(PROTOCOL_NUMBER);

/// A route to the TUN device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub struct Route {
    pub network: IpNet,
    pub table: u32,
}

impl Route {
    /// The route of `network` in the main table.
    pub fn main(network: impl Into<IpNet>) -> Self {
        Self { network: network.into(), table: RouteHeader::RT_TABLE_MAIN.into() }
    }
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn message(Route { network, table }: Route, index: u32) -> RouteMessage {
    let mut route = RouteMessage::default();
    route.header = RouteHeader {
        address_family: family(network.addr()),
        destination_prefix_length: network.prefix_len(),
        protocol: PROTOCOL,
        scope: RouteScope::Link,
        kind: RouteType::Unicast,
        ..RouteHeader::default()
    };
    route.attributes = vec![
        RouteAttribute::Destination(network.addr().into()),
        RouteAttribute::Oif(index),
        RouteAttribute::Table(table),
    ];
    route
}

/// Adds a route to a device. Gives false, and changes nothing, if its network has a route of the same
/// or a lower metric.
pub async fn add(netlink: &Netlink, route: Route, index: u32) -> Result<bool, NetlinkError> {
    match netlink.change(Message::NewRoute(message(route, index)), NLM_F_CREATE | NLM_F_EXCL).await
    {
        Err(error) if error.is(&[libc::EEXIST]) => Ok(false),
        Err(error) => Err(error),
        Ok(())
            if route == Route::main(route.network)
                && is_outranked(netlink, route.network).await =>
        {
            remove(netlink, route, index).await.map(|()| false)
        }
        Ok(()) => Ok(true),
    }
}

/// The route that the host's own packets to `address` take, or with `flags` more about it.
async fn best(netlink: &Netlink, address: IpAddr, flags: RouteFlags) -> Option<RouteMessage> {
    let mut request = RouteMessage::default();
    request.header.address_family = family(address);
    request.header.destination_prefix_length = IpNet::from(address).prefix_len();
    request.header.flags = flags;
    request.attributes.push(RouteAttribute::Destination(address.into()));
    match netlink.get(Message::GetRoute(request)).await {
        Ok(Some(Message::NewRoute(best))) => Some(best),
        _ => None,
    }
}

/// Where the kernel sends a packet.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Way {
    pub interface: u32,
    pub in_main_table: bool,
}

/// The way of the host's own packets to `address`, if they have one.
pub async fn way_to(netlink: &Netlink, address: IpAddr) -> Option<Way> {
    // For IPv6 the kernel names the table unasked, and refuses the flag.
    let flags = if address.is_ipv4() { RouteFlags::LookupTable } else { RouteFlags::empty() };
    let route = best(netlink, address, flags).await?;
    let interface = |it| if let RouteAttribute::Oif(index) = it { Some(index) } else { None };
    Some(Way {
        in_main_table: route.header.table == RouteHeader::RT_TABLE_MAIN,
        interface: route.attributes.into_iter().find_map(interface)?,
    })
}

/// Whether an IPv6 route to more than the link itself leads to a device.
pub async fn has_ipv6_route(netlink: &Netlink, index: u32) -> Result<bool, NetlinkError> {
    let mut request = RouteMessage::default();
    (request.header.address_family, request.header.kind) =
        (AddressFamily::Inet6, RouteType::Unicast);
    request.attributes.push(RouteAttribute::Oif(index));
    let is_link_local = |it: &RouteAttribute| matches!(it, RouteAttribute::Destination(RouteAddress::Inet6(to)) if to.is_unicast_link_local());
    let routes = netlink.dump(Message::GetRoute(request)).await?;
    Ok(routes.iter().any(
        |it| matches!(it, Message::NewRoute(route) if !route.attributes.iter().any(is_link_local)),
    ))
}

/// Whether the kernel prefers another route for exactly `network` to ours.
async fn is_outranked(netlink: &Netlink, network: IpNet) -> bool {
    let Some(best) = best(netlink, network.broadcast(), RouteFlags::FibMatch).await else {
        return false;
    };
    best.header.table == RouteHeader::RT_TABLE_MAIN
        && best.header.destination_prefix_length == network.prefix_len()
        && best.header.protocol != PROTOCOL
}

/// The routes to a device that [`add`] has made.
pub async fn list(netlink: &Netlink, index: u32) -> Result<Vec<Route>, NetlinkError> {
    let mut routes = Vec::new();
    for family in [AddressFamily::Inet, AddressFamily::Inet6] {
        // The kernel does the filtering, since the table may hold the whole Internet.
        let mut request = RouteMessage::default();
        (request.header.address_family, request.header.protocol) = (family, PROTOCOL);
        request.attributes.push(RouteAttribute::Oif(index));
        for answer in netlink.dump(Message::GetRoute(request)).await? {
            let Message::NewRoute(route) = answer else { continue };
            let (mut address, mut table) = (None, route.header.table.into());
            for attribute in route.attributes {
                match attribute {
                    RouteAttribute::Destination(RouteAddress::Inet(ipv4)) => {
                        address = Some(ipv4.into())
                    }
                    RouteAttribute::Destination(RouteAddress::Inet6(ipv6)) => {
                        address = Some(ipv6.into())
                    }
                    RouteAttribute::Table(number) => table = number,
                    _ => {}
                }
            }
            let network = address.and_then(|address| {
                IpNet::new(address, route.header.destination_prefix_length).ok()
            });
            routes.extend(network.map(|network| Route { network, table }));
        }
    }
    Ok(routes)
}

/// Removes a route to a device, if there is one.
pub async fn remove(netlink: &Netlink, route: Route, index: u32) -> Result<(), NetlinkError> {
    match netlink.change(Message::DelRoute(message(route, index)), 0).await {
        Err(error) if !error.is(&[libc::ESRCH]) => Err(error),
        _ => Ok(()),
    }
}

/// Tells the kernel that a stale neighbour is in use, so that it checks on it as it would if the
/// packets had gone through it.
pub async fn confirm(netlink: &Netlink, neighbour: Neighbour) -> Result<(), NetlinkError> {
    let (family, address) = match neighbour.family as i32 {
        libc::AF_INET => (
            AddressFamily::Inet,
            NeighbourAddress::Inet(Ipv4Addr::from(Addr4(neighbour.address.0[0]))),
        ),
        _ => (AddressFamily::Inet6, NeighbourAddress::Inet6(Ipv6Addr::from(neighbour.address))),
    };
    let mut request = NeighbourMessage::default();
    (request.header.family, request.header.ifindex) = (family, neighbour.ifindex);
    request.attributes.push(NeighbourAttribute::Destination(address));
    // Asked first, because marking a permanent entry as used would make it an ordinary one.
    let known = netlink.get(Message::GetNeighbour(request.clone())).await?;
    if !matches!(known, Some(Message::NewNeighbour(entry)) if entry.header.state == NeighbourState::Stale)
    {
        return Ok(());
    }
    request.header.flags = NeighbourFlags::Use;
    netlink.change(Message::NewNeighbour(request), 0).await
}
