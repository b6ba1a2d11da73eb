//! A thread that reads one queue of the TUN device.

use std::io;
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use nat64_common::counters::Counters;
use nat64_common::reason::Reason;
use nat64_common::share::Queue;
use nat64_common::source::Egress;
use nat64_common::wire::Direction;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::round::Round;
use super::translator::Router;
use super::{Limits, Output, Translator};
use crate::kernel::raw::Socket;
use crate::kernel::route_lookup::Arrival;
use crate::kernel::{Tun, clock};
use crate::state::Tables;
use crate::sync::lock;
use crate::trace::Tracer;

/// How many packets are read between looks at the timers.
const BATCH: u32 = 64;
/// The longest wait for a packet.
const IDLE: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

/// The daemon's tier at work.
#[allow(missing_docs)]
pub struct Worker {
    pub tun: Arc<Tun>,
    pub tables: Arc<Tables>,
    pub counters: Arc<Mutex<Counters>>,
    pub limits: Arc<Mutex<Limits>>,
    pub tracer: Arc<Tracer>,
}

impl Worker {
    /// Translates what comes by a device's only queue, until `stop` is set or the device is gone.
    pub fn run(self, stop: &AtomicBool) -> io::Result<()> {
        let translator = Translator::new(*lock(&self.limits));
        self.run_queue(Queue::ONLY, translator, stop)
    }

    /// The same for one of many queues.
    pub(crate) fn run_queue(
        self,
        queue: Queue,
        translator: Translator,
        stop: &AtomicBool,
    ) -> io::Result<()> {
        let mut translator = translator.with_router(router()?);
        let mut buffer = vec![0; Tun::MTU + 1024];
        let mut round = Round::default();
        while !stop.load(Ordering::Relaxed) {
            translator.set_limits(*lock(&self.limits));
            let mut output = Output::default();
            let read = self.batch(&mut translator, &mut buffer, &mut output)?;
            lock(&self.counters).merge(&output.counters);
            let shares = &self.tables.header().shares;
            if round.ends(read, read < BATCH, || shares.queued_on(queue)) {
                shares.renew(queue);
            }
            if read < BATCH {
                match poll(&mut [PollFd::new(&*self.tun, PollFlags::IN)], Some(&IDLE)) {
                    Ok(_) | Err(rustix::io::Errno::INTR) => {}
                    Err(error) => return Err(error.into()),
                }
            }
        }
        Ok(())
    }

    /// Handles what is waiting, up to a batch, and tells how much that was.
    fn batch(
        &self,
        translator: &mut Translator,
        buffer: &mut [u8],
        output: &mut Output,
    ) -> io::Result<u32> {
        let (view, time) = (self.tables.view(), clock::uptime());
        translator.expire(&view, time, output);
        self.send(output);
        for read in 0..BATCH {
            let packet = match self.tun.receive(buffer) {
                Ok(length) => buffer.get(..length).unwrap_or_default(),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(read),
                Err(error) => return Err(error),
            };
            translator.translate(&view, packet, time, output);
            let after = output.packets.first().map_or(&[][..], Vec::as_slice);
            self.tracer.note(view.policy(), packet, output.verdict, after);
            self.send(output);
        }
        Ok(BATCH)
    }

    fn send(&self, output: &mut Output) {
        for packet in output.packets.drain(..) {
            if self.tun.send(&packet).is_err() {
                output.counters.dropped(Reason::KernelRefused, 1);
            }
        }
    }
}

/// Asks the kernel. If that fails, the flow's address is mended as its first packet leaves.
fn router() -> io::Result<Router> {
    let mut socket = Socket::routing()?;
    Ok(Box::new(move |ifindex, tuple, source| {
        let arrival = Arrival {
            ifindex,
            protocol: tuple.protocol.number(Direction::Inbound),
            source: (Ipv4Addr::from(source), tuple.client_port.get()).into(),
            destination: (Ipv4Addr::from(tuple.remote), tuple.remote_port.get()).into(),
        };
        arrival.next_hop(&mut socket).map_or(Egress::UNKNOWN, |hop| {
            hop.and_then(|hop| hop.interfaces.first().copied()).map_or(Egress::HOST, Egress)
        })
    }))
}
