//! When the sources get new shares of one of the daemon's queues.

use nat64_common::share::{QUEUE_LENGTH, Shares};

/// A queue this short shows that the daemon keeps up.
const SHORT: u32 = Shares::PER_ROUND / 2;

/// The daemon's progress through a round of [`Shares`].
#[derive(Default)]
pub struct Round {
    /// The length of the queue when the round began.
    waiting: u32,
    read: u32,
}

impl Round {
    /// Notes that `read` more packets have left the queue, and tells whether that ends the round.
    /// `queued` is [`Shares::queued_on`] that queue.
    ///
    /// A sender with a window never lets the queue run empty, so a short queue must be enough.
    pub fn ends(&mut self, read: u32, empty: bool, queued: impl FnOnce() -> Option<u32>) -> bool {
        self.read += read;
        let waiting = match empty {
            true => 0,
            false => queued().map_or(QUEUE_LENGTH, |queued| {
                (self.waiting + queued).saturating_sub(self.read).min(QUEUE_LENGTH)
            }),
        };
        let ends = waiting < SHORT || self.read >= QUEUE_LENGTH;
        if ends {
            *self = Self { waiting, read: 0 };
        }
        ends
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sender_with_a_small_window_keeps_getting_new_rounds() {
        let mut round = Round::default();
        assert!(round.ends(64, false, || Some(200 + 64)));
        assert!((0..1000).all(|_| round.ends(64, false, || Some(64))));
    }

    #[test]
    fn a_growing_queue_gets_no_new_round() {
        let mut round = Round::default();
        let ended = [(); 3].map(|()| round.ends(64, false, || Some(164)));
        assert_eq!(ended, [true, true, false]);
    }

    #[test]
    fn a_flood_waits_for_an_empty_queue_or_a_whole_one_read() {
        let mut round = Round::default();
        assert!(!round.ends(64, false, || None));
        assert!(round.ends(3, true, || None));
        assert_eq!((1..).find(|_| round.ends(64, false, || None)), Some(QUEUE_LENGTH / 64));
    }
}
