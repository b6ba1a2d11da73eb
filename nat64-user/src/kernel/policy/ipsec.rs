//! Whether there is IPsec policy.

use std::io;

use rustix::net::{Protocol, netlink};

use super::open_if_supported;
use crate::kernel::raw::{attribute, number};

const XFRMNLGRP_SA: u32 = 3;
const XFRMNLGRP_POLICY: u32 = 4;
/// Associations too: a policy with an optional template encrypts only once it has one.
pub(super) const SUBSCRIPTION: (Protocol, &[u32]) =
    (netlink::XFRM, &[XFRMNLGRP_SA, XFRMNLGRP_POLICY]);

const XFRM_MSG_GETSPDINFO: u16 = 37;
const XFRM_MSG_GETDEFAULT: u16 = 40;
const XFRMA_SPD_INFO: u16 = 1;
const XFRM_USERPOLICY_BLOCK: u8 = 1;

/// Whether this kernel has IPsec.
pub fn is_supported() -> bool {
    open_if_supported(netlink::XFRM).is_ok_and(|socket| socket.is_some())
}

/// Whether there is a policy besides those of single sockets, or the default is to block.
pub fn has_policy() -> io::Result<bool> {
    let Some(mut socket) = open_if_supported(netlink::XFRM)? else { return Ok(false) };
    let mut found = false;
    socket.ask(XFRM_MSG_GETSPDINFO, &[0; 4], |answer| {
        let counts = answer.get(4..).and_then(|attributes| attribute(attributes, XFRMA_SPD_INFO));
        // Those of the directions in, out and forward come first.
        found |= counts.unwrap_or_default().chunks(4).take(3).any(|count| number(count) != Some(0));
    })?;
    socket.ask(XFRM_MSG_GETDEFAULT, &[0; 4], |defaults| {
        found |= defaults.iter().take(3).any(|&default| default == XFRM_USERPOLICY_BLOCK);
    })?;
    Ok(found)
}
