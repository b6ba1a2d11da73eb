//! Interfaces that are stacked on others, as routers have them.

use crate::{Host, Lab, Offloads};

/// A device that the gateway has on top of another. The end host gets what it needs to match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layer {
    /// A bridge with one port.
    Bridge,
    /// A bridge with VLAN filtering, whose port has VLAN 10 without tags.
    AccessBridge,
    /// A bridge with VLAN filtering, whose port has VLAN 10 with tags.
    TrunkBridge,
    /// A macvlan.
    Macvlan,
    /// An 802.1Q VLAN with this ID.
    Vlan(u16),
    /// An 802.1ad VLAN with this ID.
    ServiceVlan(u16),
    /// A bond of two cables, in this mode. It must be the lowest layer.
    Bond(&'static str),
}

impl Offloads {
    /// Gives a veth pair these settings.
    #[track_caller]
    pub fn set(self, (gateway, port): (&Host, &str), (peer, peer_port): (&Host, &str)) {
        if self == Self::XdpReady {
            let tags = "txvlan off tx-vlan-stag-hw-insert off";
            peer.run(&format!("ethtool -K {peer_port} tx off gro on {tags}"));
            gateway.run(&format!("ethtool -K {port} tx off"));
        }
    }
}

impl Host {
    /// Joins `name` here to `peer_name` in `peer` through `layers`, the lowest first. The devices
    /// under `name` are called `NAME-0`, `NAME-1` and so on from the bottom, and a bond's second
    /// member `NAME-0b`. The peer's are named likewise, where it has any.
    #[track_caller]
    pub fn stack(
        &self,
        name: &str,
        (peer, peer_name): (&Host, &str),
        layers: &[Layer],
        offloads: Offloads,
    ) {
        let named = |name: &str, level: usize, top: usize| match level == top {
            true => name.to_owned(),
            false => format!("{name}-{level}"),
        };
        let is_shared =
            |layer: &&Layer| !matches!(layer, Layer::Bridge | Layer::AccessBridge | Layer::Macvlan);
        let (mut peer_level, peer_top) = (0, layers.iter().filter(is_shared).count());
        let cable = |suffix: &str| {
            let [ours, theirs] =
                [named(name, 0, layers.len()), named(peer_name, 0, peer_top)].map(|it| it + suffix);
            peer.veth(&theirs, self, &ours);
            offloads.set((self, &ours), (peer, &theirs));
        };
        cable("");
        if matches!(layers.first(), Some(Layer::Bond(_))) {
            cable("b");
        }
        for (level, layer) in layers.iter().enumerate() {
            let [lower, upper] = [level, level + 1].map(|level| named(name, level, layers.len()));
            self.add_layer(*layer, &lower, &upper);
            if is_shared(&layer) {
                let [lower, upper] =
                    [peer_level, peer_level + 1].map(|it| named(peer_name, it, peer_top));
                peer.add_layer(
                    if *layer == Layer::TrunkBridge { Layer::Vlan(10) } else { *layer },
                    &lower,
                    &upper,
                );
                peer_level += 1;
            }
        }
        self.wait_for_carrier(name);
        peer.wait_for_carrier(peer_name);
    }

    #[track_caller]
    fn add_layer(&self, layer: Layer, lower: &str, upper: &str) {
        let add = |kind: &str| drop(self.run(&format!("ip link add {upper} up {kind}")));
        let enslave = |port: &str| drop(self.run(&format!("ip link set {port} master {upper}")));
        match layer {
            Layer::Bridge => {
                add("type bridge mcast_snooping 0");
                enslave(lower);
            }
            Layer::AccessBridge | Layer::TrunkBridge => {
                add("type bridge mcast_snooping 0 vlan_filtering 1 vlan_default_pvid 0");
                enslave(lower);
                let flags = if layer == Layer::AccessBridge { "pvid untagged" } else { "" };
                self.run(&format!("bridge vlan add dev {lower} vid 10 {flags}"));
                self.run(&format!("bridge vlan add dev {upper} vid 10 pvid untagged self"));
            }
            Layer::Macvlan => add(&format!("link {lower} type macvlan mode bridge")),
            Layer::Vlan(id) => add(&format!("link {lower} type vlan id {id}")),
            Layer::ServiceVlan(id) => {
                add(&format!("link {lower} type vlan protocol 802.1ad id {id}"))
            }
            Layer::Bond(mode) => {
                add(&format!("type bond mode {mode} miimon 100"));
                for member in [lower, &format!("{lower}b")] {
                    self.run(&format!("ip link set {member} down"));
                    enslave(member);
                }
            }
        }
        // The devices below have addresses of their own only by accident.
        let _ = self.try_run(&format!("sysctl -w net/ipv6/conf/{lower}/disable_ipv6=1"));
    }
}

impl Lab {
    /// Builds the lab with `lan0` and `wan0` on top of these layers.
    #[track_caller]
    pub fn stacked(inside: &[Layer], outside: &[Layer], offloads: Offloads) -> Self {
        Self::with_links(|client, gateway, server| {
            gateway.stack("lan0", (client, "eth0"), inside, offloads);
            gateway.stack("wan0", (server, "eth0"), outside, offloads);
        })
    }
}
