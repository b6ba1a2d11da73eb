//! A UDP flow whose two directions can be tried apart.

use std::cell::Cell;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};

use nat64_lab::time::silence;
use nat64_lab::*;

pub struct Flow {
    pub client: UdpSocket,
    pub server: UdpSocket,
    /// The client as the server last saw it.
    pub mapped: Cell<SocketAddr>,
    /// Tells each datagram from a late earlier one.
    count: Cell<u64>,
}

impl Flow {
    /// A flow to an address of the lab's server. Nothing is sent yet.
    pub fn new(lab: &Lab, address: Ipv4Addr) -> Self {
        Self::between(&lab.client, &lab.server, (address, 0).into())
    }

    pub fn between(client: &Host, server: &Host, address: SocketAddr) -> Self {
        let server = server.udp(address);
        let local = server.local_addr().unwrap();
        let IpAddr::V4(ip) = local.ip() else { panic!("{local} is not IPv4") };
        let client = client.udp_to((via_prefix(ip), local.port()));
        [&client, &server].iter().for_each(|it| it.set_read_timeout(Some(silence())).unwrap());
        Self { client, server, mapped: local.into(), count: 0.into() }
    }

    /// A flow that XDP carries both ways.
    #[track_caller]
    pub fn in_xdp(lab: &Lab, gateway: &Gateway, address: Ipv4Addr) -> Self {
        let flow = Self::new(lab, address);
        flow.assert_in_xdp(gateway);
        flow
    }

    /// Whether a datagram reaches the server.
    pub fn goes_out(&self) -> bool {
        // An error only reports an earlier datagram's fate.
        let source = self.arrives(&self.server, |bytes| drop(self.client.send(bytes)));
        source.inspect(|&source| self.mapped.set(source)).is_some()
    }

    /// Whether a datagram reaches the client.
    pub fn comes_in(&self) -> bool {
        self.arrives(&self.client, |bytes| drop(self.server.send_to(bytes, self.mapped.get())))
            .is_some()
    }

    pub fn passes(&self) -> bool {
        self.goes_out() && self.comes_in()
    }

    /// Waits until XDP carries the flow, and checks that it then goes on doing so. A datagram or
    /// two may pass the host to renew the shortcut.
    #[track_caller]
    pub fn assert_in_xdp(&self, gateway: &Gateway) {
        let is_carried = || {
            let before = gateway.packets("xdp");
            (0..10).all(|_| self.passes()) && gateway.packets("xdp") >= before + 18
        };
        let carried = time::holds_within(time::patience(), is_carried);
        assert!(
            carried,
            "XDP does not carry it\n{}{}",
            gateway.cli("status"),
            gateway.cli("stats")
        );
    }

    fn arrives(&self, receiver: &UdpSocket, send: impl FnOnce(&[u8])) -> Option<SocketAddr> {
        let (sent, mut received) = (self.count.replace(self.count.get() + 1).to_be_bytes(), [0; 8]);
        let _ = (self.client.take_error(), receiver.take_error());
        send(&sent);
        std::iter::from_fn(|| {
            receiver.recv_from(&mut received).ok().map(|(_, from)| (received, from))
        })
        .find_map(|(received, from)| (received == sent).then_some(from))
    }
}
