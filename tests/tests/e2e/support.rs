//! What several topics need.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::process::Command;

use nat64_lab::time::silence;
use nat64_lab::*;

/// The server's echo services, as the client addresses them.
pub const ECHO: (std::net::Ipv6Addr, u16) = (SERVER_VIA_PREFIX, 7);
/// A host one IPv4 router away: see [`far_host`].
pub const FAR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
/// Enough for TCP to fill its window with the largest buffers.
pub const BULK: usize = 4 << 20;

/// A gateway with the lab's usual configuration, and `keys` in `[gateway]`.
#[track_caller]
pub fn start(lab: &Lab, keys: &str) -> Gateway {
    Gateway::start(&lab.gateway, &Lab::config(keys, ""))
}

/// [`Lab::config`] with `tables` in place of its `[[pool]]`.
pub fn config_without_pool(keys: &str, tables: &str) -> String {
    Lab::config(keys, "").replace(&format!("[[pool]]\naddresses = \"{POOL}\""), tables)
}

/// A gateway whose pool is the uplink's own address.
#[track_caller]
pub fn start_sharing(lab: &Lab, keys: &str) -> Gateway {
    Gateway::start(&lab.gateway, &config_without_pool(keys, ""))
}

/// Asserts that `tier` translates what `traffic` sends. A few packets may take another: those
/// that wait for a neighbour, and one in 65,536 whose checksum looks unfinished.
#[track_caller]
pub fn assert_carried_by(gateway: &Gateway, tier: &str, traffic: impl FnOnce()) {
    let count = || {
        let stats = gateway.json("stats");
        let rows = stats["traffic"].as_array().unwrap();
        [true, false].map(|wanted| {
            let rows = rows.iter().filter(|row| (row["tier"] == tier) == wanted);
            rows.map(|row| row["packets"].as_u64().unwrap()).sum::<u64>()
        })
    };
    let before = count();
    traffic();
    let after = count();
    let (carried, others) = (after[0] - before[0], after[1] - before[1]);
    assert!(
        carried > 10 * others,
        "{tier} carried {carried} packets and the other tiers {others}\n{}{}",
        gateway.cli("status"),
        gateway.cli("stats")
    );
}

/// Asserts that the first tier of `interface` is TC, for a reason that mentions `why`.
#[track_caller]
pub fn assert_left_to_tc(gateway: &Gateway, interface: &str, why: &str) {
    let status = gateway.interface(interface);
    assert_eq!(status["tier"], "tc", "{status}");
    assert_mentions(status["reason"].as_str().unwrap(), &[why]);
}

#[track_caller]
pub fn assert_mentions(text: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(text.contains(phrase), "`{phrase}` is missing from:\n{text}");
    }
}

#[track_caller]
pub fn assert_receives_nothing(socket: &UdpSocket) {
    let timeout = socket.read_timeout().unwrap();
    socket.set_read_timeout(Some(silence())).unwrap();
    let received = socket.recv_from(&mut [0; 64]);
    assert!(received.is_err(), "{socket:?} got {received:?}");
    socket.set_read_timeout(timeout).unwrap();
}

/// Sends a datagram, and returns the source that `receiver` sees.
#[track_caller]
pub fn source_seen(
    sender: &UdpSocket,
    to: impl Into<SocketAddr>,
    receiver: &UdpSocket,
) -> SocketAddr {
    sender.send_to(b"hello", to.into()).unwrap();
    let mut datagram = [0; 64];
    let (length, source) = receiver.recv_from(&mut datagram).expect("the datagram arrives");
    assert_eq!(&datagram[..length], b"hello");
    source
}

/// An IPv4 address and port as a client addresses them.
pub fn socket_via_prefix(address: SocketAddr) -> SocketAddr {
    let SocketAddr::V4(address) = address else { panic!("{address} is not IPv4") };
    (via_prefix(*address.ip()), address.port()).into()
}

/// Makes the server a router, with [`FAR`] behind its `eth1`.
pub fn far_host(lab: &Lab) -> Host {
    let far = Host::new("far");
    far.veth("eth0", &lab.server, "eth1");
    far.run("ethtool -K eth0 tx off");
    far.run(&format!("ip address add {FAR}/24 dev eth0"));
    far.run("ip route add default via 192.0.2.1");
    lab.server.run("ip address add 192.0.2.1/24 dev eth1");
    lab.server.sysctl("net.ipv4.ip_forward", "1");
    far
}

/// Lets XDP use a veth pair, as [`Offloads::XdpReady`] does.
pub fn make_xdp_ready(gateway: &Host, interface: &str, peer: &Host) {
    peer.run("ethtool -K eth0 tx off gro on");
    gateway.run(&format!("ethtool -K {interface} tx off"));
}

/// All of a gateway host's settings that the gateway could change.
#[derive(PartialEq)]
pub struct Settings(String);

impl Settings {
    pub fn of(host: &Host) -> Self {
        const SCRIPT: &str = "set -e; ip -details address; ip -details link; ip rule; ip -6 rule
            ip -4 route show table all; ip -6 route show table all; tc qdisc
            for link in lo lan0 wan0; do
                tc filter show dev $link ingress; tc filter show dev $link egress; ethtool -k $link
            done
            grep -rs . /proc/sys/net/ipv[46]/conf /proc/sys/net/ipv4/ip_* || true";
        Self(succeeds(host.command("sh").args(["-c", SCRIPT])))
    }

    #[track_caller]
    pub fn assert_unchanged(&self, host: &Host) {
        let now = Self::of(host);
        let only_in = |one: &Self, other: &Self| -> Vec<String> {
            let missing = |line: &&str| !other.0.lines().any(|theirs| theirs == *line);
            one.0.lines().filter(missing).map(str::to_owned).collect()
        };
        assert!(now == *self, "gone: {:#?}\nnew: {:#?}", only_in(self, &now), only_in(&now, self));
    }
}

/// A command that needs no gateway.
pub fn nat64(arguments: &str) -> Command {
    let mut command = Command::new(Gateway::binary());
    command.args(arguments.split_whitespace());
    command
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The standard error of a command that must fail.
#[track_caller]
pub fn fails(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.code().is_some_and(|code| code != 0), "{command:?}: {output:?}");
    String::from_utf8(output.stderr).unwrap()
}

/// A page of the manual.
pub fn manual(page: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs").join(page)).unwrap()
}

/// The code block of a page of the manual that contains `phrase`.
#[track_caller]
pub fn example(page: &str, phrase: &str) -> String {
    let page = manual(page);
    let block = page.split("```").skip(1).step_by(2).find(|block| block.contains(phrase));
    block.expect("the manual has the example").split_once('\n').unwrap().1.to_owned()
}
