//! The PCP server's socket, and its unsolicited announcements.

use std::net::Ipv6Addr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::server::{DROPS, Server};
use crate::announce::link::Link;
use crate::announce::report::Counts;
use crate::announce::service::Situation;
use crate::announce::socket::{Path, Received, Socket};
use crate::announce::{PcpReport, Shared};
use crate::kernel::clock;
use crate::state::Tables;
use crate::sync::lock;
use crate::wire::pcp::{CLIENT_PORT, MAX_LENGTH, ResultCode};
use crate::wire::ra::ALL_NODES;

/// The pause after each announcement, in milliseconds. Each must be at least twice the one before
/// (section 14.1.3).
const PAUSES: [u64; 4] = [300, 900, 2700, 0];
/// From how many of an interface's addresses it is sent. A client heeds only the one that it asks.
const MAX_SOURCES: usize = 4;

/// Serves until it is dropped.
pub struct Service {
    core: Arc<Core>,
    _tasks: JoinSet<()>,
}

struct Core {
    socket: Socket,
    shared: Arc<Shared>,
    server: Mutex<Server>,
    /// The interfaces and addresses from which announcements are sent.
    sources: Mutex<Vec<(u32, Ipv6Addr)>>,
    news: Notify,
}

impl Service {
    /// Starts a new epoch.
    pub fn start(socket: Socket, shared: Arc<Shared>, tables: Arc<Tables>) -> Self {
        let results = (0..=ResultCode::ADDRESS_MISMATCH.0).map(|code| ResultCode(code).name());
        let (responses, drops) = (Counts::of(results), Counts::of(DROPS));
        shared.get().pcp = Some(PcpReport { mappings: 0, responses, drops });
        let server = Mutex::new(Server::new(tables, clock::precise_uptime()));
        let core = Core { socket, shared, server, sources: Mutex::default(), news: Notify::new() };
        let (core, mut tasks) = (Arc::new(core), JoinSet::new());
        tasks.spawn(core.clone().serve());
        tasks.spawn(core.clone().announce());
        Self { core, _tasks: tasks }
    }

    /// Brings the server in line with `situation`.
    pub fn follow(&self, Situation { config, links, drained }: &Situation) {
        let mut server = lock(&self.core.server);
        let news = server.follow(config, *drained, clock::precise_uptime());
        self.core.count(|report| report.mappings = server.mappings());
        let mut sources = lock(&self.core.sources);
        let before = std::mem::replace(&mut *sources, links.iter().flat_map(sources_on).collect());
        // A link that has just come up has missed the earlier announcements.
        if news || sources.iter().any(|source| !before.contains(source)) {
            self.core.news.notify_one();
        }
    }
}

fn sources_on(link: &Link) -> impl Iterator<Item = (u32, Ipv6Addr)> {
    let others = link.addresses.iter().map(|address| address.local.addr());
    [link.link_local].into_iter().chain(others).take(MAX_SOURCES).map(|it| (link.device.index, it))
}

impl Core {
    async fn serve(self: Arc<Self>) {
        // Room for more than is allowed, so that too long a request shows.
        let mut buffer = [0; MAX_LENGTH + 4];
        loop {
            let Received { bytes, path, .. } = self.socket.receive(&mut buffer).await;
            let mut server = lock(&self.server);
            let outcome = match path.local.is_multicast() {
                true => Err("invalid"),
                false => server.respond(
                    bytes,
                    *path.remote.ip(),
                    path.interface,
                    clock::precise_uptime(),
                ),
            };
            let sent = |(result, response): (_, Vec<u8>)| {
                self.socket.send(&response, &path).then_some(result).ok_or("unsent")
            };
            match outcome.and_then(sent) {
                Ok(result) => self.count(|report| report.responses.add(ResultCode::name(result))),
                Err(reason) => self.count(|report| report.drops.add(reason)),
            }
            self.count(|report| report.mappings = server.mappings());
        }
    }

    async fn announce(self: Arc<Self>) {
        loop {
            self.news.notified().await;
            for pause in PAUSES {
                self.announce_once();
                tokio::time::sleep(Duration::from_millis(pause)).await;
            }
        }
    }

    fn announce_once(&self) {
        let message = lock(&self.server).announcement(clock::precise_uptime());
        for &(interface, source) in lock(&self.sources).iter() {
            if !self
                .socket
                .send(&message, &Path::on_link(interface, source, ALL_NODES, CLIENT_PORT))
            {
                self.count(|report| report.drops.add("unsent"));
            }
        }
    }

    fn count(&self, change: impl FnOnce(&mut PcpReport)) {
        if let Some(report) = &mut self.shared.get().pcp {
            change(report);
        }
    }
}
