//! Two CPUs in the real programs at once.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use nat64::kernel::Program;
use nat64::state::Sweeper;
use nat64_lab::packet::{Packet, udp};
use nat64_lab::*;

use crate::rig::*;

const PORTS: u16 = 16;
const ROUNDS: usize = 100;

/// Opens more flows than there are ports, and gives each one's client and mapped address. Every
/// other flow is one that the other CPU opens too.
fn open_flows(rig: &Rig, program: Program, own: u16) -> Vec<(SocketAddr, SocketAddr)> {
    let clients = (0..PORTS).flat_map(|n| [4000 + n, own + n]).map(|port| (CLIENT, port));
    let packets: Vec<_> = clients.map(|client| (client, udp(client, REMOTE6).bytes())).collect();
    let translate = |(client, packet): (_, Vec<u8>)| {
        let sent = rig.translate(program, &packet)?;
        Some((SocketAddr::from(client), Packet::parse(&sent).unwrap().source_socket()))
    };
    packets.into_iter().filter_map(translate).collect()
}

#[test]
fn two_cpus_opening_flows_on_a_tiny_pool_never_share_a_port() {
    let pool = format!("'{}'\nports = '2000-{}'", OUTER.0, 2000 + PORTS - 1);
    let rig = Rig::with_config(&Lab::config("", "").replace(&format!("\"{POOL}\""), &pool));
    let cpus = cpu::allowed();
    assert!(cpus.len() >= 2, "this test needs two CPUs");
    let mut sweeper = Sweeper::new(rig.tables.clone());

    for _ in 0..ROUNDS {
        let ready = AtomicUsize::new(0);
        let race = |cpu, program, own| {
            cpu::keep_to(cpu).unwrap();
            // A barrier that sleeps would let one finish before the other wakes.
            ready.fetch_add(1, Ordering::SeqCst);
            while ready.load(Ordering::SeqCst) < 2 {
                std::hint::spin_loop();
            }
            open_flows(&rig, program, own)
        };
        let flows = rig.enter(|| {
            thread::scope(|scope| {
                let xdp = scope.spawn(|| race(cpus[0], Program::Xdp, 5000));
                let tc = scope.spawn(|| race(cpus[1], Program::Tc, 6000));
                [xdp.join().unwrap(), tc.join().unwrap()].concat()
            })
        });

        let (mut owners, mut mappings) = (HashMap::new(), HashMap::new());
        for (client, mapped) in flows {
            assert_eq!(*owners.entry(mapped).or_insert(client), client, "{mapped} is shared");
            assert_eq!(*mappings.entry(client).or_insert(mapped), mapped, "{client} has two");
        }
        assert!(owners.len() > usize::from(PORTS / 2), "only {owners:?} were opened");
        rig.enter(|| {
            for (mapped, client) in owners {
                let reply = rig.translate(Program::Xdp, &udp(REMOTE, mapped).bytes()).unwrap();
                assert_eq!(Packet::parse(&reply).unwrap().destination_socket(), client);
            }
        });
        sweeper.evict(|_| true).unwrap();
        sweeper.sweep(nat64::kernel::clock::now()).unwrap();
    }
}
