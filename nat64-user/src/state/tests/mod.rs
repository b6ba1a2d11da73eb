//! The tables on a virtual clock.

mod blocks;
mod deterministic;
mod entries;
mod expiry;
mod filtering;
mod limits;
mod listing;
mod mapping;
mod model;
mod outdated;
mod saved;
mod stress;

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nat64_common::policy::{Block, Policy, PrefixSlot, Role};
use nat64_common::reason::Reason;
use nat64_common::state::{self, Memory, Packet, Search, Table, slab};
use nat64_common::tcp::Flags;
use nat64_common::time::Tick;
use nat64_common::tuple::Tuple;
use nat64_common::wire::Direction::{self, Inbound, Outbound};
use nat64_common::wire::Protocol::{self, Icmp, Tcp, Udp};
use nat64_common::wire::{Addr4, Be16};
use zerocopy::FromZeros;

use super::{Entry, Filter, Restored, SessionRow, Sweep, Sweeper, Tables};
use crate::config::{Config, build_pool};
use crate::gateway::Plan;
use crate::kernel::Arrays;

const SYN: u8 = Flags::SYN.0;
const ACK: u8 = Flags::ACK.0;
const FIN: u8 = Flags::FIN.0;
const RST: u8 = Flags::RST.0;

/// The last part of a host's address, and a port.
type End = (u8, u16);

const ALICE: End = (1, 4000);
const BOB: End = (2, 4000);
const SERVER: End = (1, 80);
const STRANGER: End = (2, 80);
const POOL: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);

/// The clock starts well after boot.
fn second(seconds: u64) -> Tick {
    Tick::from_nanos((1000 + seconds) * 1_000_000_000)
}

/// What a client's packet tells.
fn flow(protocol: Protocol, client: End, remote: End) -> Tuple {
    Tuple {
        client: Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, client.0.into()).into(),
        client_port: Be16::new(client.1),
        protocol,
        ..with_remote(Tuple::default(), remote)
    }
}

fn with_remote(tuple: Tuple, (host, port): End) -> Tuple {
    Tuple {
        remote: Ipv4Addr::new(198, 51, 100, host).into(),
        remote_port: Be16::new(port),
        ..tuple
    }
}

fn mapped(tuple: Tuple) -> (Addr4, u16) {
    (tuple.pool, tuple.pool_port.get())
}

/// A binding to a port of [`POOL`].
fn binding(protocol: Protocol, client: End, port: u16) -> Tuple {
    let Tuple { client, client_port, .. } = flow(protocol, client, SERVER);
    let (pool, pool_port) = (POOL.into(), Be16::new(port));
    Tuple { client, client_port, pool, pool_port, protocol, ..Tuple::default() }
}

struct Nat {
    tables: Arc<Tables>,
    sweeper: Mutex<Sweeper>,
}

impl Nat {
    /// Tables for these ports of [`POOL`], with further settings.
    fn new(ports: &str, settings: &str) -> Self {
        Self::with(&format!("[[pool]]\naddresses = '{POOL}'\nports = '{ports}'\n{settings}"))
    }

    fn with(settings: &str) -> Self {
        Self::after(&[], "", settings)
    }

    /// Tables that follow the `earlier` pool, with further `keys` in `[gateway]`.
    fn after(earlier: &[Block], keys: &str, settings: &str) -> Self {
        let start = format!(
            "[gateway]\ninside = 'lan0'\noutside = 'wan0'\n{keys}\n\
             [[prefix]]\nprefix = '2001:db8:64::/96'\n"
        );
        let mut config = Config::parse(&format!("{start}{settings}")).unwrap();
        config.sessions.max = config.sessions.max.min(10_000);
        let blocks = build_pool(&config.pools, &[]).unwrap().blocks().to_vec();
        let mut plan = Plan { blocks, ..Plan::default() };
        plan.keep_draining(earlier, &[]);
        let policy = plan.policy(&config, &Policy::new_zeroed());
        let arrays = Arrays::in_process(&Plan::geometry(&config)).unwrap();
        let tables = Arc::new(Tables::new(arrays, None));
        tables.publish(&policy.unwrap()).unwrap();
        Self { sweeper: Mutex::new(Sweeper::new(tables.clone())), tables }
    }

