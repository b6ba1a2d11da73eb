//! The server's threads. Some read queries and give the cached answers. The others do all that a
//! miss takes, so that no response, however costly to validate, holds up a cached answer.

use std::io;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{self, Handle, Runtime};

use crate::kernel::privileges::{self, Capabilities};
use crate::kernel::scheduler;

/// The most threads of each kind.
const MAX_THREADS: usize = 16;
/// On a core that they share, a serving thread that wakes should go first. Since Linux 6.12 it does
/// if its time slice is the shorter; before 6.6 it does because it has slept. The other thread's
/// niceness makes both more certain.
const SERVING_SLICE: Duration = Duration::from_micros(100);
const RESOLVING_NICENESS: i32 = 5;
/// How many tasks run between two looks at the sockets. Each look also ends a
/// [burst](crate::dns::join_burst), which tokio's default of 61 would cut short.
const TASKS_PER_TURN: u32 = 255;

/// Both kinds. They may be dropped from within a runtime.
pub struct Threads {
    runtimes: Vec<Runtime>,
    pub serving: Handle,
    pub resolving: Handle,
}

impl Threads {
    pub fn start() -> io::Result<Self> {
        // Each question in flight has a socket. Without more, those beyond about 1,000 just fail.
        let most = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
        let serving = runtime("nat64-dns", || scheduler::set_slice(SERVING_SLICE))?;
        let mut threads = Self {
            serving: serving.handle().clone(),
            resolving: serving.handle().clone(),
            runtimes: vec![serving],
        };
        let resolving = runtime("nat64-dns-miss", || {
            let _ = rustix::process::nice(RESOLVING_NICENESS);
        })?;
        threads.resolving = resolving.handle().clone();
        threads.runtimes.push(resolving);
        Ok(threads)
    }
}

/// How many threads of each kind there are.
pub fn count() -> usize {
    std::thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_THREADS))
}

fn runtime(name: &str, prepare: fn()) -> io::Result<Runtime> {
    runtime::Builder::new_multi_thread()
        .worker_threads(count())
        // Only looking up an upstream's name blocks.
        .max_blocking_threads(4)
        .thread_name(name)
        .on_thread_start(move || {
            // The main thread has done the same with a longer list, so this does not fail.
            drop(privileges::keep_only(Capabilities::empty()));
            prepare();
        })
        .event_interval(TASKS_PER_TURN)
        .enable_all()
        .build()
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.runtimes.drain(..).for_each(Runtime::shutdown_background);
    }
}
