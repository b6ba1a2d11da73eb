//! Checked access to a socket buffer.

use core::arch::asm;
use core::mem::{MaybeUninit, offset_of};

use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS, TC_ACT_REDIRECT};
use aya_ebpf::helpers::generated::{bpf_redirect, bpf_skb_change_head, bpf_skb_load_bytes};
use aya_ebpf::programs::TcContext;
use nat64_common::policy::{Link, Policy, Role};
use nat64_common::shortcut::{Macs, Traits};
use nat64_common::wire::{Be16, Bytes, Direction, Head, Protocol};
use nat64_common::word::opaque;
use zerocopy::{FromBytes, IntoBytes};

use crate::frame::Ethernet;
use crate::tc_index;

/// How far into a buffer headers are read in place. The verifier needs a bound.
const LINEAR_REACH: usize = 256;
const PACKET_HOST: u32 = 0;
const VLAN_ID: u32 = 0xfff;

/// A socket buffer. Offsets count from the IP header.
pub struct Skb {
    pub context: TcContext,
    /// The length of the link-layer header.
    pub start: usize,
}

/// The way into a device.
#[derive(Clone, Copy)]
pub enum Side {
    Egress = 0,
    Ingress = BPF_F_INGRESS as isize,
}

/// The reads are spelled out, or the compiler might keep a pointer to a field, which the verifier
/// forbids.
macro_rules! read_field {
    ($skb:ident, $offset:expr) => {{
        let value: usize;
        // SAFETY: the kernel keeps the context valid while the program runs.
        unsafe {
            asm!(
                "{value} = *(u32 *)({skb} + {offset})",
                value = lateout(reg) value,
                skb = in(reg) $skb.context.skb.skb,
                offset = const $offset,
                options(nostack, readonly),
            );
        }
        value as u32
    }};
}

macro_rules! write_field {
    ($skb:ident, $offset:expr, $value:ident) => {
        // SAFETY: the kernel keeps the context valid, and lets TC programs write this field.
        unsafe {
            asm!(
                "*(u32 *)({skb} + {offset}) = {value}",
                value = in(reg) $value as usize,
                skb = in(reg) $skb.context.skb.skb,
                offset = const $offset,
                options(nostack),
            )
        }
    };
}

macro_rules! fields {
    ($($field:ident),*) => {$(
        #[inline(always)]
        pub fn $field(&self) -> u32 {
            read_field!(self, offset_of!(__sk_buff, $field))
        }
    )*};
}

macro_rules! setters {
    ($($setter:ident $field:ident),*) => {$(
        #[inline(always)]
        pub fn $setter(&self, value: u32) {
            write_field!(self, offset_of!(__sk_buff, $field), value)
        }
    )*};
}

impl Skb {
    /// A buffer whose IP header lies at `start`.
    #[inline(always)]
    pub fn at(context: *mut __sk_buff, start: usize) -> Self {
        Self { context: TcContext::new(context), start }
    }

    #[inline(always)]
    pub fn raw(&self) -> *mut __sk_buff {
        self.context.skb.skb
    }

    #[inline(always)]
    pub fn new(context: TcContext, policy: &Policy) -> Self {
        let mut skb = Self { context, start: 0 };
        skb.start = policy.links.find(skb.ifindex()).map_or(0, |link| link.header_length.into());
        skb
    }

    fields!(
        ifindex,
        ingress_ifindex,
        pkt_type,
        protocol,
        len,
        gso_segs,
        gso_size,
        vlan_present,
        vlan_tci,
        vlan_proto,
        tc_index,
        mark,
        priority,
        hash
    );

    setters!(set_tc_index tc_index, set_mark mark, set_priority priority);

    /// A word of the control buffer, which lasts from one TC program to the next if no more than a
    /// redirect lies between.
    #[inline(always)]
    pub fn control<const WORD: usize>(&self) -> u32 {
        read_field!(self, offset_of!(__sk_buff, cb) + 4 * WORD)
    }

    #[inline(always)]
    pub fn set_control<const WORD: usize>(&self, value: u32) {
        write_field!(self, offset_of!(__sk_buff, cb) + 4 * WORD, value)
    }

    /// The role of the interface on which it came in.
    #[inline(always)]
    pub fn role(&self, policy: &Policy) -> Role {
        match policy.links.role(self.ingress_ifindex()) {
            Role::VRF if !tc_index::has(self, tc_index::TRUSTED) => Role::VRF,
            Role::VRF if self.ethertype() == Ethernet::IPV6 => Role::INSIDE,
            Role::VRF => Role::HOST,
            role => role,
        }
    }

