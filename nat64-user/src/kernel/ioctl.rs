//! The few requests about interfaces that have no netlink form on Linux 6.1.

use std::ffi::c_char;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

const ETHTOOL_GDRVINFO: u32 = 3;
const ETHTOOL_GFLAGS: u32 = 0x25;
const ETH_FLAG_LRO: u32 = 1 << 15;
const ETHTOOL_GGRO: u32 = 0x2b;

/// Joins `/dev/net/tun` to the TUN device `name`, which is made if need be.
pub fn join_tun(file: &File, name: &str) -> io::Result<()> {
    let mut request = interface_request(name);
    request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
    // SAFETY: this request takes an `ifreq`, which outlives the call.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })
}

/// Lets the TUN device that `file` is joined to outlive it.
pub fn persist_tun(file: &File) -> io::Result<()> {
    // SAFETY: this request takes a number.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETPERSIST, 1 as libc::c_ulong) })
}

/// Whether an interface has generic receive offload on.
pub fn has_gro(name: &str) -> io::Result<bool> {
    ethtool::<2>(name, ETHTOOL_GGRO).map(|[_, on]| on != 0)
}

/// Whether an interface has large receive offload on.
pub fn has_lro(name: &str) -> io::Result<bool> {
    ethtool::<2>(name, ETHTOOL_GFLAGS).map(|[_, flags]| flags & ETH_FLAG_LRO != 0)
}

/// The name of the interface with this index, for a thread that has no netlink at hand.
pub fn interface_name(index: u32) -> Option<String> {
    net::netdevice::index_to_name(any_socket().ok()?, index).ok()
}

fn any_socket() -> io::Result<OwnedFd> {
    Ok(net::socket_with(AddressFamily::INET, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?)
}

/// The name of an interface's driver.
pub fn driver(name: &str) -> io::Result<String> {
    // `struct ethtool_drvinfo`: the command, then the driver's name in 32 bytes.
    let answer = ethtool::<49>(name, ETHTOOL_GDRVINFO)?;
    let bytes = answer[1..9].iter().flat_map(|word| word.to_ne_bytes());
    Ok(bytes.take_while(|&byte| byte != 0).map(char::from).collect())
}

/// An ethtool request, in this thread's namespace, whose answer is at most `N` words.
fn ethtool<const N: usize>(name: &str, command: u32) -> io::Result<[u32; N]> {
    let socket = any_socket()?;
    let mut data = [0; N];
    data[0] = command;
    let mut request = interface_request(name);
    request.ifr_ifru.ifru_data = data.as_mut_ptr().cast();
    // SAFETY: `request` and the `data` that it points to outlive the call.
    checked(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) })?;
    Ok(data)
}

/// An `ifreq` with only the interface's name filled in.
fn interface_request(name: &str) -> libc::ifreq {
    // SAFETY: all zeros are a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    let room = request.ifr_name.iter_mut().take(libc::IFNAMSIZ - 1);
    room.zip(name.bytes()).for_each(|(to, from)| *to = from as c_char);
    request
}

fn checked(result: libc::c_int) -> io::Result<()> {
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
