//! Settings under `/proc/sys`, which are those of the calling thread's network namespace.

use std::path::PathBuf;
use std::{env, fs, io};

use crate::text::shell_word;

/// Reads a setting such as `net/ipv4/ip_forward`.
pub fn read(name: &str) -> io::Result<String> {
    fs::read_to_string(format!("/proc/sys/{name}")).map(|text| text.trim().to_owned())
}

/// Whether a numeric setting is there and not 0.
pub fn is_on(name: &str) -> bool {
    read(name).is_ok_and(|value| value != "0")
}

/// Whether the host forwards IPv6.
pub(crate) fn forwards_ipv6() -> bool {
    is_on("net/ipv6/conf/all/forwarding")
}

/// Whether the host forwards the IPv4 packets that arrive on an interface, or no longer has it.
pub(crate) fn forwards_ipv4_from(interface: &str) -> bool {
    !read(&format!("net/ipv4/conf/{interface}/forwarding")).is_ok_and(|value| value == "0")
}

/// Changes a setting unless it has that value, so that a read-only `/proc/sys` may still do.
pub fn ensure(name: &str, value: &str) -> io::Result<()> {
    if read(name)? == value {
        return Ok(());
    }
    // A container's own is read-only, and its runtime lets nothing be mounted over that.
    let folder = env::var_os("NAT64_SYSCTL_DIR").map_or("/proc/sys".into(), PathBuf::from);
    fs::write(folder.join(name), value).map_err(|error| match error.kind() {
        io::ErrorKind::ReadOnlyFilesystem => io::Error::new(
            error.kind(),
            format!(
                "{} is read-only; in a container, mount the host's /proc/sys/net at \
                 /host/proc/sys/net and set NAT64_SYSCTL_DIR=/host/proc/sys",
                folder.display()
            ),
        ),
        _ => error,
    })
}

/// The argument of `sysctl -w` for a setting. It keeps its slashes if an interface's name has a dot.
pub fn assignment(name: &str, value: &str) -> String {
    let name = if name.contains('.') { name.into() } else { name.replace('/', ".") };
    shell_word(&format!("{name}={value}"))
}

/// Whether an interface has strict reverse-path filtering. The higher of two settings holds.
pub(crate) fn has_strict_reverse_path(name: &str) -> bool {
    let setting = |name| read(&format!("net/ipv4/conf/{name}/rp_filter")).ok();
    setting(name).is_some_and(|own| Some(own).max(setting("all")).as_deref() == Some("1"))
}

/// The first and last port that the host takes for its own connections.
pub fn ephemeral_ports() -> Option<(u16, u16)> {
    let text = read("net/ipv4/ip_local_port_range").ok()?;
    let (first, last) = text.split_once(char::is_whitespace)?;
    Some((first.parse().ok()?, last.trim().parse().ok()?))
}
