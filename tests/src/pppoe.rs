//! A PPPoE session between Debian's `pppoe-server` and the kernel's own client.

use std::fs;

use tempfile::NamedTempFile;

use crate::time::{holds_within, patience};
use crate::{GATEWAY_OUTSIDE, Host, Process, SERVER, Signal, wait_until};

const OPTIONS: &str = "noauth nodefaultroute noccp novj nopcomp noaccomp noipv6 mtu 1492 mru 1492";

/// The gateway's `wan0` and the server's `eth0` as the two ends of a session.
pub struct Pppoe {
    client: Process,
    server: Process,
    hosts: [Host; 2],
    carrier: String,
    options: NamedTempFile,
}

impl Pppoe {
    /// Opens a session between the interfaces called `carrier` in both hosts.
    #[track_caller]
    pub fn connect(gateway: &Host, server: &Host, carrier: &str) -> Self {
        let options = NamedTempFile::with_prefix("nat64-lab-").expect("a temporary file");
        fs::write(&options, format!("{OPTIONS} ifname eth0\n")).expect("it is writable");
        let session = Self {
            server: serve(server, carrier, &options, 0),
            client: dial(gateway, carrier),
            hosts: [gateway.clone(), server.clone()],
            carrier: carrier.into(),
            options,
        };
        session.wait_until_open();
        session
    }

    /// Ends the session, and opens another with a new server, whose session has another ID.
    #[track_caller]
    pub fn reconnect(&mut self) {
        let [gateway, server] = &self.hosts;
        self.client.signal(Signal::TERM);
        self.client.wait();
        wait_until("the session has ended", || server.try_run("ip link show eth0").is_err());
        self.server.signal(Signal::TERM);
        self.server.wait();
        self.server = serve(server, &self.carrier, &self.options, 40);
        self.client = dial(gateway, &self.carrier);
        self.wait_until_open();
    }

    #[track_caller]
    fn wait_until_open(&self) {
        let has_address = |host: &Host, link| {
            host.try_run(&format!("ip -4 address show {link} up"))
                .is_ok_and(|it| it.contains("peer"))
        };
        let [gateway, server] = &self.hosts;
        let is_open = holds_within(patience(), || {
            has_address(gateway, "wan0") && has_address(server, "eth0")
        });
        assert!(is_open, "no PPPoE session:\n{}\n{}", self.client.output(), self.server.output());
    }
}

/// The session's ID is one more than `offset`.
fn serve(server: &Host, carrier: &str, options: &NamedTempFile, offset: u16) -> Process {
    let line = format!("pppoe-server -F -I {carrier} -L {SERVER} -R {GATEWAY_OUTSIDE} -N 1");
    server.spawn(&format!("{line} -o {offset} -O {}", options.path().display()))
}

fn dial(gateway: &Host, carrier: &str) -> Process {
    let line = format!("pppd plugin rp-pppoe.so nic-{carrier} nodetach noipdefault ifname wan0");
    gateway.spawn(&format!("{line} persist holdoff 1 {OPTIONS}"))
}

impl Drop for Pppoe {
    /// The server ends its own children only if it is asked to stop.
    fn drop(&mut self) {
        for process in [&mut self.client, &mut self.server] {
            process.signal(Signal::TERM);
            holds_within(patience(), || process.exit_status().is_some());
        }
    }
}
