//! Limits on what reaches the daemon.

use nat64_common::share::{Budget, Queue, Shares};
use nat64_common::time::Tick;

#[test]
fn each_source_has_its_own_share_in_each_round() {
    // SAFETY: shares are integers, and start as zeros in the kernel's map too.
    let shares: Shares = unsafe { std::mem::zeroed() };
    let admitted = |source, packets| (0..1000).filter(|_| shares.admit(source, packets)).count();
    assert_eq!([admitted(1, 1), admitted(1, 1), admitted(2, 64)], [512, 0, 8]);
    shares.round.add(1);
    assert_eq!(admitted(1, 1), 512);
}

#[test]
fn each_queue_has_rounds_of_its_own() {
    // SAFETY: as above.
    let shares: Shares = unsafe { std::mem::zeroed() };
    let queues = [0, 1, 2].map(|number| Queue { number, count: 3 });
    for (source, packets) in [(3, 10), (1024 + 6, 5), (4, 512), (5, 512)] {
        assert!(shares.admit(source, packets));
    }
    assert_eq!(queues.map(|queue| shares.queued_on(queue)), [Some(15), None, None]);
    shares.renew(queues[1]);
    assert_eq!(queues.map(|queue| shares.queued_on(queue)), [Some(15), Some(0), None]);
    assert_eq!([4, 5].map(|source| shares.admit(source, 1)), [true, false]);
}

#[test]
fn a_budget_is_renewed_each_tick_and_not_saved_up() {
    let mut budget = Budget::default();
    let spent = [5, 5, 6, 100].map(|tick| (0..10).filter(|_| budget.spend(Tick(tick), 3)).count());
    assert_eq!(spent, [3, 0, 3, 3]);
    assert!(!budget.spend(Tick(101), 0));
}
