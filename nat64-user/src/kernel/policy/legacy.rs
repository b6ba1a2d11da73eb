//! Whether `iptables-legacy` has tables. The kernel announces neither them nor their changes.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;

use super::Reach;

/// The lists of the tables in use, with what such tables can see. Asking for a table by name
/// would make it.
const LISTS: [(&str, Reach); 2] = [
    ("/proc/thread-self/net/ip_tables_names", Reach::FORWARDED),
    ("/proc/thread-self/net/ip6_tables_names", Reach::ALL),
];

/// The lists. They are kept open, since only root may open them.
#[derive(Default)]
pub struct Tables([Option<File>; 2]);

impl Tables {
    /// What the tables can see, if there are any. A list that cannot be read is taken to name some.
    pub fn reach(&mut self) -> Option<Reach> {
        let mut reach = None;
        for (file, (path, of_tables)) in self.0.iter_mut().zip(LISTS) {
            let opened = file.take().map_or_else(|| File::open(path), Ok);
            let has_tables = match opened {
                Ok(opened) => {
                    // Reading fails once the module is unloaded, and the list is then opened anew.
                    let length = opened.read_at(&mut [0; 1], 0);
                    *file = length.is_ok().then_some(opened);
                    length.is_ok_and(|length| length > 0)
                }
                Err(error) => error.kind() != ErrorKind::NotFound,
            };
            if has_tables {
                reach = Some(of_tables.or(reach.unwrap_or_default()));
            }
        }
        reach
    }
}
