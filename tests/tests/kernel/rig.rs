//! The programs, loaded beside a gateway's routes and neighbours.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use aya::programs::Program as Loaded;
use aya::{TestRun, TestRunOptions};
use nat64::config::{Config, build_pool};
use nat64::gateway::Plan;
use nat64::kernel::{CpuCounters, Program, Programs};
use nat64::state::Tables;
use nat64_common::counters::Counters;
use nat64_common::policy::{Link, Policy, Role};
use nat64_common::state;
use nat64_common::time::Tick;
use nat64_common::tuple::Tuple;
use nat64_common::wire::{Be16, Protocol};
use nat64_lab::*;
use zerocopy::{FromZeros, transmute};

/// The client's end of a static binding that every protocol has, so that its port is known.
pub const INNER: (Ipv6Addr, u16) = (CLIENT, 4000);
/// The pool's end of that binding.
pub const OUTER: (Ipv4Addr, u16) = (pool_address(1), 500);
/// A port of the server.
pub const REMOTE: (Ipv4Addr, u16) = (SERVER, 80);
/// That port as the client addresses it.
pub const REMOTE6: (Ipv6Addr, u16) = (SERVER_VIA_PREFIX, 80);

pub const ETHERNET: usize = 14;
pub const XDP_DROP: i32 = 1;
pub const XDP_PASS: i32 = 2;
pub const XDP_REDIRECT: i32 = 4;
pub const TC_ACT_UNSPEC: i32 = -1;
pub const TC_ACT_OK: i32 = 0;
pub const TC_ACT_SHOT: i32 = 2;
pub const TC_ACT_REDIRECT: i32 = 7;

/// One of the gateway's devices.
#[derive(Clone, Copy, PartialEq)]
pub struct Device {
    index: u32,
    pub mac: [u8; 6],
    pub peer_mac: [u8; 6],
}

impl Device {
    fn find(host: &Host, name: &str, peer_mac: &str) -> Self {
        let index = host.run(&format!("cat /sys/class/net/{name}/ifindex"));
        let octets = |mac: &str| {
            std::array::from_fn(|at| u8::from_str_radix(&mac[3 * at..][..2], 16).unwrap())
        };
        let index = index.trim().parse().unwrap();
        Self { index, mac: octets(&host.mac(name)), peer_mac: octets(peer_mac) }
    }

    fn link(self, role: Role) -> Link {
        Link { ifindex: self.index, mtu: 1500, mac: transmute!(self.mac), role, header_length: 14 }
    }

    /// An IP packet as the neighbour sends it to this device.
    pub fn frame(self, packet: &[u8]) -> Vec<u8> {
        [&self.mac[..], &self.peer_mac, &ethertype(packet), packet].concat()
    }
}

/// The EtherType of an IP packet.
pub fn ethertype(packet: &[u8]) -> [u8; 2] {
    if is_ipv6(packet) { [0x86, 0xdd] } else { [0x08, 0x00] }
}

pub fn is_ipv6(packet: &[u8]) -> bool {
    packet[0] >> 4 == 6
}

pub struct Rig {
    pub lab: Lab,
    pub lan: Device,
    pub wan: Device,
    /// A veth, since a test run always has an Ethernet header.
    pub tun: Device,
    pub tables: Arc<Tables>,
    programs: Programs,
    counters: CpuCounters,
}

impl Rig {
    /// A gateway with the lab's prefix and pool, these further settings, and [`INNER`] bound.
    pub fn new(gateway_keys: &str, tables: &str) -> Self {
        let rig = Self::with_config(&Lab::config(gateway_keys, tables));
        for protocol in Protocol::ALL {
            rig.pin(protocol, INNER, OUTER);
        }
        rig
    }

