//! The real systemd-networkd and systemd-sysctl run the uplink.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use tempfile::TempDir;

use super::*;

/// Starts it with `folder` as its /run/systemd and nothing else of the machine's. A read-only /sys
/// tells it that there is no udev to wait for.
fn networkd(lab: &Lab, folder: &TempDir) -> Process {
    // The folder may lie under /run, so it is mounted elsewhere before /run is hidden.
    let script = r#"mount --bind "$0" /etc/systemd && mount -t tmpfs run /run
        mkdir /run/systemd && mount --bind /etc/systemd /run/systemd
        mount -t tmpfs none /etc/systemd && mount -t tmpfs none /lib/systemd/network
        mount -o remount,bind,ro /sys && exec /lib/systemd/systemd-networkd"#;
    let mut command = lab.gateway.command("sh");
    command.args(["-ec", script]).arg(folder.path()).env("SYSTEMD_LOG_TARGET", "console");
    Process::spawn(command)
}

#[test]
fn a_busy_connection_outlives_renewals_a_lost_carrier_a_restart_and_sysctls() {
    let (lab, folder) = (Lab::new(Offloads::XdpReady), TempDir::new().unwrap());
    lab.gateway.run("ip address flush dev wan0");
    let dhcp = lab.server.spawn(&format!(
        "dnsmasq --no-daemon --conf-file=/dev/null --port=0 --leasefile-ro --no-ping --dhcp-authoritative \
         --dhcp-range={GATEWAY_OUTSIDE},{GATEWAY_OUTSIDE},2m --dhcp-option=option:T1,3"
    ));
    let network = "[Match]\nName=wan0\n[Network]\nDHCP=ipv4\nLinkLocalAddressing=no\n[DHCPv4]\nClientIdentifier=mac\n";
    fs::create_dir(folder.path().join("network")).unwrap();
    fs::write(folder.path().join("network/wan0.network"), network).unwrap();
    fs::write(folder.path().join("sysctl.conf"), "net.ipv4.conf.*.rp_filter = 1\n").unwrap();
    shell(&lab.gateway, &format!("chmod -R a+rX {}", folder.path().display()));

    let mut daemon = networkd(&lab, &folder);
    let has_address = || lab.gateway.run("ip -4 address show wan0").contains("inet");
    let leased = |daemon: &Process| {
        assert!(
            holds_within(time::patience(), has_address),
            "{}{}",
            daemon.output(),
            dhcp.output()
        );
    };
    leased(&daemon);
    let (services, gateway) = (lab.serve(), start_sharing(&lab, ""));
    let (stream, is_done) = (lab.client.tcp_to(ECHO), AtomicBool::new(false));
    let disturb = || {
        wait_until("the lease is renewed", || dhcp.output().matches("DHCPACK").count() > 1);

        lab.server.run("ip link set eth0 down");
        wait_until("the address goes", || !has_address() && gateway.try_cli("status").is_err());
        lab.server.run("ip link set eth0 up");
        leased(&daemon);

        daemon.signal(Signal::TERM);
        daemon.wait();
        daemon = networkd(&lab, &folder);
        wait_until("it has the lease again", || daemon.output().contains("DHCPv4 address"));
        leased(&daemon);

        lab.gateway
            .run(&format!("/lib/systemd/systemd-sysctl {}/sysctl.conf", folder.path().display()));
        lab.browse(&services);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                echo(&stream, 1);
                std::thread::sleep(Duration::from_millis(5));
            }
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(disturb));
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
    echo(&stream, 10);
    wait_until("it is healthy", || health(&lab) == "ok\n200");
}
