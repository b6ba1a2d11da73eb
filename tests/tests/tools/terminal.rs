//! What a newcomer meets in a terminal.

use std::net::Ipv6Addr;

use nat64_lab::*;

use crate::findings::shell;
use crate::support::*;

#[test]
fn sessions_trace_and_doctor_fit_80_columns() {
    let lab = Lab::new(Offloads::XdpReady);
    let long: Ipv6Addr = "2001:db8:1:0:1234:5678:9abc:def0".parse().unwrap();
    lab.client.run(&format!("ip address add {long}/64 dev eth0 nodad"));
    let (_services, gateway) = (lab.serve(), start(&lab, "deny = '192.0.2.0/24'"));
    let mut trace = Process::spawn(gateway.command("trace -c 3 udp"));
    wait_until("it traces", || trace.output().contains("tracing"));
    let socket = lab.client.udp((long, 0));
    socket.connect(ECHO).map(|()| udp_round_trip(&socket, 100)).unwrap();
    socket.send_to(b"?", (via_prefix([192, 0, 2, 9].into()), 9)).unwrap();
    trace.wait();

    shell(
        &lab,
        "nft 'table inet a_long_name { chain another_one { type filter hook prerouting priority 0; tcp dport 443 drop; }; }'",
    );
    let doctor = String::from_utf8(gateway.command("doctor").output().unwrap().stdout).unwrap();
    let sessions = gateway.cli("sessions");
    assert_mentions(&sessions, &[&long.to_string(), "198.51.100.2:7", "active"]);
    for line in [&doctor, &sessions, &trace.output()].into_iter().flat_map(|it| it.lines()) {
        assert!(line.chars().count() <= 80, "{line}");
    }
    assert_eq!(gateway.cli("sessions --wide").lines().count(), 2);

    // A command that takes several lines can be pasted as it is.
    let (_, fix) = doctor.split_once("fix: ").unwrap();
    let length = fix.lines().position(|line| !line.ends_with('\\')).unwrap() + 1;
    assert!(length > 1, "{doctor}");
    shell(&lab, &Vec::from_iter(fix.lines().take(length)).join("\n"));
    gateway.cli("doctor");
}

#[test]
fn check_takes_a_file_and_status_tells_that_the_kernel_goes_on() {
    let lab = Lab::new(Offloads::XdpReady);
    let mut gateway = start(&lab, "");
    assert_mentions(
        &gateway.cli(&format!("check {}", gateway.config_file().display())),
        &["valid"],
    );
    gateway.signal(Signal::USR2);
    gateway.wait();
    let says_so = || gateway.try_cli("status").unwrap_err().contains("the kernel still translates");
    wait_until("it says so", says_so);
    gateway.cli("cleanup");
    assert!(!says_so());
}
