//! TCX, by which Linux 6.6 and later run programs on a TC hook before its filters, with no qdisc.
//!
//! Programs are attached without a BPF link, so they outlive the daemon.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use super::grace::bpf;
use super::traffic_control::Hook;

const BPF_PROG_ATTACH: libc::c_int = 8;
const BPF_PROG_DETACH: libc::c_int = 9;
const BPF_PROG_QUERY: libc::c_int = 16;
const BPF_TCX_INGRESS: u32 = 46;
const BPF_TCX_EGRESS: u32 = 47;
const BPF_F_BEFORE: u32 = 8;
const BPF_F_AFTER: u32 = 16;
const BPF_F_ID: u32 = 32;
/// The most programs that the kernel allows on a hook.
const MAX_PROGRAMS: usize = 64;

/// The part of `bpf_attr` for attaching and detaching.
#[derive(Default)]
#[repr(C)]
struct Change {
    ifindex: u32,
    program: u32,
    hook: u32,
    flags: u32,
    replaced: u32,
    relative: u32,
    revision: u64,
}

/// The part of `bpf_attr` for a query.
#[derive(Default)]
#[repr(C)]
struct Query {
    ifindex: u32,
    hook: u32,
    flags: [u32; 2],
    programs: u64,
    count: [u32; 2],
    further_lists: [u64; 3],
    revision: u64,
}

fn attach_type(hook: Hook) -> u32 {
    if hook == Hook::Ingress { BPF_TCX_INGRESS } else { BPF_TCX_EGRESS }
}

/// The numbers of the programs on a hook, in the order in which they run; `None` without TCX.
pub fn programs(ifindex: u32, hook: Hook) -> io::Result<Option<Vec<u32>>> {
    match query(ifindex, hook) {
        Ok((programs, _)) => Ok(Some(programs)),
        Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::E2BIG)) => Ok(None),
        Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(Some(Vec::new())),
        Err(error) => Err(error),
    }
}

fn query(ifindex: u32, hook: Hook) -> io::Result<(Vec<u32>, u64)> {
    let mut programs = vec![0; MAX_PROGRAMS];
    let mut query = Query {
        ifindex,
        hook: attach_type(hook),
        programs: programs.as_mut_ptr() as u64,
        count: [MAX_PROGRAMS as u32, 0],
        ..Query::default()
    };
    // SAFETY: the list has room for the count that is given, and outlives the call.
    unsafe { bpf(BPF_PROG_QUERY, &mut query) }?;
    programs.truncate(query.count[0] as usize);
    Ok((programs, query.revision))
}

/// Attaches a program ahead of all others.
pub fn attach_first(ifindex: u32, hook: Hook, program: BorrowedFd<'_>) -> io::Result<()> {
    let (program, hook) = (program.as_raw_fd() as u32, attach_type(hook));
    let mut change = Change { ifindex, program, hook, flags: BPF_F_BEFORE, ..Change::default() };
    // SAFETY: the attributes hold no pointers.
    unsafe { bpf(BPF_PROG_ATTACH, &mut change) }.map(drop)
}

/// Detaches the program with this number, if it is there. It is named by its place, since getting
/// a descriptor for it takes CAP_SYS_ADMIN.
pub fn detach(ifindex: u32, hook: Hook, id: u32) -> io::Result<()> {
    let (programs, revision) = query(ifindex, hook)?;
    let (flags, relative) = match programs.iter().position(|&program| program == id) {
        None => return Ok(()),
        Some(0) => (BPF_F_BEFORE, 0),
        Some(place) => (BPF_F_AFTER | BPF_F_ID, programs[place - 1]),
    };
    let hook = attach_type(hook);
    let mut change = Change { ifindex, hook, flags, relative, revision, ..Change::default() };
    // SAFETY: the attributes hold no pointers.
    unsafe { bpf(BPF_PROG_DETACH, &mut change) }.map(drop)
}
