//! The Internet checksum (RFC 1071) and its incremental update (RFC 1624).

use core::ops::{Add, Sub};

use super::Be16;
use crate::word::opaque;

/// A ones' complement sum, or a difference of two, with its carries not yet folded in.
///
/// Words are added as they lie in memory: the sum does not depend on byte order.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sum(u64);

impl Sum {
    /// A multiple of 0xFFFF, and so a zero, that is larger than any sum to be subtracted.
    const LARGE_ZERO: u64 = 0xffff << if cfg!(target_arch = "bpf") { 24 } else { 32 };

    /// The sum of 32-bit words.
    #[inline(always)]
    pub fn of_words<const N: usize>(words: [u32; N]) -> Self {
        Self(words.iter().map(|&word| u64::from(word)).sum())
    }

    /// The sum of up to 128 KiB of bytes that start at an even offset.
    pub fn of_bytes(bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks::<4>();
        let mut last = [0; 4];
        last.iter_mut().zip(rest).for_each(|(to, from)| *to = *from);
        let sum = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
        Self(words.iter().map(sum).sum::<u64>() + sum(&last))
    }

    /// The sum of an IPv4 or IPv6 pseudo-header.
    #[inline(always)]
    pub fn pseudo_header(addresses: Self, length: u16, protocol: u8) -> Self {
        addresses + Be16::new(length).into() + Be16::new(protocol.into()).into()
    }

    /// The same sum, worked out here. The compiler would rather put that off, and keep each of its
    /// terms on the stack meanwhile.
    #[inline(always)]
    pub fn settled(self) -> Self {
        if cfg!(target_arch = "bpf") { Self(opaque(self.0 as usize) as u64) } else { self }
    }

    /// The sum in 16 bits.
    #[inline(always)]
    pub fn fold(self) -> Be16 {
        // The kernel programs add up only header fields, which stay far below 2^48.
        let sum = match cfg!(target_arch = "bpf") {
            true => self.0,
            false => (self.0 >> 32) + u64::from(self.0 as u32),
        };
        // The factor is (2^64 - 1) / 0xFFFF. So for a sum of q * 0xFFFF + r, with r from 1 to 0xFFFF,
        // the product is four copies of r, less q. While q is below 2^32, the top copy stays whole.
        Be16((sum.wrapping_mul(0x0001_0001_0001_0001) >> 48) as u16)
    }

    /// The checksum field for data with this sum.
    #[inline(always)]
    pub fn checksum(self) -> Be16 {
        Be16(!self.fold().0)
    }

    /// Whether data with this sum, checksum field included, is intact.
    #[inline(always)]
    pub fn is_valid(self) -> bool {
        self.fold().0 == 0xffff
    }

    /// The checksum field `old` after the data has changed by this difference. A wrong checksum
    /// stays wrong by as much.
    #[inline(always)]
    pub fn adjust(self, old: Be16) -> Be16 {
        (self + Be16(!old.0).into()).checksum()
    }
}

impl From<Be16> for Sum {
    #[inline(always)]
    fn from(field: Be16) -> Self {
        Self(field.0.into())
    }
}

impl Add for Sum {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self(self.0.wrapping_add(other.0))
    }
}

impl Sub for Sum {
    type Output = Self;

    /// `other` must be a sum of header fields, not itself a difference.
    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self(self.0.wrapping_add(Self::LARGE_ZERO).wrapping_sub(other.0))
    }
}

/// A UDP checksum as it is sent: 0 would mean that there is none (RFC 768).
#[inline(always)]
pub fn for_udp(checksum: Be16) -> Be16 {
    if checksum.0 == 0 { Be16(0xffff) } else { checksum }
}
