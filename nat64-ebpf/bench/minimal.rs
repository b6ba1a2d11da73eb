//! The least that any translator must do to the benchmark's small packets: read their headers, move
//! the start of the frame, and write new ones. It checks nothing and looks nothing up.

use aya_ebpf::helpers::generated::bpf_xdp_adjust_head;
use aya_ebpf::programs::XdpContext;

use crate::shared::{CLIENTS, MAPPED, PREFIX};
use crate::wire::{self, ETHERNET, Ethernet, Ipv4, Ipv6, Udp, at};

const GROWTH: i32 = (size_of::<Ipv6>() - size_of::<Ipv4>()) as i32;
/// The last byte of an address, as it lies in a frame.
const HOST: u32 = 0xff_u32.to_be();

#[inline(always)]
pub fn to_ipv4(context: &XdpContext) -> Option<()> {
    let ethernet = *at::<Ethernet>(context, 0).filter(|it| it.ethertype == wire::IPV6)?;
    let ipv6 = *at::<Ipv6>(context, ETHERNET).filter(|it| it.next_header == wire::UDP)?;
    let mut ipv4 = Ipv4 {
        version_and_tos: 0x4500_u16.to_be(),
        length: (u16::from_be(ipv6.length) + size_of::<Ipv4>() as u16).to_be(),
        identification: 0,
        fragment: 0,
        ttl: ipv6.hop_limit - 1,
        protocol: wire::UDP,
        checksum: 0,
        source: MAPPED.to_be() | ipv6.source[3],
        destination: ipv6.destination[3],
    };
    ipv4.checksum = wire::checksum(wire::sum(&ipv4));
    let ethernet = Ethernet { ethertype: wire::IPV4, ..ethernet };
    replace(context, -GROWTH, (ethernet, ipv4), [ipv6.addresses(), ipv4.addresses()])
}

#[inline(always)]
pub fn to_ipv6(context: &XdpContext) -> Option<()> {
    let ethernet = *at::<Ethernet>(context, 0).filter(|it| it.ethertype == wire::IPV4)?;
    let ipv4 = *at::<Ipv4>(context, ETHERNET)?;
    let under = |[a, b, c]: [u32; 3], last: u32| [a.to_be(), b.to_be(), c.to_be(), last];
    let ipv6 = Ipv6 {
        first_word: 0x6000_0000_u32.to_be(),
        length: (u16::from_be(ipv4.length) - size_of::<Ipv4>() as u16).to_be(),
        next_header: wire::UDP,
        hop_limit: ipv4.ttl - 1,
        source: under(PREFIX, ipv4.source),
        destination: under(CLIENTS, ipv4.destination & HOST),
    };
    let ethernet = Ethernet { ethertype: wire::IPV6, ..ethernet };
    replace(context, GROWTH, (ethernet, ipv6), [ipv4.addresses(), ipv6.addresses()])
}

/// Writes the new headers, and moves the UDP checksum from the `old` sum of the addresses to the `new`.
#[inline(always)]
fn replace<Ip>(
    context: &XdpContext,
    growth: i32,
    (ethernet, ip): (Ethernet, Ip),
    [old, new]: [u64; 2],
) -> Option<()> {
    // SAFETY: the context is this program's, and no header is used after the call.
    (unsafe { bpf_xdp_adjust_head(context.ctx, -growth) } == 0).then_some(())?;
    let udp: &mut Udp = at(context, ETHERNET + size_of::<Ip>())?;
    udp.checksum = wire::checksum(u64::from(!udp.checksum) + u64::from(wire::checksum(old)) + new);
    *at(context, 0)? = ethernet;
    *at(context, ETHERNET)? = ip;
    Some(())
}
