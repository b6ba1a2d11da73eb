//! The gateways that are compared, each started in a lab.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::process::Command;

use nat64_lab::{CLIENT, Gateway, Host, Lab, PREFIX, SERVER_VIA_PREFIX, Tayga};

use super::cpu::Thread;
use super::reflectors::{self, CLIENTS};
use crate::shell::Run;

/// The pool of every translator: room for ten million bindings.
pub const POOL: &str = "203.0.113.0/24";
/// The one address of it that the peers use.
pub const POOL_ADDRESS: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);
/// How many clients have maps where stateless translators are compared.
pub const MAPPED_CLIENTS: u32 = 100;
/// The server's address for the contenders that do not translate.
const SERVER_IPV6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 3, 0, 0, 0, 0, 2);

/// What is between the two links.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Contender {
    Bare,
    /// It only rewrites headers, with no check, table or route.
    Minimal,
    Nat64,
    Forwarding,
    Jool,
    Tayga,
    /// With a map for each of [`MAPPED_CLIENTS`], and no NAT.
    StatelessTayga,
}

impl Contender {
    /// Those of `wanted` that this machine has: all but Jool, which needs its module.
    pub fn among(wanted: &[Self]) -> Vec<Self> {
        let runs =
            |program: &str, argument: &str| Command::new(program).arg(argument).probe().is_some();
        let has_jool = runs("jool", "--version") && runs("modprobe", "jool");
        wanted.iter().copied().filter(|&contender| contender != Self::Jool || has_jool).collect()
    }

    /// The server as a client sees it.
    pub fn server(self) -> Ipv6Addr {
        if matches!(self, Self::Bare | Self::Forwarding) { SERVER_IPV6 } else { SERVER_VIA_PREFIX }
    }

    /// The hop limit with which packets arrive, or 0 if it is not to be checked.
    pub fn hop_limit(self) -> u32 {
        match self {
            Self::Bare => 64,
            Self::Minimal | Self::Nat64 | Self::Forwarding => 63,
            Self::Jool | Self::Tayga | Self::StatelessTayga => 0,
        }
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bare => "bare XDP redirect",
            Self::Minimal => "minimal translator",
            Self::Nat64 => "nat64",
            Self::Forwarding => "plain forwarding",
            Self::Jool => "Jool",
            Self::Tayga => "Tayga with NAT",
            Self::StatelessTayga => "Tayga",
        })
    }
}

/// A configuration for nat64. `gateway_keys` go into `[gateway]`, and `tables` at the end.
pub fn config(pool: &str, gateway_keys: &str, tables: &str) -> String {
    Lab::config(gateway_keys, tables).replace(nat64_lab::POOL, pool)
}

/// A contender that has been started in a lab.
pub struct Started {
    pub contender: Contender,
    pub nat64: Option<Gateway>,
    tayga: Option<Tayga>,
    pub lab: Lab,
}

impl Started {
    /// `config` is for nat64.
    pub fn new(contender: Contender, lab: Lab, config: &str) -> Self {
        let Lab { client, gateway, server, .. } = &lab;
        gateway.run(&format!("ip route add {CLIENTS} via {CLIENT}"));
        let pin = |address: &dyn fmt::Display, link: &str, peer: &Host| {
            gateway.run(&format!(
                "ip neighbour replace {address} dev {link} lladdr {} nud permanent",
                peer.mac("eth0")
            ));
        };
        pin(&CLIENT, "lan0", client);
        pin(&nat64_lab::SERVER, "wan0", server);
        let (mut nat64, mut tayga) = (None, None);
        match contender {
            Contender::Bare | Contender::Minimal => {}
            Contender::Nat64 => nat64 = Some(Gateway::start(gateway, config)),
            Contender::Tayga => {
                let maps =
                    format!("map 192.0.2.2 {CLIENT}\nmap 192.0.2.3 {}\n", reflectors::client(1));
                tayga = Some(start_tayga(gateway, "192.0.2.0/24", &maps));
                hide_behind_pool(gateway);
            }
            Contender::StatelessTayga => {
                tayga = Some(start_tayga(gateway, POOL, &client_maps(MAPPED_CLIENTS)))
            }
            Contender::Forwarding => {
                server.sysctl("net.ipv6.conf.eth0.disable_ipv6", "0");
                gateway.run("ip address add 2001:db8:3::1/64 dev wan0 nodad");
                server.run(&format!("ip address add {SERVER_IPV6}/64 dev eth0 nodad"));
                server.run("ip route add default via 2001:db8:3::1");
                pin(&SERVER_IPV6, "wan0", server);
            }
            Contender::Jool => {
                gateway.run(&format!("jool instance add --netfilter --pool6 {PREFIX}"));
                for protocol in ["tcp", "udp"] {
                    gateway.run(&format!("jool pool4 add --{protocol} {POOL_ADDRESS} 1024-65535"));
                }
            }
        }
        Self { contender, nat64, tayga, lab }
    }

    /// The threads of its daemon, if it has one.
    pub fn daemon(&self) -> Vec<Thread> {
        let pid = self.nat64.as_ref().map(Gateway::pid).or(self.tayga.as_ref().map(Tayga::pid));
        pid.map(Thread::of_process).unwrap_or_default()
    }
}

/// Lines that map the first clients to the addresses of [`POOL`], for Tayga and for a `map_file`.
pub fn client_maps(count: u32) -> String {
    (1..=count)
        .map(|number| format!("map 203.0.113.{number} {}\n", reflectors::client(number)))
        .collect()
}

/// Tayga gives each client an IPv4 address, and nftables turns those into the pool's.
fn hide_behind_pool(gateway: &Host) {
    gateway.run("nft add table ip nat");
    gateway.run("nft add chain ip nat out { type nat hook postrouting priority 100 ; }");
    gateway.run(&format!("nft add rule ip nat out oifname wan0 snat to {POOL_ADDRESS}"));
}

/// `network` has the IPv4 addresses of `maps`.
fn start_tayga(gateway: &Host, network: &str, maps: &str) -> Tayga {
    Tayga::start(gateway, &format!("ipv4-addr 192.0.2.1\n{maps}"), &[network, PREFIX])
}