    /// Tracks a packet, which tells only its own side of `tuple`, and gives both sides.
    fn track(&self, way: Direction, tuple: Tuple, flags: u8, at: u64) -> Result<Tuple, Reason> {
        let Tuple { client, client_port, pool, pool_port, .. } = Tuple::default();
        let (tuple, role) = match way {
            Outbound => (Tuple { pool, pool_port, ..tuple }, Role::INSIDE),
            Inbound => (Tuple { client, client_port, ..tuple }, Role::OUTSIDE),
        };
        let mut packet =
            Packet { tuple, now: second(at), prefix: PrefixSlot(0), flags: Flags(flags), role };
        let view = self.tables.view();
        if state::resume(&view, view.policy(), &mut packet, way).is_none() {
            state::open(&view, view.policy(), &mut packet, way, Search::Thorough)?;
        }
        Ok(packet.tuple)
    }

    fn send(&self, client: End, remote: End, at: u64) -> Result<Tuple, Reason> {
        self.track(Outbound, flow(Udp, client, remote), 0, at)
    }

    fn receive(&self, to: Tuple, from: End, at: u64) -> Result<Tuple, Reason> {
        self.track(Inbound, with_remote(to, from), 0, at)
    }

    /// Opens a connection at second 0 and sends these segments on it.
    fn connect(&self, segments: &[(Direction, u8)]) -> Tuple {
        let session = self.track(Outbound, flow(Tcp, ALICE, SERVER), SYN, 0).unwrap();
        for &(way, flags) in segments {
            assert_eq!(self.track(way, session, flags, 0), Ok(session));
        }
        session
    }

    fn pin(&self, tuple: Tuple, until: Tick) -> Result<(), Reason> {
        let view = self.tables.view();
        state::pin(&view, view.policy(), &tuple, until)
    }

    fn sweep(&self, at: u64) -> Sweep {
        self.sweeper.lock().unwrap().sweep(second(at)).unwrap()
    }

    /// A new record survives one sweep, so it takes two to free all that is unused.
    fn settle(&self, at: u64) {
        self.sweep(at);
        self.sweep(at);
    }

    fn sessions(&self, filter: &Filter, at: u64) -> Vec<SessionRow> {
        let mut rows = Vec::new();
        let keep = |row| {
            rows.push(row);
            Ok::<_, ()>(())
        };
        self.tables.list_sessions(filter, second(at), keep).unwrap();
        rows
    }

    fn states(&self, at: u64) -> Vec<String> {
        self.sessions(&Filter::default(), at).into_iter().map(|row| row.state).collect()
    }

    /// How many sessions, bindings, subscribers and permits there are.
    fn used(&self) -> [u32; 4] {
        [Table::Sessions, Table::Bindings, Table::Subscribers, Table::Permits]
            .map(|table| slab::used(&self.tables.view(), table))
    }

    /// How many port blocks are taken.
    fn blocks(&self) -> u32 {
        slab::used(&self.tables.view(), Table::PortBlocks)
    }

    fn export(&self, at: u64) -> Vec<Entry> {
        let mut entries = Vec::new();
        let keep = |entry| {
            entries.push(entry);
            Ok::<_, ()>(())
        };
        self.tables.export(second(at), keep).unwrap();
        entries
    }

    fn import(&self, entries: &[Entry], at: u64) -> Restored {
        let mut restored = Restored::default();
        for entry in entries {
            self.tables.import(entry, Duration::ZERO, second(at), &mut restored);
        }
        restored
    }

    /// Once all has expired, no record, count or link is left.
    #[track_caller]
    fn assert_drains(&self) {
        self.settle(1_000_000_000);
        assert_eq!((self.used(), self.blocks()), ([0; 4], 0));
        let (view, header) = (self.tables.view(), self.tables.header());
        assert_eq!(header.inbound_sessions().get(), 0);
        let buckets = header.geometry.buckets.iter();
        let mut words = buckets.flat_map(|span| span.start..span.start + span.length);
        assert!(words.all(|number| view.word(number).unwrap().get() == 0));
    }
}
