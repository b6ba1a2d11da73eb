//! `cargo xtask setup`: all that building and testing need.

use anyhow::Result;

use crate::apt;
use crate::toolchain::Toolchain;

/// What the lab is built with, and the clients that the demo shows.
pub const LAB: &[&str] = &["iproute2", "ethtool", "iputils-ping", "curl"];
/// The further programs that the tests run.
const PEERS: &[&str] = &["iperf3", "nftables", "tayga", "traceroute"];

/// The name servers and clients that DNS64 is tested with.
pub const DNS: &[&str] = &[
    "bind9",
    "bind9-dnsutils",
    "bind9-utils",
    "ca-certificates",
    "knot-dnssecutils",
    "knot-resolver",
    "openssl",
    "unbound",
];

/// What the log and the cluster are tested with.
const OPERATIONS: &[&str] = &["bird2", "keepalived", "logrotate", "tshark"];

/// The daemons and decoders that announcing is tested with.
const ANNOUNCING: &[&str] =
    &["dnsmasq-base", "kea-dhcp4-server", "kea-dhcp6-server", "ndisc6", "radvd", "tshark"];

/// What the package, `doctor`, `top`, `import` and the alert rules are tested with.
const TOOLS: &[&str] = &[
    "dns-root-data",
    "iptables",
    "jool-tools",
    "man-db",
    "procps",
    "prometheus",
    "systemd",
    "tmux",
];

/// Installs the eBPF toolchain and the tests' peers.
pub fn run() -> Result<()> {
    apt::install(&[LAB, PEERS, OPERATIONS, ANNOUNCING, DNS, TOOLS].concat())?;
    Toolchain::install().map(drop)
}