    /// On egress, the link to which the host has routed it, if that is this device. Offsets then
    /// count from behind that link's header.
    #[inline(always)]
    pub fn leaving_link<'p>(&mut self, policy: &'p Policy) -> Option<&'p Link> {
        let link = policy.links.find(self.ifindex())?;
        self.start = link.header_length.into();
        // A frame from another address comes from a device that is stacked on this one.
        self.macs()?.are_from(link.mac).then_some(link)
    }

    /// Gives a packet from a link without an Ethernet header room for one.
    #[inline(always)]
    pub fn ensure_ethernet(&self) -> Option<()> {
        // SAFETY: the context is this program's, and nothing points into the packet.
        let push = || unsafe { bpf_skb_change_head(self.raw(), Ethernet::LEN as u32, 0) } == 0;
        (self.start != 0 || push()).then_some(())
    }

    /// The direction in which a packet like this one arrives to be translated, if it is plain IP.
    /// A tagged one is on its way to or from a VLAN device.
    #[inline(always)]
    pub fn direction(&self) -> Option<Direction> {
        match self.ethertype() {
            _ if self.vlan_present() != 0 => None,
            Ethernet::IPV6 => Some(Direction::Outbound),
            Ethernet::IPV4 => Some(Direction::Inbound),
            _ => None,
        }
    }

    /// Whether it was sent to this device's own address.
    #[inline(always)]
    pub fn is_for_host(&self) -> bool {
        self.pkt_type() == PACKET_HOST
    }

    /// Its MAC addresses.
    #[inline(always)]
    pub fn macs(&self) -> Option<Macs> {
        if self.start == 0 { Some(Macs::default()) } else { self.read_linear(0).map(Macs::new) }
    }

    /// Its [`Traits`], if it arrives in `direction` with this protocol.
    #[inline(always)]
    pub fn traits(&self, direction: Direction, protocol: Protocol) -> Option<Traits> {
        let traits = Traits::read(self, direction)?;
        let length = self.segment_length(direction.header_length(), traits.length, protocol);
        Some(Traits { length: length as u16, ..traits })
    }

    #[inline(always)]
    pub fn ethertype(&self) -> Be16 {
        Be16(self.protocol() as u16)
    }

    /// Whether it has the tag of a VLAN. The ID 0 only gives a priority.
    #[inline(always)]
    pub fn is_on_vlan(&self) -> bool {
        self.vlan_present() != 0 && self.vlan_tci() & VLAN_ID != 0
    }

    /// How many bytes follow the link-layer header.
    #[inline(always)]
    pub fn available(&self) -> usize {
        (self.len() as usize).saturating_sub(self.start)
    }

    /// How many packets the buffer is on the wire.
    #[inline(always)]
    pub fn packets(&self) -> u32 {
        self.gso_segs().max(1)
    }

    /// The payload length of each of those packets. The transport header is at `offset`.
    #[inline(always)]
    pub fn segment_length(&self, offset: usize, length: u16, protocol: Protocol) -> usize {
        let data = self.gso_size() as usize;
        if data == 0 {
            return length.into();
        }
        let header = match protocol {
            Protocol::Tcp => usize::from(self.read::<u8>(offset + 12).unwrap_or(0) >> 4) * 4,
            Protocol::Udp | Protocol::Icmp => Head::LEN,
        };
        (header + data).min(length.into())
    }

    #[inline(always)]
    pub fn write<T: IntoBytes>(&self, offset: usize, value: &T, flags: u32) -> Option<()> {
        self.context.store(self.start + offset, value, flags.into()).ok()
    }

    /// Reads in place what lies in the buffer's linear part, as headers nearly always do. That
    /// saves a helper call and a copy.
    #[inline(always)]
    fn read_linear<T: FromBytes>(&self, offset: usize) -> Option<T> {
        let (data, end): (usize, usize);
        // SAFETY: as for the other fields. The verifier turns these two into pointers.
        unsafe {
            asm!(
                "{data} = *(u32 *)({skb} + {data_at})",
                "{end} = *(u32 *)({skb} + {end_at})",
                data = out(reg) data,
                end = out(reg) end,
                skb = in(reg) self.context.skb.skb,
                data_at = const offset_of!(__sk_buff, data),
                end_at = const offset_of!(__sk_buff, data_end),
                options(nostack, readonly),
            );
        }
        let place = opaque(data + offset % LINEAR_REACH);
        // SAFETY: the bounds are checked, and any bytes make a `T`. As in XDP, headers are accessed
        // as aligned.
        (offset < LINEAR_REACH && place + size_of::<T>() <= end)
            .then(|| unsafe { (place as *const T).read() })
    }

    /// The verdict that sends the packet to a device.
    #[inline(always)]
    pub fn redirect(&self, ifindex: u32, side: Side) -> i32 {
        // SAFETY: the helper has no preconditions, and fails only on unknown flags.
        unsafe { bpf_redirect(ifindex, side as u64) };
        TC_ACT_REDIRECT
    }
}

impl Bytes for Skb {
    #[inline(always)]
    fn read<T: FromBytes>(&self, offset: usize) -> Option<T> {
        if self.start == Ethernet::LEN
            && let Some(value) = self.read_linear(Ethernet::LEN + offset)
        {
            return Some(value);
        }
        let mut value = MaybeUninit::<T>::uninit();
        let (skb, offset, size) =
            (self.context.skb.skb, (self.start + offset) as u32, size_of::<T>() as u32);
        // SAFETY: the helper fills all of `value` or fails, and any bytes make a `T`.
        unsafe {
            (bpf_skb_load_bytes(skb.cast(), offset, value.as_mut_ptr().cast(), size) == 0)
                .then(|| value.assume_init())
        }
    }
}
