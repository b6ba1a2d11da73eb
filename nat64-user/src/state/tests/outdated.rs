//! What a change of routes or neighbours outdates.

use nat64_common::stateless::Conditions;

use super::*;
use crate::state::Outdated;

#[test]
fn a_changed_route_or_neighbour_ends_the_templates_and_a_quiet_round_does_not() {
    let nat = Nat::new("2000", "");
    let ends_templates = |change: fn(&mut Outdated)| {
        let conditions = || Conditions::now(nat.tables.header(), second(0));
        let (before, mut outdated) = (conditions(), Outdated::default());
        change(&mut outdated);
        outdated.forget(&nat.tables);
        conditions() != before
    };
    assert!(!ends_templates(|_| {}));
    assert!(ends_templates(|it| it.add_network("198.51.100.0/24".parse().unwrap())));
    assert!(ends_templates(|it| it.add_neighbour([2, 0, 0, 0, 0, 1])));
}
