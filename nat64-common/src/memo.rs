//! DNS answers that the daemon has just given more than once, for XDP to repeat.
//!
//! XDP knows nothing of DNS. It compares a query's bytes and copies an answer's, and only until the
//! answer's TTLs next count down, so within a second.

use zerocopy::{
    FromBytes, FromZeros, Immutable, IntoBytes, transmute, transmute_mut, transmute_ref,
};

use crate::state::Secrets;
use crate::wire::checksum::Sum;
use crate::wire::{Addr6, Be16};
use crate::word::{Word32, Word64};

/// The port of DNS, and the only one whose answers are repeated.
pub const PORT: u16 = 53;
/// The length of a message's ID, which is all that may differ between repetitions.
pub const ID: usize = 2;

/// A query, and where it arrived.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C, align(8))]
#[allow(missing_docs)]
pub struct Question {
    /// What follows the ID, and then zeros.
    pub bytes: [u8; Self::BYTES],
    pub length: u8,
    pub ifindex: u32,
    pub server: Addr6,
}

impl Question {
    /// Room for a name of 48 characters, with EDNS.
    pub const BYTES: usize = 75;

    /// The question in `message`, if it fits.
    pub fn new(message: &[u8], server: Addr6, ifindex: u32) -> Option<Self> {
        let rest = message.get(ID..)?;
        let mut question = Self { length: rest.len() as u8, ifindex, server, ..Self::new_zeroed() };
        question.bytes.get_mut(..rest.len())?.copy_from_slice(rest);
        Some(question)
    }

    /// The sum of its bytes.
    #[inline(always)]
    pub fn sum(&self) -> Sum {
        let words: &[u32; 24] = transmute_ref!(self);
        let [.., last] = self.bytes;
        let rest = u32::from_ne_bytes([self.bytes[72], self.bytes[73], last, 0]);
        words[..18]
            .iter()
            .fold(Sum::of_words([rest]), |sum, &word| (sum + Sum::of_words([word])).settled())
    }

    /// Its hash, which gives its [places](Memo::places).
    #[inline(always)]
    pub fn hash(&self, secrets: &Secrets) -> u32 {
        let mix = |hash: u64, word: &u64| {
            (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32)
        };
        self.words().iter().fold(secrets.index[0], mix) as u32
    }

    #[inline(always)]
    fn words(&self) -> &[u64; 12] {
        transmute_ref!(self)
    }
}

/// A response.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Answer {
    /// Until when and under which settings it holds.
    pub term: Term,
    /// What follows the ID.
    pub bytes: [u8; Self::BYTES],
    /// How many of them.
    pub length: u8,
    /// The daemon's number for what to count it as.
    pub outcome: u8,
    /// Their sum.
    pub sum: Be16,
}

impl Answer {
    /// Room for about six addresses.
    pub const BYTES: usize = 236;

    /// The answer in `message`, if it fits.
    pub fn new(message: &[u8], outcome: u8, term: Term) -> Option<Self> {
        let rest = message.get(ID..)?;
        let (length, sum) = (rest.len() as u8, Sum::of_bytes(rest).fold());
        let mut answer = Self { term, length, outcome, sum, ..Self::new_zeroed() };
        answer.bytes.get_mut(..rest.len())?.copy_from_slice(rest);
        Some(answer)
    }
}

/// How long an answer holds.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Term {
    /// On the monotonic clock, in nanoseconds.
    pub until: u64,
    /// The [`Header::dns64`](crate::state::Header::dns64) of the settings that gave it.
    pub settings: u64,
}

impl Term {
    /// Whether it runs at the time `now`, under these settings.
    #[inline(always)]
    pub fn runs(self, now: u64, settings: u32) -> bool {
        now < self.until && self.settings == u64::from(settings)
    }
}

/// The place for one question and its answer.
#[repr(C)]
pub struct Memo {
    /// Odd while the rest is being written.
    version: Word32,
    /// A second in the upper half, and marks of the questions that were seen in it.
    seen: Word32,
    question: [Word64; 12],
    answer: [Word64; 32],
}

impl Memo {
    /// How many there are.
    pub const COUNT: u32 = 4096;

    /// The two places in which a question with this hash may be. With only one, every ninth of a
    /// thousand popular questions would find it taken.
    #[inline(always)]
    pub fn places(hash: u32) -> [u32; 2] {
        [hash % Self::COUNT, hash / Self::COUNT % Self::COUNT]
    }

    /// Whether it holds an answer to `question`, or did last.
    #[inline(always)]
    pub fn is_for(&self, question: &Question) -> bool {
        let pairs = self.question.iter().zip(question.words());
        pairs.fold(0, |differ, (kept, asked)| differ | kept.get() ^ asked) == 0
    }

    /// Which of a question's two places is to get the answer that the daemon has given at the time
    /// `now`, if either is. A question keeps the place that it has had, without having to come twice.
    pub fn choose<'m>(
        places: [&'m Self; 2],
        (question, hash): (&Question, u32),
        now: u64,
        settings: u32,
    ) -> Option<&'m Self> {
        match places.into_iter().find(|memo| memo.is_for(question)) {
            Some(own) => (!own.term().runs(now, settings)).then_some(own),
            None => {
                // The one whose answer has been over for longer is the less likely to be wanted back.
                let older = places.into_iter().min_by_key(|memo| memo.term().until)?;
                older.wants(hash, now, settings).then_some(older)
            }
        }
    }

    fn term(&self) -> Term {
        transmute!([self.answer[0].get(), self.answer[1].get()])
    }

    /// Fills in `answer`, and tells whether that is whole and for `question`.
    #[inline(always)]
    pub fn read(&self, question: &Question, answer: &mut Answer) -> bool {
        // Adding nothing is the only ordered read that Linux 6.1 has.
        let version = self.version.add(0);
        if version % 2 == 1 || !self.is_for(question) {
            return false;
        }
        let words: &mut [u64; 32] = transmute_mut!(answer);
        words.iter_mut().zip(&self.answer).for_each(|(to, from)| *to = from.get());
        self.version.add(0) == version
    }

    /// Notes a question that has come at the time `now`, and tells whether to [`Self::write`] it: it
    /// has come before in this second, and no answer that still holds has the place.
    pub fn wants(&self, hash: u32, now: u64, settings: u32) -> bool {
        let (second, mark) = (((now >> 30) as u32) << 16, 1 << (hash >> 28));
        let seen =
            Some(self.seen.get()).filter(|seen| seen >> 16 == second >> 16).unwrap_or(second);
        self.seen.set(seen | mark);
        seen & mark != 0 && !self.term().runs(now, settings)
    }

    /// Replaces the contents, unless another thread is doing so.
    pub fn write(&self, question: &Question, answer: Answer) {
        let version = self.version.get() & !1;
        if self.version.replace(version, version + 1) {
            let answer: [u64; 32] = transmute!(answer);
            let places = self.question.iter().chain(&self.answer);
            places.zip(question.words().iter().chain(&answer)).for_each(|(to, &from)| to.set(from));
            self.version.add(1);
        }
    }
}
