//! Gives back the memory that only a daemon's start needs.

use std::ffi::{c_int, c_void};
use std::{ptr, slice};

/// Loading the programs takes megabytes, which glibc would keep for the daemon's whole life. So do
/// the pages of the binary that hold the programs and the code of the start.
pub fn release_after_start() {
    // SAFETY: the call has no preconditions.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
    // SAFETY: the callback has the signature that the C library expects, and ignores its data.
    unsafe { libc::dl_iterate_phdr(Some(unmap_read_only_pages), ptr::null_mut()) };
}

/// Handles the first loaded object, which is the binary. Pages that are used again come back by themselves.
unsafe extern "C" fn unmap_read_only_pages(
    object: *mut libc::dl_phdr_info,
    _size: usize,
    _data: *mut c_void,
) -> c_int {
    // SAFETY: the C library describes a loaded object, with this many program headers.
    let (base, segments) = unsafe {
        let object = &*object;
        (object.dlpi_addr, slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into()))
    };
    // SAFETY: the call has no preconditions.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    for segment in
        segments.iter().filter(|it| it.p_type == libc::PT_LOAD && it.p_flags & libc::PF_W == 0)
    {
        let start = (base + segment.p_vaddr) as usize;
        let (first, end) =
            (start.next_multiple_of(page), (start + segment.p_filesz as usize) / page * page);
        // SAFETY: these whole pages are never written, so the file still has what they hold.
        unsafe {
            libc::madvise(first as *mut c_void, end.saturating_sub(first), libc::MADV_DONTNEED)
        };
    }
    1
}
