//! Whether a device can send XDP frames. The kernel drops those that it cannot, in silence.

use rustix::net::netlink;

use super::raw::{self, Socket};
use super::{Device, Netlink, ioctl, veth};

const GENL_ID_CTRL: u16 = 0x10;
const CTRL_CMD_GETFAMILY: u8 = 3;
const CTRL_ATTR_FAMILY_ID: u16 = 1;
const CTRL_ATTR_FAMILY_NAME: u16 = 2;
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_XDP_ACT_NDO_XMIT: u64 = 4;

/// The drivers of Linux 6.1 that run XDP programs but cannot send what another device redirects.
const RECEIVE_ONLY: [&str; 6] = ["ixgbevf", "mlx4_en", "netdevsim", "nfp", "nfp_netvf", "nicvf"];

/// The drivers that send XDP frames by a queue of the CPU's number, and have one for each channel.
const QUEUE_FOR_EACH_CPU: [&str; 2] = ["i40e", "mlx5_core"];

/// The number of the first CPU from which `device` refuses XDP frames, if there is such a CPU.
pub(crate) fn cpu_limit(device: &Device) -> Option<u32> {
    let driver = device.kind.is_none().then(|| ioctl::driver(&device.name).ok()).flatten()?;
    let channels = QUEUE_FOR_EACH_CPU.contains(&&*driver).then(|| ioctl::channels(&device.name))?;
    // SAFETY: the call has no preconditions.
    let cpus = unsafe { libc::sysconf(libc::_SC_NPROCESSORS_CONF) };
    // Every such card has a channel for CPU 0.
    Some(channels.unwrap_or(1).max(1))
        .filter(|&channels| libc::c_long::from(channels as i32) < cpus)
}

/// Asks about devices.
pub struct Probe {
    /// The socket and the family by which Linux 6.3 and later answer directly.
    netdev: Option<(Socket, u16)>,
    peers: veth::Peers,
}

impl Probe {
    /// Finds out how this kernel can be asked.
    pub fn new() -> Self {
        let netdev = || {
            let mut socket = Socket::open(Some(netlink::GENERIC)).ok()?;
            let family = ask(
                &mut socket,
                GENL_ID_CTRL,
                CTRL_CMD_GETFAMILY,
                (CTRL_ATTR_FAMILY_NAME, b"netdev\0"),
                CTRL_ATTR_FAMILY_ID,
            )?;
            Some((socket, u16::from_ne_bytes(family)))
        };
        Self { netdev: netdev(), peers: veth::Peers::default() }
    }

    /// Whether asking about `device` takes entering another network namespace.
    pub fn enters_namespace(&self, device: &Device) -> bool {
        self.netdev.is_none() && device.is("veth") && device.parent_namespace.is_some()
    }

    /// The offloads that are on at the other end of a veth, if that can be asked.
    pub(crate) async fn peer_features(
        &mut self,
        netlink: &Netlink,
        device: &Device,
    ) -> Option<ioctl::Features> {
        self.peers.ask(netlink, device, |peer| ioctl::features(&peer.name).ok()).await
    }

    /// Why `device`, which runs our program in its driver, cannot send frames; `None` if it can.
    pub async fn obstacle(&mut self, netlink: &Netlink, device: &Device) -> Option<&'static str> {
        let sends = match &mut self.netdev {
            Some((socket, family)) => {
                let about = (NETDEV_A_DEV_IFINDEX, &device.index.to_ne_bytes()[..]);
                ask(socket, *family, NETDEV_CMD_DEV_GET, about, NETDEV_A_DEV_XDP_FEATURES)
                    .is_some_and(|features| {
                        u64::from_ne_bytes(features) & NETDEV_XDP_ACT_NDO_XMIT != 0
                    })
            }
            None if device.is("veth") => self.peers.takes_frames(netlink, device).await,
            None => ioctl::driver(&device.name)
                .is_ok_and(|driver| !RECEIVE_ONLY.contains(&driver.as_str())),
        };
        match (sends, device.is("veth")) {
            (true, _) => None,
            (false, true) => {
                Some("its veth peer has neither XDP nor GRO (there: ethtool -K PEER gro on)")
            }
            (false, false) => Some("its driver cannot send XDP frames"),
        }
    }
}

impl Default for Probe {
    fn default() -> Self {
        Self::new()
    }
}

/// A generic netlink request with one attribute, for one attribute of the answer.
fn ask<const N: usize>(
    socket: &mut Socket,
    family: u16,
    command: u8,
    (kind, value): (u16, &[u8]),
    wanted: u16,
) -> Option<[u8; N]> {
    let (header, mut answer) = ([command, 1, 0, 0], None);
    let note = |body: &[u8]| {
        let value = body.get(header.len()..).and_then(|body| raw::attribute(body, wanted));
        answer = value.and_then(|value| value.try_into().ok());
    };
    socket.ask(family, &[&header[..], &raw::encode(kind, value)].concat(), note).ok()?;
    answer
}
