//! Whether there are routing rules besides the kernel's own.

use std::io;

use crate::kernel::raw::{Socket, attribute};

/// The length of `struct fib_rule_hdr`.
const HEADER_LENGTH: usize = 12;
const FRA_PROTOCOL: u16 = 21;

/// Whether somebody has added a rule for IPv4 or IPv6.
pub fn are_present() -> io::Result<bool> {
    let mut found = false;
    let listed = Socket::routing()?.dump(libc::RTM_GETRULE, &[0; HEADER_LENGTH], |rule| {
        let Some((header, attributes)) = rule.split_first_chunk::<HEADER_LENGTH>() else { return };
        found |= matches!(header[0].into(), libc::AF_INET | libc::AF_INET6)
            && attribute(attributes, FRA_PROTOCOL) != Some(&[libc::RTPROT_KERNEL]);
    });
    match listed {
        // This kernel has no policy routing.
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(false),
        listed => listed.map(|()| found),
    }
}
