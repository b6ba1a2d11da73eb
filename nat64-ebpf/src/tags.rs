//! Notices a port whose VLAN tags are stripped before XDP runs, by comparing what XDP and TC see.

use aya_ebpf::bindings::BPF_ANY;
use nat64_common::shortcut::Duties;

use crate::maps::{self, TAGS};

/// For how long after XDP has seen a tag it is taken to have seen those that reach TC.
const TICKS: u32 = 2;

/// Notes that XDP has passed on a frame with a visible tag.
#[inline(always)]
pub fn seen_by_xdp(ifindex: u32) {
    let now = maps::now().0;
    if last(ifindex).is_none_or(|last| last != now && last != Duties::TAGS_HIDDEN) {
        set(ifindex, now);
    }
}

/// Notes that a frame has reached TC with a tag.
#[inline(always)]
pub fn seen_by_tc(ifindex: u32) {
    if last(ifindex).is_none_or(|last| last.saturating_add(TICKS) < maps::now().0) {
        set(ifindex, Duties::TAGS_HIDDEN);
    }
}

#[inline(always)]
fn last(ifindex: u32) -> Option<u32> {
    // SAFETY: the value is one word, which is copied at once.
    TAGS.get_ptr(ifindex).map(|last| unsafe { *last })
}

#[inline(always)]
fn set(ifindex: u32, value: u32) {
    // If this fails, the next frame does it.
    let _ = TAGS.insert(ifindex, value, BPF_ANY.into());
}
