//! Waits for the kernel programs that are running to finish.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

const BPF_MAP_CREATE: libc::c_int = 0;
const BPF_MAP_UPDATE_ELEM: libc::c_int = 2;
const BPF_MAP_TYPE_ARRAY: u32 = 2;
const BPF_MAP_TYPE_ARRAY_OF_MAPS: u32 = 12;

/// A map of maps that no program uses. An update of such a map returns only after an RCU grace
/// period, which is the one way to wait for one that works on every kernel configuration.
pub struct Grace {
    outer: OwnedFd,
    inner: OwnedFd,
}

impl Grace {
    /// Makes the maps.
    pub fn new() -> io::Result<Self> {
        let inner = create(BPF_MAP_TYPE_ARRAY, 0)?;
        Ok(Self { outer: create(BPF_MAP_TYPE_ARRAY_OF_MAPS, inner.as_raw_fd())?, inner })
    }

    /// Returns once every program that was running at the call has finished.
    pub fn wait(&self) -> io::Result<()> {
        let (key, value): (u32, RawFd) = (0, self.inner.as_raw_fd());
        let mut attributes: [u64; 4] =
            [self.outer.as_raw_fd() as u64, &raw const key as u64, &raw const value as u64, 0];
        // SAFETY: the map, key, value and flags of an update; both pointers outlive the call.
        unsafe { bpf(BPF_MAP_UPDATE_ELEM, &mut attributes) }.map(drop)
    }
}

fn create(kind: u32, inner: RawFd) -> io::Result<OwnedFd> {
    // The type, the sizes of a key and a value, the number of entries, flags and the inner map.
    let mut attributes: [u32; 6] = [kind, 4, 4, 1, 0, inner as u32];
    // SAFETY: the attributes hold no pointers, and the result is a new descriptor.
    unsafe {
        bpf(BPF_MAP_CREATE, &mut attributes).map(|descriptor| OwnedFd::from_raw_fd(descriptor))
    }
}

/// # Safety
/// `attributes` is the start of the `bpf_attr` that `command` expects.
pub(super) unsafe fn bpf<T>(command: libc::c_int, attributes: &mut T) -> io::Result<RawFd> {
    // SAFETY: the caller's promise.
    match unsafe { libc::syscall(libc::SYS_bpf, command, attributes as *mut T, size_of::<T>()) } {
        -1 => Err(io::Error::last_os_error()),
        result => Ok(result as RawFd),
    }
}
