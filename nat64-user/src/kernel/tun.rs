//! The TUN device to which the prefixes and the pool are routed.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::anyhow;
use nat64_common::share::QUEUE_LENGTH;
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::address::AddressScope;
use rtnetlink::packet_route::link::LinkAttribute;
use rtnetlink::{AddressMessageBuilder, LinkUnspec};

use super::raw::{self, Socket, attribute};
use super::{Netlink, NetlinkError, ioctl, sysctl, traffic_control};

/// The length of `struct ifinfomsg`.
const LINK_HEADER: usize = 16;
const IFLA_TUN_NUM_QUEUES: u16 = 8;

/// The daemon's end of one of the device's queues. Reads do not block.
pub struct Tun(File);

impl Tun {
    /// The device's name.
    pub const NAME: &str = "nat64-tun";
    /// So large that the kernel never finds a packet too big before it is translated.
    pub const MTU: usize = 65_535;
    /// Without any address, a device fails even the loose reverse-path check. This one is the
    /// host's anyway, and is never chosen as a source.
    const ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 64);

    /// Makes the device, or takes over one that was left. Fails with `ResourceBusy` if another
    /// daemon has it. A new device goes away with the file until [`Self::persist`] is called.
    pub fn open() -> io::Result<Self> {
        // The kernel lets anyone add a queue. The first count spares a running daemon's packets, and
        // the second notices a daemon that starts at the same time.
        let ensure_queues = |most: u32| match Self::queues_in_use()? {
            Some(count) if count > most => Err(io::Error::from(io::ErrorKind::ResourceBusy)),
            _ => Ok(()),
        };
        ensure_queues(0)?;
        match Self::join(Self::NAME, ioctl::add_tun_queue) {
            // A device that the first release has left cannot have more than one queue.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                Self::open_named(Self::NAME)
            }
            joined => joined.and_then(|tun| ensure_queues(1).map(|()| tun)),
        }
    }

    /// The same for a device with another name and one queue.
    pub(crate) fn open_named(name: &str) -> io::Result<Self> {
        Self::join(name, ioctl::join_tun)
    }

    /// This queue, and as many more as make `count` if the device can have them. The program
    /// `steering` spreads the packets over them.
    pub(crate) fn into_queues(
        self,
        count: usize,
        steering: BorrowedFd<'_>,
    ) -> io::Result<Vec<Self>> {
        if Self::queues_in_use()?.is_none() {
            return Ok(vec![self]);
        }
        ioctl::steer_tun(&self.0, steering)?;
        let more = (1..count).map(|_| Self::join(Self::NAME, ioctl::add_tun_queue));
        std::iter::once(Ok(self)).chain(more).collect()
    }

    fn join(name: &str, join: fn(&File, &str) -> io::Result<()>) -> io::Result<Self> {
        let file = File::options()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun")?;
        join(&file, name).map(|()| Self(file))
    }

    /// How many queues are open, if the device is there and can have many.
    fn queues_in_use() -> io::Result<Option<u32>> {
        let name = raw::encode(libc::IFLA_IFNAME, &[Self::NAME.as_bytes(), &[0]].concat());
        let count_in = |link: &[u8]| {
            let info = attribute(link.get(LINK_HEADER..)?, libc::IFLA_LINKINFO)?;
            let is_tun = raw::text(attribute(info, libc::IFLA_INFO_KIND)?) == "tun";
            let data = attribute(info, libc::IFLA_INFO_DATA).filter(|_| is_tun)?;
            raw::number(attribute(data, IFLA_TUN_NUM_QUEUES)?)
        };
        let (request, mut count) = ([&[0; LINK_HEADER][..], &name].concat(), None);
        match Socket::routing()?.ask(libc::RTM_GETLINK, &request, |link| count = count_in(link)) {
            Err(error) if error.raw_os_error() != Some(libc::ENODEV) => Err(error),
            _ => Ok(count),
        }
    }

    /// Why the device `name` could not be opened, with the remedy.
    pub(crate) fn explain(name: &str, error: io::Error) -> anyhow::Error {
        match error.kind() {
            io::ErrorKind::NotFound => {
                anyhow!("there is no /dev/net/tun; load the module with `modprobe tun`")
            }
            io::ErrorKind::InvalidInput => {
                anyhow!("an interface of another kind is called {name}; rename it")
            }
            _ => anyhow!(error).context("cannot make the TUN device"),
        }
    }

    /// Lets the device outlive the daemon.
    pub fn persist(&self) -> io::Result<()> {
        ioctl::persist_tun(&self.0)
    }

    /// The device's own sysctls, by their paths, with the values that they need.
    pub fn sysctls() -> [(String, &'static str); 7] {
        const SETTINGS: [(&str, &str, &str); 7] = [
            ("ipv4", "forwarding", "1"),
            ("ipv6", "disable_ipv6", "0"),
            ("ipv6", "forwarding", "1"),
            // Translated packets may come from the host's own address.
            ("ipv4", "accept_local", "1"),
            // Loose, which also overrides a strict setting for all interfaces.
            ("ipv4", "rp_filter", "2"),
            // The device has no carrier while there is no daemon.
            ("ipv4", "ignore_routes_with_linkdown", "0"),
            ("ipv6", "ignore_routes_with_linkdown", "0"),
        ];
        SETTINGS
            .map(|(family, key, value)| (format!("net/{family}/conf/{}/{key}", Self::NAME), value))
    }

    /// Changes the device's own settings, and none of the host's.
    pub fn set_sysctls() -> io::Result<()> {
        Self::sysctls().into_iter().try_for_each(|(name, value)| {
            sysctl::ensure(&name, value)
                .map_err(|error| io::Error::new(error.kind(), format!("{name}: {error}")))
        })
    }

    /// Brings the device up.
    pub async fn bring_up(netlink: &Netlink, index: u32) -> Result<(), NetlinkError> {
        // The kernel would give a qdisc to each of the 256 queues that the device could have, which
        // takes 25 MB. If this fails, that is all that is lost.
        let _ = traffic_control::set_noqueue(index);
        Self::set_up(netlink, index, QUEUE_LENGTH).await?;
        let mut address = AddressMessageBuilder::<Ipv4Addr>::new()
            .index(index)
            .address(Self::ADDRESS, 32)
            .build();
        address.header.scope = AddressScope::Host;
        netlink.change(Message::NewAddress(address), NLM_F_CREATE | NLM_F_REPLACE).await
    }

    /// Brings a device up without an address, and with room for `queue` packets.
    pub(crate) async fn set_up(
        netlink: &Netlink,
        index: u32,
        queue: u32,
    ) -> Result<(), NetlinkError> {
        let link = LinkUnspec::new_with_index(index)
            .mtu(Self::MTU as u32)
            .append_extra_attribute(LinkAttribute::TxQueueLen(queue))
            .up()
            .build();
        netlink.change(Message::SetLink(link), 0).await
    }

    /// Deletes the device, and with it its routes and programs.
    pub async fn delete(netlink: &Netlink, index: u32) -> Result<(), NetlinkError> {
        netlink.change(Message::DelLink(LinkUnspec::new_with_index(index).build()), 0).await
    }

    /// Reads the next packet that the TC tier has passed.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        (&self.0).read(buffer)
    }

    /// Hands the kernel a packet to route.
    pub fn send(&self, packet: &[u8]) -> io::Result<()> {
        (&self.0).write(packet).map(drop)
    }
}

impl AsFd for Tun {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
