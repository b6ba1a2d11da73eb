//! Checked access to an XDP frame.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::{
    bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_get_buff_len, bpf_xdp_load_bytes,
    bpf_xdp_store_bytes,
};
use aya_ebpf::programs::XdpContext;
use nat64_common::reason::Reason;
use nat64_common::shortcut::{BytesMut, Framing};
use nat64_common::wire::{Be16, Bytes, Direction};
use nat64_common::word::opaque;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// An Ethernet header.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Ethernet {
    pub destination: [Be16; 3],
    pub source: [Be16; 3],
    pub ethertype: Be16,
}

impl Ethernet {
    pub const LEN: usize = 14;
    pub const IPV4: Be16 = Be16::new(0x0800);
    pub const ARP: Be16 = Be16::new(0x0806);
    pub const IPV6: Be16 = Be16::new(0x86dd);

    /// The EtherType of a packet that arrives in `direction`.
    #[inline(always)]
    pub fn type_of(direction: Direction) -> Be16 {
        if direction == Direction::Outbound { Self::IPV6 } else { Self::IPV4 }
    }
}

/// A frame. Offsets must be constants, and count from the IP header.
pub struct Frame {
    context: XdpContext,
    /// Where a plain Ethernet header would begin. VLAN tags and PPPoE make the real one longer.
    start: usize,
    end: usize,
}

impl Frame {
    #[inline(always)]
    pub fn new(context: XdpContext) -> Self {
        Self { start: context.data(), end: context.data_end(), context }
    }

    /// A frame with this [`Framing::encapsulation`].
    #[inline(always)]
    pub fn encapsulated(context: XdpContext, encapsulation: usize) -> Self {
        // The verifier needs a bound, a multiple of four, and one pointer from which all others are derived.
        let encapsulation = opaque(encapsulation) & (2 * Framing::MAX_ENCAPSULATION - 4);
        let start = opaque(context.data() + encapsulation);
        Self { start, end: context.data_end(), context }
    }

    /// The frame with offsets that count from its very start.
    #[inline(always)]
    pub fn link_layer(&self) -> LinkLayer {
        LinkLayer(Self::new(XdpContext::new(self.context())))
    }

    #[inline(always)]
    pub fn context(&self) -> *mut xdp_md {
        self.context.ctx
    }

    #[inline(always)]
    pub fn ingress_ifindex(&self) -> u32 {
        self.context.ingress_ifindex() as u32
    }

    /// How many bytes follow the Ethernet header in the frame's first buffer.
    #[inline(always)]
    pub fn available(&self) -> usize {
        opaque(self.end.wrapping_sub(self.start)).wrapping_sub(Ethernet::LEN)
    }

    /// Whether the frame goes on in further buffers, as jumbo frames do.
    #[inline(always)]
    pub fn is_scattered(&self) -> bool {
        // SAFETY: the context is this program's.
        let length = unsafe { bpf_xdp_get_buff_len(self.context.ctx) };
        length as usize > self.available().wrapping_add(Ethernet::LEN)
    }

    #[inline(always)]
    pub fn ethernet(&self) -> Option<Ethernet> {
        // SAFETY: `place` checks the bounds, and any bytes make a header.
        self.place::<Ethernet>(0).map(|place| unsafe { place.read() })
    }

    /// Ends the packet after `length` bytes, and makes it `growth` bytes longer at the front. In
    /// front of that is room for an Ethernet header and this `encapsulation`, which must be given
    /// for a frame that is [encapsulated](Self::encapsulated) now.
    #[inline(always)]
    pub fn resize(
        self,
        length: usize,
        growth: i32,
        encapsulation: Option<usize>,
    ) -> Result<Self, Reason> {
        let (context, padding) = (self.context.ctx, self.available().wrapping_sub(length) as i32);
        let had = || opaque(self.start.wrapping_sub(self.context.data())) as i32;
        let growth = growth + encapsulation.map_or(0, |wanted| wanted as i32 - had());
        // SAFETY: the context is this program's, and no pointer into the frame outlives `self`.
        let resized = unsafe {
            (padding == 0 || bpf_xdp_adjust_tail(context, -padding) == 0)
                && (growth == 0 || bpf_xdp_adjust_head(context, -growth) == 0)
        };
        match encapsulation {
            _ if !resized => Err(Reason::KernelRefused),
            Some(encapsulation) => Ok(Self::encapsulated(self.context, encapsulation)),
            None => Ok(Self::new(self.context)),
        }
    }

