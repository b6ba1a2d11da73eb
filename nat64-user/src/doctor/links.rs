//! Each interface's tier, offloads and MTU.

use nat64_common::wire::{GROWTH, Ipv6Header};

use super::finding::Check;
use super::subject::{Running, Subject};
use crate::config::XdpMode;
use crate::kernel::{Device, has_gro, has_lro};
use crate::text::shell_word;

/// Drivers refuse XDP once a frame no longer fits a page.
const LARGEST_XDP_MTU: u32 = 3000;
/// From this many packets on, the tiers' shares mean something.
const ENOUGH_PACKETS: u64 = 1000;

pub async fn tiers(subject: &Subject, check: &mut Check<'_>) {
    let Some(Running { status, .. }) = &subject.running else { return };
    for interface in &status.interfaces {
        let why = interface.reason.as_ref().map(|why| format!(" ({why})")).unwrap_or_default();
        let message = format!("{}, {}: {}{why}", interface.name, interface.role, interface.tier);
        let name = shell_word(&interface.name);
        let Some(device) = subject.inventory.named(&interface.name) else {
            check.trouble(!status.ready, message, subject.edit());
            continue;
        };
        let wanted = subject.config.gateway.xdp != XdpMode::Off;
        match interface.tier.as_str() {
            _ if !(device.up && device.carrier) => check.trouble(
                !status.ready || subject.inside().all(|inside| inside.index == device.index),
                format_args!("{} is down, or has no carrier", interface.name),
                format_args!("ip link set dev {name} up"),
            ),
            "tc" if wanted && device.xdp().is_some() => {
                let mode = if device.native_xdp.is_some() { "xdp" } else { "xdpgeneric" };
                check.warning(message, format_args!("ip link set dev {name} {mode} off"));
            }
            "tc" if wanted && device.mtu > LARGEST_XDP_MTU && why.contains("driver refuses") => {
                check.warning(message, format_args!("ip link set dev {name} mtu 1500"));
            }
            "xdp" if !interface.xdp_egress && device.is("veth") => {
                check.warning(message, on_peer(subject, device, "gro on").await);
            }
            _ => check.ok(message),
        }
    }
}

/// The command that changes an offload of a veth's other end.
async fn on_peer(subject: &Subject, device: &Device, setting: &str) -> String {
    let peer = subject.netlink.device(device.parent.unwrap_or_default(), device.parent_namespace);
    let name = peer.await.ok().flatten().map_or("PEER".into(), |peer| shell_word(&peer.name));
    let enter = device.parent_namespace.map_or(String::new(), |id| {
        format!("ip netns exec \"$(ip netns | awk '$3 == \"{id})\" {{print $1}}')\" ")
    });
    format!("{enter}ethtool -K {name} {setting}")
}

pub async fn offloads(subject: &Subject, check: &mut Check<'_>) {
    for device in subject.inside().chain(subject.outside()) {
        let (name, word) = (&device.name, shell_word(&device.name));
        if has_lro(name).unwrap_or(false) {
            let message = format!("{name} merges packets by LRO, which cannot be forwarded");
            check.fault(message, format_args!("ethtool -K {word} lro off"));
        }
        if device.kind.is_none() && device.xdp().is_none() && !has_gro(name).unwrap_or(true) {
            let message = format!("{name} has GRO off, so the TC tier handles each segment apart");
            check.warning(message, format_args!("ethtool -K {word} gro on"));
        }
    }
    if let Some(Running { status, stats }) = &subject.running {
        let all_xdp = status.interfaces.iter().all(|interface| interface.xdp_egress);
        let sides = [
            ("outbound", &subject.config.gateway.inside),
            ("inbound", &subject.config.gateway.outside),
        ];
        for (direction, sources) in sides.into_iter().filter(|_| all_xdp) {
            let packets = |tier: &str| -> u64 {
                let rows =
                    stats.traffic.iter().filter(|it| it.direction == direction && it.tier == tier);
                rows.map(|row| row.packets).sum()
            };
            if packets("tc") <= packets("xdp").max(ENOUGH_PACKETS) {
                continue;
            }
            for device in subject.devices(sources).filter(|device| device.is("veth")) {
                let message = format!(
                    "most {direction} packets took the TC tier, as when the peer of {} leaves its checksums to offload",
                    device.name
                );
                check.warning(message, on_peer(subject, device, "tx off").await);
            }
        }
    }
    check.otherwise("none is in the way");
}

pub fn mtus(subject: &Subject, check: &mut Check) {
    let least = Ipv6Header::MINIMUM_MTU as u32;
    let raise = |device: &Device| format!("ip link set dev {} mtu 1500", shell_word(&device.name));
    for device in subject.inside().filter(|device| device.mtu < least) {
        let message =
            format!("{} has an MTU of {}, and IPv6 needs {least}", device.name, device.mtu);
        check.fault(message, raise(device));
    }
    for device in subject.outside().filter(|device| device.mtu < least - GROWTH as u32) {
        let message = format!(
            "{} has an MTU of {}; clients never go below {least}, so their packets are fragmented",
            device.name, device.mtu
        );
        check.warning(message, raise(device));
    }
    let inside = subject.inside().map(|device| device.mtu);
    if let Some(whole) =
        inside.chain(subject.outside().map(|device| device.mtu + GROWTH as u32)).min()
    {
        check.otherwise(format_args!("IPv6 packets of up to {whole} bytes pass whole"));
    }
}
