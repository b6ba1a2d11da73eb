//! The `nat64` command.

fn main() -> std::process::ExitCode {
    #[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
    {
        static_glibc::resolve_without_modules();
        static_glibc::seed_random_numbers();
    }
    nat64::cli::main()
}

/// What a binary needs that has glibc linked in.
#[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
mod static_glibc {
    use std::ffi::{c_char, c_int};

    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
    }

    /// Has host names looked up only in `/etc/hosts` and DNS, which are built in. glibc would otherwise
    /// load the modules that `nsswitch.conf` names, and crash on those of another version.
    pub fn resolve_without_modules() {
        // SAFETY: both arguments are C strings, and no other thread runs yet.
        unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
    }

    /// Here the `getrandom` crate polls `/dev/random`, which can take minutes after a quiet machine has
    /// booted. The system call makes the kernel gather the entropy at once.
    pub fn seed_random_numbers() {
        let mut byte = 0_u8;
        // SAFETY: the buffer has the length that is given.
        unsafe { libc::getrandom((&raw mut byte).cast(), 1, 0) };
    }
}
