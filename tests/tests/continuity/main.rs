//! Reloads, crashes, restarts and abuse, under live connections.

mod reload;
mod restart;
mod subscribers;
#[allow(dead_code)]
#[path = "../e2e/support.rs"]
mod support;
mod upgrade;

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use nat64_lab::soak::Soak;
use nat64_lab::*;

/// The server's second address.
const SECOND_SERVER: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 3);

/// Gives the server its second address, with a UDP echo on it.
fn second_server(lab: &Lab) -> Peer {
    lab.server.run(&format!("ip address add {SECOND_SERVER}/24 dev eth0"));
    Peer::udp_echo(&lab.server, (SECOND_SERVER, 7))
}

/// A UDP flow that has had an answer.
#[track_caller]
fn flow(client: &Host, to: impl Into<SocketAddr>) -> UdpSocket {
    let socket = client.udp_to(to);
    udp_round_trip(&socket, 10);
    socket
}

/// The lab's configuration with one address for its pool.
fn config_with_address(n: u8, keys: &str, tables: &str) -> String {
    Lab::config(keys, tables).replace(POOL, &pool_address(n).to_string())
}

#[track_caller]
fn sessions(gateway: &Gateway, filter: &str) -> usize {
    gateway.json(&format!("sessions {filter}")).as_array().unwrap().len()
}

#[test]
fn the_short_soak_passes() {
    Soak::SHORT.run(|line| println!("{line}"));
}
