//! When XDP must leave a packet alone although it could translate it.

use nat64::kernel::Program;
use nat64_common::shortcut::Mode;
use nat64_lab::cpu;
use nat64_lab::packet::udp;

use crate::rig::*;

fn is_translated(rig: &Rig) -> bool {
    rig.translate(Program::Xdp, &udp(INNER, REMOTE6).bytes()).is_some()
}

#[test]
fn a_cpu_from_which_a_driver_refuses_frames_leaves_them_to_tc_uncounted() {
    let rig = Rig::new("", "");
    let cpu = cpu::allowed().into_iter().find(|&cpu| cpu > 0).expect("there are two CPUs");
    rig.enter(|| {
        cpu::keep_to(cpu).unwrap();
        // The first is for a new session, and the last for a running one.
        for (limit, expected) in [(cpu, false), (cpu + 1, true), (0, true), (cpu, false)] {
            rig.tables.header().gate.xdp_cpus.set(limit as u32);
            assert_eq!(is_translated(&rig), expected, "CPU {cpu} with the limit {limit}");
        }
    });
    let sent = rig
        .counters()
        .traffic(nat64_common::counters::Tier::Xdp, nat64_common::wire::Direction::Outbound);
    assert_eq!(sent.packets, 2);
}

#[test]
fn the_fib_alone_serves_only_a_link_that_is_open_and_watched() {
    let rig = Rig::new("", "");
    let header = rig.tables.header();
    for (barred, watched_until, expected) in
        [(0, u32::MAX, true), (u64::MAX, u32::MAX, false), (0, 0, false)]
    {
        header.gate.set_mode(Mode::default().with(Mode::OBEYS_HOST, true));
        header.gate.no_fib.set(barred);
        header.routes.watched_until.set(watched_until);
        assert_eq!(rig.enter(|| is_translated(&rig)), expected);
    }
}
