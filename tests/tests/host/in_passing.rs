//! Nothing that the host does in passing costs a connection.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::*;

#[test]
fn connections_outlive_a_lost_carrier_that_takes_the_address_with_it() {
    let published =
        format!("[[static]]\nprotocol = 'tcp'\nipv6 = '[{CLIENT}]:7'\nipv4 = '0.0.0.0:443'");
    for tables in [
        published.clone(),
        format!(
            "[[pool]]\naddresses = '{GATEWAY_OUTSIDE}'\n{}",
            published.replace("0.0.0.0", "198.51.100.1")
        ),
    ] {
        let lab = Lab::new(Offloads::XdpReady);
        let config = config_without_pool("", &tables);
        let (_services, gateway) = (lab.serve(), Gateway::start(&lab.gateway, &config));
        let _published = Peer::tcp_echo(&lab.client, (CLIENT, 7));
        let streams = [lab.client.tcp_to(ECHO), lab.server.tcp_to((GATEWAY_OUTSIDE, 443))];
        streams.iter().for_each(|stream| echo(stream, 1));

        lab.gateway.run("ip link set wan0 down");
        lab.gateway.run("ip address flush dev wan0");
        lab.gateway.run("ip link set wan0 up");
        wait_until("the gateway misses it", || {
            gateway.try_cli("status").is_err_and(|it| it.contains("address"))
        });
        gateway.cli("reload");
        lab.gateway.run(&format!("ip address add {GATEWAY_OUTSIDE}/24 dev wan0"));
        wait_until("the gateway is ready", || gateway.try_cli("status").is_ok());
        streams.iter().for_each(|stream| echo(stream, 10));
    }
}

#[test]
fn the_devices_own_sysctls_are_put_back() {
    let lab = Lab::new(Offloads::XdpReady);
    let (_gateway, flow) = (start_sharing(&lab, ""), Flow::new(&lab, SERVER));
    for (key, value) in [("rp_filter", "1"), ("accept_local", "0"), ("forwarding", "0")] {
        let key = format!("net/ipv4/conf/nat64-tun/{key}");
        lab.gateway.sysctl(&key, value);
        soon("it is put back", || lab.gateway.run(&format!("sysctl -n {key}")).trim() != value);
        assert!(flow.passes() && Flow::new(&lab, SERVER).passes());
    }
}

#[test]
fn an_interface_is_seen_whatever_the_bytes_of_its_alias() {
    let lab = Lab::new(Offloads::XdpReady);
    succeeds(lab.gateway.command_line("ip link set lan0 alias").arg(OsStr::from_bytes(b"B\xfcro")));
    Flow::in_xdp(&lab, &start(&lab, ""), SERVER);
}

#[test]
fn an_interface_that_is_absent_at_the_start_earns_a_warning_and_is_served_when_it_comes() {
    let lab = Lab::new(Offloads::XdpReady);
    let config = Lab::config("", "").replace("\"lan0\"", "\"lan0\", \"wg0\"");
    let gateway = Gateway::start(&lab.gateway, &config);
    assert_mentions(&gateway.log(), &["WARN", "there is no interface wg0", "mistyped"]);
    Flow::in_xdp(&lab, &gateway, SERVER);

    let late = Host::new("late");
    lab.gateway.stack("wg0", (&late, "eth0"), &[], Offloads::XdpReady);
    lab.gateway.run("ip address add 2001:db8:2::1/64 dev wg0 nodad");
    late.run("ip address add 2001:db8:2::2/64 dev eth0 nodad");
    late.run("ip route add default via 2001:db8:2::1");
    Flow::between(&late, &lab.server, (SERVER, 0).into()).assert_in_xdp(&gateway);
}