    pub fn with_config(text: &str) -> Self {
        let config = Config::parse(text).unwrap();
        let lab = Lab::new(Offloads::Stock);
        lab.warm_neighbours();
        lab.gateway.run("ip link add tun0 up type veth peer name tun1");
        let lan = Device::find(&lab.gateway, "lan0", &lab.client.mac("eth0"));
        let wan = Device::find(&lab.gateway, "wan0", &lab.server.mac("eth0"));
        let tun = Device::find(&lab.gateway, "tun0", &lab.gateway.mac("tun1"));

        let plan = Plan {
            tun: tun.index,
            links: vec![lan.link(Role::INSIDE), wan.link(Role::OUTSIDE), tun.link(Role::HOST)],
            blocks: build_pool(&config.pools, &[GATEWAY_OUTSIDE]).unwrap().blocks().to_vec(),
            broadcast: vec![Ipv4Addr::new(198, 51, 100, 255)],
            ..Plan::default()
        };
        let mut policy = plan.policy(&config, &Policy::new_zeroed()).unwrap();
        let (mut programs, arrays) = Programs::load(&Plan::geometry(&config)).unwrap();
        lab.gateway.enter(|| {
            for Device { index, .. } in [lan, wan] {
                programs.set_egress(policy.links.slot(index).unwrap(), Some(index)).unwrap();
            }
        });
        let tables = Arc::new(Tables::new(arrays, None));
        tables.publish_with_maps(&mut policy, &config).unwrap();
        let counters = programs.take_counters().unwrap();
        Self { lab, lan, wan, tun, tables, programs, counters }
    }

    pub fn pin(&self, protocol: Protocol, inner: (Ipv6Addr, u16), outer: (Ipv4Addr, u16)) {
        let tuple = Tuple {
            client: inner.0.into(),
            client_port: Be16::new(inner.1),
            pool: outer.0.into(),
            pool_port: Be16::new(outer.1),
            protocol,
            ..Tuple::default()
        };
        let view = self.tables.view();
        state::pin(&view, view.policy(), &tuple, Tick::NEVER).unwrap();
    }

    /// Runs `work` where the programs' devices are, which the runs below need.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.lab.gateway.enter(work)
    }

    pub fn counters(&self) -> Counters {
        self.counters.total().unwrap()
    }

    /// The device on which a packet of this family normally arrives.
    pub fn side(&self, packet: &[u8]) -> Device {
        if is_ipv6(packet) { self.lan } else { self.wan }
    }

    /// The verdict and the frame after `program` has seen a frame that arrived on `from`.
    pub fn run(&self, program: Program, from: Device, frame: &[u8]) -> (i32, Vec<u8>) {
        let on = if program == Program::Tc { self.tun } else { from };
        // `struct xdp_md`, and the start of `struct __sk_buff`.
        let words = match program {
            Program::Xdp => vec![0, frame.len() as u32, 0, from.index, 0, 0],
            _ => vec![0, 0, 0, 0, 0, 0, 0, 0, 0, from.index, on.index],
        };
        let context: Vec<u8> = words.into_iter().flat_map(u32::to_ne_bytes).collect();
        let mut output = vec![0; frame.len() + 64];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut output),
            ctx_in: Some(&context),
            ..TestRunOptions::new()
        };
        let result = match self.programs.get(program).unwrap() {
            Loaded::Xdp(xdp) => xdp.test_run(options),
            Loaded::SchedClassifier(classifier) => classifier.test_run(options),
            _ => unreachable!("there are only XDP and TC programs"),
        };
        let result = result.expect("the kernel runs the program");
        output.truncate(result.data_size_out as usize);
        (result.return_value as i32, output)
    }

    /// What a tier makes of an IP packet, if it translates it.
    pub fn translate(&self, program: Program, packet: &[u8]) -> Option<Vec<u8>> {
        let side = self.side(packet);
        let (verdict, frame) = self.run(program, side, &side.frame(packet));
        let redirect = if program == Program::Xdp { XDP_REDIRECT } else { TC_ACT_REDIRECT };
        (verdict == redirect).then(|| frame[ETHERNET..].to_vec())
    }
}
