//! Which thread goes first on a core that several share.

use std::time::Duration;

/// Gives this thread a time slice, where the kernel and the sandbox allow it. From Linux 6.12 on, a
/// thread that wakes need not wait for the end of a slice that is longer than its own.
pub fn set_slice(slice: Duration) {
    let size = size_of::<libc::sched_attr>();
    // SAFETY: the structure is plain numbers, and the kernel reads or writes at most `size` bytes of
    // it while it lives.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        if libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) == 0
            && attributes.sched_policy == libc::SCHED_OTHER.cast_unsigned()
        {
            attributes.sched_runtime = slice.as_nanos() as u64;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
        }
    }
}
