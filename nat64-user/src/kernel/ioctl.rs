//! The few requests about interfaces that have no netlink form on Linux 6.1.

use std::collections::BTreeSet;
use std::ffi::c_char;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};
use zerocopy::IntoBytes;

use super::raw;

const ETHTOOL_GDRVINFO: u32 = 3;
const ETHTOOL_GFLAGS: u32 = 0x25;
const ETH_FLAG_LRO: u32 = 1 << 15;
const ETHTOOL_GGRO: u32 = 0x2b;
const ETHTOOL_GSTRINGS: u32 = 0x1b;
const ETHTOOL_GSSET_INFO: u32 = 0x37;
const ETHTOOL_GFEATURES: u32 = 0x3a;
const ETHTOOL_GCHANNELS: u32 = 0x3c;
const ETH_SS_FEATURES: u32 = 4;
/// The words of a feature's name.
const NAME_WORDS: usize = 8;

/// The names of offloads, as `ethtool -k` would print them without its abbreviations.
pub type Features = BTreeSet<String>;

/// Joins `/dev/net/tun` to the TUN device `name`, which is made with one queue if need be.
pub fn join_tun(file: &File, name: &str) -> io::Result<()> {
    join_tun_with(file, name, 0)
}

/// The same for a device with many queues, of which `file` becomes the last.
pub(super) fn add_tun_queue(file: &File, name: &str) -> io::Result<()> {
    join_tun_with(file, name, libc::IFF_MULTI_QUEUE)
}

fn join_tun_with(file: &File, name: &str, flags: libc::c_int) -> io::Result<()> {
    let mut request = interface_request(name);
    request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI | flags) as libc::c_short;
    // SAFETY: this request takes an `ifreq`, which outlives the call.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })
}

/// Lets the TUN device that `file` is joined to outlive it.
pub fn persist_tun(file: &File) -> io::Result<()> {
    // SAFETY: this request takes a number.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETPERSIST, 1 as libc::c_ulong) })
}

/// Lets `program` pick the queue of each packet on the TUN device that `file` is joined to.
pub(super) fn steer_tun(file: &File, program: BorrowedFd<'_>) -> io::Result<()> {
    let program = program.as_raw_fd();
    // SAFETY: this request reads a descriptor's number, which outlives the call.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETSTEERINGEBPF, &raw const program) })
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
    Ok(raw::text(answer[1..9].as_bytes()))
}

/// How many combined channels an interface has.
pub fn channels(name: &str) -> io::Result<u32> {
    ethtool::<9>(name, ETHTOOL_GCHANNELS).map(|[.., combined]| combined)
}

/// The offloads that are on for an interface.
pub fn features(name: &str) -> io::Result<Features> {
    let mut sets = [ETHTOOL_GSSET_INFO, 0, 0, 0, 0];
    sets[2..4].as_mut_bytes().copy_from_slice(&(1_u64 << ETH_SS_FEATURES).to_ne_bytes());
    // SAFETY: one set is asked about, and there is room for its count.
    unsafe { ethtool_into(name, &mut sets) }?;
    let count = sets[4] as usize;

    let mut names = vec![ETHTOOL_GSTRINGS, ETH_SS_FEATURES, count as u32];
    names.resize(3 + count * NAME_WORDS, 0);
    // For each 32 features: which can be changed, are wanted, are on, and never change.
    let mut states = vec![ETHTOOL_GFEATURES, count.div_ceil(32) as u32];
    states.resize(2 + 4 * count.div_ceil(32), 0);
    // SAFETY: both have room for `count` features, which is a constant of the kernel.
    unsafe { ethtool_into(name, &mut names).and(ethtool_into(name, &mut states)) }?;

    let is_on = |bit: usize| states[2 + 4 * (bit / 32) + 2] >> (bit % 32) & 1 != 0;
    let names = names[3..].chunks(NAME_WORDS).enumerate().filter(|&(bit, _)| is_on(bit));
    Ok(names.map(|(_, name)| raw::text(name.as_bytes())).collect())
}

/// An ethtool request, in this thread's namespace, whose answer is at most `N` words.
fn ethtool<const N: usize>(name: &str, command: u32) -> io::Result<[u32; N]> {
    let mut data = [0; N];
    data[0] = command;
    // SAFETY: each caller gives the size of its command's structure.
    unsafe { ethtool_into(name, &mut data) }.map(|()| data)
}

/// # Safety
/// `data` begins with a request, and has room for its answer.
unsafe fn ethtool_into(name: &str, data: &mut [u32]) -> io::Result<()> {
    let socket = any_socket()?;
    let mut request = interface_request(name);
    request.ifr_ifru.ifru_data = data.as_mut_ptr().cast();
    // SAFETY: `request` and the `data` that it points to outlive the call.
    checked(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) })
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
