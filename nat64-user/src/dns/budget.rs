//! How much work one query may cause.
//!
//! Whoever owns a zone chooses what its answers cost, and limits on single items multiply
//! (CVE-2023-50387, CVE-2023-50868). So all work for a query is charged to one budget. It is
//! counted and not timed, so that a slow or busy machine gives the same answers as a fast one.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::{ExtendedError, Failure};

/// How many questions a query may cause. A chain through ten signed zones takes about 30.
const MAX_QUESTIONS: usize = 64;
/// All the work of a query, in the units of [`Work::cost`].
const MAX_COST: usize = 14_000_000;

/// Something that takes time.
#[derive(Clone, Copy)]
pub(crate) enum Work {
    /// Reading, sorting or writing a record or a name of so many bytes.
    Bytes(usize),
    /// Reading so many types from a bitmap.
    Types(usize),
    /// A digest of so many bytes, for a DS record or a signature.
    Digest(usize),
    /// The NSEC3 hash of a name.
    Nsec3 { iterations: u16, salt_bytes: usize },
    /// Checking an RSA signature.
    Rsa { modulus_bytes: usize, multiplications: usize },
    /// Checking a signature with P-256 or Ed25519.
    Curve256,
    /// Checking a signature with P-384.
    Curve384,
    /// Sending a question and receiving the response.
    Question,
    /// Doing so over TCP, perhaps on a new connection.
    Connection,
}

impl Work {
    /// About the nanoseconds that it takes on the benchmark's machine.
    fn cost(self) -> usize {
        match self {
            Self::Bytes(bytes) => 1_000 + 30 * bytes,
            Self::Types(types) => 60 * types,
            Self::Digest(bytes) => 500 + 5 * bytes,
            Self::Nsec3 { iterations, salt_bytes } => {
                // SHA-1 takes blocks of 64 bytes, and each round has a digest and padding too.
                (usize::from(iterations) + 1) * (salt_bytes + 29).div_ceil(64) * 300
            }
            Self::Rsa { modulus_bytes, multiplications } => {
                multiplications * (modulus_bytes.pow(2) / 64)
            }
            Self::Curve256 => 90_000,
            Self::Curve384 => 1_100_000,
            Self::Question | Self::Connection => 60_000,
        }
    }
}

/// What one query has spent. Once it is overdrawn, nothing more can be paid for.
#[derive(Default)]
pub(crate) struct Budget {
    questions: AtomicUsize,
    cost: AtomicUsize,
}

impl Budget {
    /// Pays for `work`, which must be left undone if this fails.
    pub(crate) fn spend(&self, work: Work) -> Result<(), Failure> {
        self.check()?;
        self.questions.fetch_add(matches!(work, Work::Question).into(), Ordering::Relaxed);
        self.cost.fetch_add(work.cost(), Ordering::Relaxed);
        self.check()
    }

    /// Fails if any work could not be paid for.
    pub(crate) fn check(&self) -> Result<(), Failure> {
        let (questions, cost) = (&self.questions, &self.cost);
        if questions.load(Ordering::Relaxed) > MAX_QUESTIONS
            || cost.load(Ordering::Relaxed) > MAX_COST
        {
            // The data may be signed, so this must not pass for a lack of AAAA records.
            let text = "the answer takes more work than one query may";
            return Err(Failure::new(ExtendedError::DNSSEC_INDETERMINATE, text));
        }
        Ok(())
    }
}
