//! Many numbers from one that is random.

use zerocopy::{FromBytes, Immutable};

/// Knuth's 64-bit linear congruential generator. Seed it anew before much of it has been shown.
#[derive(Clone, Copy, Debug, FromBytes, Immutable)]
#[repr(transparent)]
pub struct Sequence(pub u64);

impl Sequence {
    /// The next number, which is below `limit`.
    #[inline(always)]
    pub fn below(&mut self, limit: u32) -> u32 {
        self.0 =
            self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (((self.0 >> 32) * u64::from(limit)) >> 32) as u32
    }
}
