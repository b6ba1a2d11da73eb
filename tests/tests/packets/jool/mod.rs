//! The same packets through Debian's Jool and through the gateway.

pub mod cases;
pub mod differences;

use crate::rig::*;

/// What comes out, on either side, with fragments put together.
type Outcome = Vec<Packet>;

fn start_jool(lab: &Lab) {
    lab.gateway.run("modprobe jool");
    lab.gateway.run(&format!("jool instance add --netfilter --pool6 {PREFIX}"));
    for protocol in ["tcp", "udp", "icmp"] {
        lab.gateway.run(&format!("jool pool4 add --{protocol} {} 5000-5001", pool_address(1)));
        for flow in cases::flows() {
            let [client, pool] =
                [flow.client, flow.pool].map(|end| format!("{}#{}", end.ip(), end.port()));
            lab.gateway.run(&format!("jool bib add --{protocol} {client} {pool}"));
        }
    }
}

/// Sends a case, and collects what comes out before markers that take the slowest way after it.
fn outcome(
    client: &Wire,
    server: &Wire,
    [outbound, inbound]: &[Packet; 2],
    case: &[Packet],
) -> Outcome {
    const MARK: &[u8] = b"end of the case";
    let send = |packet: &Packet| if packet.source.is_ipv6() { client } else { server }.send(packet);
    case.iter().for_each(send);
    let (mut whole, mut fragments) = (Vec::new(), Vec::new());
    for (marker, wire) in [(outbound, server), (inbound, client), (outbound, server)] {
        send(&for_the_daemon(&marker.clone().payload(MARK)));
        for bytes in std::iter::repeat_with(|| wire.receive()).take_while(|it| !it.ends_with(MARK))
        {
            match Packet::parse(&bytes).unwrap() {
                packet if packet.fragment.is_some() => fragments.push(bytes),
                packet => whole.push(packet),
            }
        }
    }
    whole.extend((!fragments.is_empty()).then(|| reassemble(&fragments).unwrap()));
    whole.into_iter().map(without_ids).collect()
}

/// Each translator chooses IPv4 identifications of its own.
fn without_ids(packet: Packet) -> Packet {
    let payload = if packet.is_icmp_error() {
        with_ipv4_id(&packet.payload, 0)
    } else {
        packet.payload.clone()
    };
    packet.id(0).payload(payload)
}

#[test]
#[ignore = "needs the VM: cargo xtask test --vm"]
fn jool_gives_the_same_packets_but_for_the_known_differences() {
    let statics = cases::flows().map(|flow| {
        ["tcp", "udp", "icmp"].map(|name| static_binding(name, flow.client, flow.pool)).concat()
    });
    let config = Lab::config("xdp = 'native'\nicmp_errors_per_second = 100000", &statics.concat());
    let rig = Rig::in_order(Lab::new(Offloads::XdpReady), &config);
    let jool = Lab::new(Offloads::XdpReady);
    start_jool(&jool);
    let [flow, _] = cases::flows();
    compare(&rig, &jool, &[flow.outbound(), flow.inbound()], &cases::all(), differences::explain);
}

/// Checks that `explain` accepts the outcomes of each case, ours and the peer's. `markers` are a
/// packet each way that both translate. They end each case, so `rig` must be [`Rig::in_order`].
pub fn compare(
    rig: &Rig,
    peer: &Lab,
    markers: &[Packet; 2],
    cases: &[Vec<Packet>],
    explain: fn(&[Packet], &[Packet], &[Packet]) -> bool,
) {
    lift_error_limits(&peer.gateway);
    let (client, server) = peer.wires();
    let (mut same, mut unexplained) = (0, 0);
    for case in cases {
        let (ours, theirs) = (
            outcome(&rig.client, &rig.server, markers, case),
            outcome(&client, &server, markers, case),
        );
        same += usize::from(ours == theirs);
        if !explain(case, &ours, &theirs) {
            unexplained += 1;
            println!("sent {} packets: {}", case.len(), case[0]);
            for (name, outcome) in [("ours", ours), ("peer", theirs)] {
                outcome
                    .iter()
                    .for_each(|packet| println!(" {name}: {}", describe(&packet.bytes())));
            }
        }
    }
    println!("{same} of {} cases come out the same", cases.len());
    assert_eq!(unexplained, 0, "differences that are not known");
}
