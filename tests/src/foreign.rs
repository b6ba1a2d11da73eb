//! Other people's BPF programs.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use crate::Host;

const PROG_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;
const BPF_F_BEFORE: u64 = 8;

/// Whether this kernel has TCX, which came with Linux 6.6.
pub fn has_tcx() -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").expect("Linux");
    let numbers: Vec<u32> = release.split('.').take(2).flat_map(str::parse).collect();
    numbers >= vec![6, 6]
}

/// Where a program that gives every packet the same verdict runs.
#[derive(Clone, Copy)]
pub enum Foreign {
    /// In XDP.
    Xdp,
    /// On TCX ingress, ahead of the others.
    Tcx,
}

impl Foreign {
    /// Attaches the program for as long as the result is kept.
    #[track_caller]
    pub fn attach(self, host: &Host, interface: &str, verdict: u32) -> OwnedFd {
        let (program_type, hook, flags) = match self {
            Self::Xdp => (6, 37, 0),
            Self::Tcx => (3, 46, BPF_F_BEFORE),
        };
        // r0 = verdict; exit
        let code: [u64; 2] = [u64::from(verdict) << 32 | 0xb7, 0x95];
        let bpf = |command: i32, attributes: [u64; 3]| {
            // SAFETY: both commands give a new descriptor, and what they point to outlives them.
            unsafe {
                let result = libc::syscall(libc::SYS_bpf, command, &raw const attributes, 24);
                assert!(result >= 0, "bpf({command}): {}", io::Error::last_os_error());
                OwnedFd::from_raw_fd(result as i32)
            }
        };
        let index = host.run(&format!("cat /sys/class/net/{interface}/ifindex"));
        let index: u64 = index.trim().parse().expect("an index is a number");
        let program =
            bpf(PROG_LOAD, [2 << 32 | program_type, code.as_ptr() as u64, c"MIT".as_ptr() as u64]);
        host.enter(|| {
            bpf(LINK_CREATE, [index << 32 | program.as_raw_fd() as u64, flags << 32 | hook, 0])
        })
    }
}