    #[inline(always)]
    pub fn set_ethernet(&self, header: Ethernet) -> Result<(), Reason> {
        self.write_at(0, header)
    }

    #[inline(always)]
    pub fn write<T: IntoBytes>(&self, offset: usize, value: T) -> Result<(), Reason> {
        self.write_at(Ethernet::LEN + offset, value)
    }

    /// Copies `length` bytes to the start of `to`, if they are there and fit.
    #[inline(always)]
    pub fn load<const N: usize>(
        &self,
        offset: usize,
        to: &mut [u8; N],
        length: usize,
    ) -> Option<()> {
        let (offset, length) = ((Ethernet::LEN + offset) as u32, bounded::<N>(length)?);
        // SAFETY: the context is this program's, and the length is within the buffer.
        let code =
            unsafe { bpf_xdp_load_bytes(self.context(), offset, to.as_mut_ptr().cast(), length) };
        (code == 0).then_some(())
    }

    /// The reverse of [`Self::load`].
    #[inline(always)]
    pub fn store<const N: usize>(
        &self,
        offset: usize,
        from: &[u8; N],
        length: usize,
    ) -> Option<()> {
        let (offset, length) = ((Ethernet::LEN + offset) as u32, bounded::<N>(length)?);
        // SAFETY: as for `load`, and the helper only reads the buffer.
        let code = unsafe {
            bpf_xdp_store_bytes(self.context(), offset, from.as_ptr().cast_mut().cast(), length)
        };
        (code == 0).then_some(())
    }

    #[inline(always)]
    fn write_at<T: IntoBytes>(&self, offset: usize, value: T) -> Result<(), Reason> {
        let place = self.place::<T>(offset).ok_or(Reason::KernelRefused)?;
        // SAFETY: `place` checks the bounds.
        unsafe { place.write(value) };
        Ok(())
    }

    /// Headers are accessed as aligned. The verifier allows that only where the processor does
    /// not mind, or where drivers do align the IP header.
    #[inline(always)]
    fn place<T>(&self, offset: usize) -> Option<*mut T> {
        (self.start + offset + size_of::<T>() <= self.end)
            .then_some((self.start + offset) as *mut T)
    }
}

/// A length from 2 to `MOST`, tested in the two steps that the verifier of Linux 6.1 can follow.
#[inline(always)]
pub fn bounded<const MOST: usize>(length: usize) -> Option<u32> {
    let length = Some(opaque(length)).filter(|&length| length <= MOST)?;
    Some(opaque(length)).filter(|&length| length >= 2).map(|length| opaque(length) as u32)
}

impl Bytes for Frame {
    #[inline(always)]
    fn read<T: FromBytes>(&self, offset: usize) -> Option<T> {
        // SAFETY: `place` checks the bounds, and any bytes make a `T`.
        self.place::<T>(Ethernet::LEN + offset).map(|place| unsafe { place.read() })
    }
}

/// A frame whose offsets count from its destination address.
pub struct LinkLayer(Frame);

impl Bytes for LinkLayer {
    #[inline(always)]
    fn read<T: FromBytes>(&self, offset: usize) -> Option<T> {
        // SAFETY: `place` checks the bounds, and any bytes make a `T`.
        self.0.place::<T>(offset).map(|place| unsafe { place.read() })
    }
}

impl BytesMut for LinkLayer {
    #[inline(always)]
    fn put<T: IntoBytes + Immutable>(&mut self, offset: usize, value: T) -> Option<()> {
        self.0.write_at(offset, value).ok()
    }
}
