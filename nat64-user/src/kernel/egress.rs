//! Whether a device can send XDP frames. The kernel drops those that it cannot, in silence.

use std::os::fd::OwnedFd;

use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};

use super::netlink::attribute;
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

/// Asks about devices.
pub struct Probe {
    /// The socket and the family by which Linux 6.3 and later answer directly.
    netdev: Option<(OwnedFd, u16)>,
    peers: veth::Peers,
}

impl Probe {
    /// Finds out how this kernel can be asked.
    pub fn new() -> Self {
        let netdev = || {
            let socket = net::socket_with(
                AddressFamily::NETLINK,
                SocketType::RAW,
                SocketFlags::CLOEXEC,
                Some(netlink::GENERIC),
            )
            .ok()?;
            let family = ask(
                &socket,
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

    /// Why `device`, which runs our program in its driver, cannot send frames; `None` if it can.
    pub async fn obstacle(&mut self, netlink: &Netlink, device: &Device) -> Option<&'static str> {
        let sends = match &self.netdev {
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
    socket: &OwnedFd,
    family: u16,
    command: u8,
    (kind, value): (u16, &[u8]),
    wanted: u16,
) -> Option<[u8; N]> {
    const HEADERS: usize = 20;
    let length = HEADERS + 4 + value.len();
    let mut request = Vec::new();
    request.extend((length.next_multiple_of(4) as u32).to_ne_bytes());
    request.extend([family, libc::NLM_F_REQUEST as u16].map(u16::to_ne_bytes).as_flattened());
    request.extend([0, 0, 0, 0, 0, 0, 0, 0, command, 1, 0, 0]);
    request.extend([(4 + value.len()) as u16, kind].map(u16::to_ne_bytes).as_flattened());
    request.extend(value);
    request.resize(length.next_multiple_of(4), 0);
    net::send(socket, &request, SendFlags::empty()).ok()?;

    // The kernel has answered by the time that the request is sent.
    let mut buffer = [0; 4096];
    let (length, _) = net::recv(socket, &mut buffer, RecvFlags::DONTWAIT).ok()?;
    let answer =
        buffer.get(..length).filter(|answer| answer.get(4..6) == Some(&family.to_ne_bytes()))?;
    attribute(answer.get(HEADERS..)?, wanted)?.try_into().ok()
}
