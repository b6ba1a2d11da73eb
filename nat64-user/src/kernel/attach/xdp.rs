//! On the XDP hook.

use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

use rtnetlink::LinkUnspec;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::link::{LinkAttribute, LinkXdp};

use crate::kernel::{Device, Netlink, NetlinkError};

const XDP_FLAGS_UPDATE_IF_NOEXIST: u32 = 1;
const XDP_FLAGS_SKB_MODE: u32 = 2;
const XDP_FLAGS_DRV_MODE: u32 = 4;

/// Attaches the XDP program, in place of an earlier one if `replace`.
pub async fn xdp(
    netlink: &Netlink,
    index: u32,
    program: BorrowedFd<'_>,
    generic: bool,
    replace: bool,
) -> Result<(), NetlinkError> {
    let only_if_free = if replace { 0 } else { XDP_FLAGS_UPDATE_IF_NOEXIST };
    set_xdp(netlink, index, program.as_raw_fd(), mode(generic) | only_if_free).await
}

/// Detaches whatever XDP program `device` has.
pub async fn remove_xdp(netlink: &Netlink, device: &Device) -> Result<(), NetlinkError> {
    set_xdp(netlink, device.index, -1, mode(device.generic_xdp.is_some())).await
}

fn mode(generic: bool) -> u32 {
    if generic { XDP_FLAGS_SKB_MODE } else { XDP_FLAGS_DRV_MODE }
}

async fn set_xdp(
    netlink: &Netlink,
    index: u32,
    program: RawFd,
    flags: u32,
) -> Result<(), NetlinkError> {
    let attribute = LinkAttribute::Xdp(vec![LinkXdp::Fd(program), LinkXdp::Flags(flags)]);
    let request = LinkUnspec::new_with_index(index).append_extra_attribute(attribute).build();
    netlink.change(Message::SetLink(request), 0).await
}
