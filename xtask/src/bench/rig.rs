//! A contender between two reflectors, and the loads that circle through it.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nat64_lab::time::scaled;
use nat64_lab::{Gateway, Host, Wire};

use super::Bench;
use super::contender::{Contender, POOL_ADDRESS, Started};
use super::cpu::{self, Cores, Thread};
use super::reflectors::{self, Reflectors};
use super::shared::{self, Settings};
use super::site::Site;
use crate::shell::Run;

/// How long a loop may stand still before it counts as ended.
const STALL: Duration = Duration::from_millis(500);

/// The data in IPv6 packets of 66, 576 and 1,500 bytes, in the simple Internet mix's 7 : 4 : 1.
const IMIX: [usize; 12] = [18, 528, 18, 18, 528, 18, 1452, 18, 528, 18, 18, 528];

/// What circles.
#[derive(Clone, Copy)]
pub struct Load {
    /// One of the orders in [`shared`].
    pub order: u32,
    /// The flows are `first_flow..flows`.
    pub first_flow: u32,
    pub flows: u32,
    pub flows_per_client: u32,
    /// How many datagrams are under way at once.
    pub in_flight: u32,
    /// The bytes after the UDP header. More than fit 1,500 bytes go in fragments.
    pub data: usize,
    pub server_port: u16,
    pub errors: bool,
    pub timed: bool,
}

impl Load {
    /// 200 flows of the smallest packets: 64-byte frames on the IPv4 side.
    pub const SMALL: Self = Self {
        order: shared::SAME,
        first_flow: 0,
        flows: 200,
        flows_per_client: 256,
        in_flight: 200,
        data: 18,
        server_port: 9,
        errors: false,
        timed: false,
    };
}

/// What a stretch of time has seen.
#[derive(Clone, Copy)]
pub struct Sample {
    /// Packets that crossed the gateway and arrived right, in both directions.
    pub packets: u64,
    /// The gateway's processor time.
    pub cpu: Duration,
    /// Its start and its end.
    from: Instant,
    at: Instant,
}

impl Sample {
    pub fn since(self, earlier: Self) -> Self {
        Self {
            packets: self.packets - earlier.packets,
            cpu: self.cpu.saturating_sub(earlier.cpu),
            from: earlier.at,
            at: self.at,
        }
    }

    pub fn packets_per_second(self) -> f64 {
        self.packets as f64 / (self.at - self.from).as_secs_f64()
    }

    pub fn nanos_per_packet(self) -> f64 {
        self.cpu.as_nanos() as f64 / self.packets as f64
    }
}

/// A contender between two reflectors.
pub struct Rig {
    pub reflectors: Reflectors,
    wire: Wire,
    /// The threads that receive on the gateway's two links.
    pub receivers: Vec<Thread>,
    /// All that counts as the gateway's time.
    counted: Vec<Thread>,
    pub started: Started,
}

impl Rig {
    /// With each link's receiving in a thread of its own: the gateway's on one core, the
    /// reflectors' on the other.
    pub fn pinned(bench: &Bench, contender: Contender, config: &str) -> Result<Self> {
        Self::pinned_at(bench, Site::Bare, contender, config)
    }

    /// [`Self::pinned`] on another kind of host.
    pub fn pinned_at(
        bench: &Bench,
        site: Site,
        contender: Contender,
        config: &str,
    ) -> Result<Self> {
        let mut rig = Self::unpinned_at(bench, site, contender, config)?;
        let (cores, lab) = (Cores::pick().context("there are no two cores")?, &rig.started.lab);
        for host in [&lab.client, &lab.server] {
            receive_in_thread(host, site.far_port(), cores.load)?;
        }
        for link in site.ports() {
            rig.receivers.push(receive_in_thread(&lab.gateway, link, cores.gateway)?);
        }
        // The sweeper's work does not grow with the packets, and has measures of its own.
        let daemon =
            rig.started.daemon().into_iter().filter(|thread| {
                ["tayga", "nat64-slow", "nat64-cluster"].contains(&&*thread.name())
            });
        rig.counted = daemon.collect();
        rig.counted.iter().try_for_each(|thread| thread.pin(cores.gateway).and(thread.favour()))?;
        rig.counted.extend(Thread::named(|name| name == format!("ksoftirqd/{}", cores.gateway)));
        rig.counted.extend(&rig.receivers);
        Ok(rig)
    }

    /// With all receiving in interrupts, on whichever core a packet is sent from.
    pub fn unpinned(bench: &Bench, contender: Contender, config: &str) -> Result<Self> {
        Self::unpinned_at(bench, Site::Bare, contender, config)
    }

    fn unpinned_at(bench: &Bench, site: Site, contender: Contender, config: &str) -> Result<Self> {
        let lab = site.lab()?;
        // A veth takes XDP frames only if it has a program or GRO.
        for port in site.ports() {
            lab.gateway.run(&format!("ethtool -K {port} gro on"));
        }
        let mut reflectors = Reflectors::attach(&bench.reflectors, &lab, site.far_port())?;
        match contender {
            Contender::Bare => reflectors.redirect(&lab.gateway, ["to_outside", "to_inside"])?,
            Contender::Minimal => {
                reflectors.redirect(&lab.gateway, ["minimal_out", "minimal_in"])?
            }
            _ => {}
        }
        let (wire, started) = (lab.client_wire(), Started::new(contender, lab, config));
        Ok(Self { reflectors, wire, receivers: Vec::new(), counted: Vec::new(), started })
    }

    /// The running nat64.
    pub fn nat64(&self) -> Result<&Gateway> {
        self.started.nat64.as_ref().context("this rig has no nat64")
    }

    /// Sets the packets of `load` circling.
    fn start(&mut self, load: Load) -> Result<()> {
        let contender = self.started.contender;
        let seeds = load.first_flow..load.flows.min(load.first_flow + load.in_flight);
        let is_mixed = load.order == shared::MIXED;
        let opened = self.reflectors.tallies()?[shared::CLIENT as usize].next_flow as u32;
        self.reflectors.reset(if is_mixed { opened.max(load.flows) } else { seeds.end })?;
        self.reflectors.set(self.settings(load))?;
        for flow in seeds {
            let seed = reflectors::seed(
                flow,
                load.flows_per_client,
                (contender.server(), load.server_port),
                if is_mixed { IMIX[flow as usize % IMIX.len()] } else { load.data },
            );
            match load.data > 1452 {
                true => seed
                    .id(flow + 1)
                    .fragments(1200)
                    .into_iter()
                    .for_each(|fragment| self.wire.send(fragment)),
                false => self.wire.send(seed),
            }
        }
        Ok(())
    }

    /// Ends the loop, and fails if anything has arrived wrong.
    fn stop(&mut self, load: Load) -> Result<()> {
        self.reflectors.set(Settings { order: shared::STOP, ..self.settings(load) })?;
        self.wait_for(u64::MAX, scaled(Duration::from_millis(20)))?;
        let bad: u64 = self.reflectors.tallies()?.iter().map(|tally| tally.bad).sum();
        // With changing payloads, Tayga gets about one UDP checksum in 65,536 wrong.
        let excused = u64::from(self.started.contender == Contender::Tayga && load.timed);
        ensure!(bad <= excused, "{bad} packets came through {} wrong", self.started.contender);
        Ok(())
    }

    /// The tallies and the gateway's time so far.
    fn sample(&self) -> Result<Sample> {
        let packets = self.reflectors.tallies()?.iter().map(|tally| tally.good).sum();
        let at = Instant::now();
        Ok(Sample { packets, cpu: cpu::time(&self.counted), from: at, at })
    }

    /// Lets `load` circle for `time`, after a fifth of that to settle.
    pub fn steady(&mut self, load: Load, time: Duration) -> Result<Sample> {
        self.start(load)?;
        thread::sleep(time / 5);
        let before = self.sample()?;
        thread::sleep(time);
        // A virtual core may stand still for a whole turn. The wait counts as part of the turn.
        let sample = self.wait_for(before.packets + 1, scaled(STALL))?.since(before);
        self.stop(load)?;
        let stats = || self.nat64().map(|nat64| nat64.cli("stats")).unwrap_or_default();
        ensure!(sample.packets > 0, "nothing came through {}\n{}", self.started.contender, stats());
        Ok(sample)
    }

    /// Opens the flows of `load`, each with one packet and its reply.
    pub fn open(&mut self, load: Load) -> Result<Sample> {
        let (load, before) = (Load { order: shared::NEW, ..load }, cpu::time(&self.counted));
        let wanted = 2 * u64::from(load.flows - load.first_flow);
        self.start(load)?;
        let mut sample = self.wait_for(wanted, scaled(STALL))?;
        self.stop(load)?;
        ensure!(
            sample.packets == wanted,
            "{} lost {} of {wanted} packets of new flows",
            self.started.contender,
            wanted - sample.packets
        );
        sample.cpu = cpu::time(&self.counted).saturating_sub(before);
        Ok(sample)
    }

    /// Waits until `packets` have arrived, or none has for `stall`.
    fn wait_for(&self, packets: u64, stall: Duration) -> Result<Sample> {
        let mut last = self.sample()?;
        while last.packets < packets && last.at.elapsed() < stall {
            thread::sleep(Duration::from_millis(5));
            last =
                Some(self.sample()?).filter(|sample| sample.packets > last.packets).unwrap_or(last);
        }
        Ok(last)
    }

    fn settings(&self, load: Load) -> Settings {
        Settings {
            order: load.order,
            flows: load.flows,
            flows_per_client: load.flows_per_client,
            hop_limit: self.started.contender.hop_limit(),
            pool: POOL_ADDRESS.to_bits(),
            errors: load.errors.into(),
            timed: load.timed.into(),
        }
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        // After a failure, packets may still be circling.
        let _ = self.reflectors.set(Settings::default());
    }
}

pub fn receive_in_thread(host: &Host, link: &str, core: usize) -> Result<Thread> {
    let threads = || Thread::named(|name| name.starts_with(&format!("napi/{link}-")));
    let before = threads();
    host.command("sh").args(["-c", &format!("echo 1 > /sys/class/net/{link}/threaded")]).run()?;
    let thread = threads()
        .into_iter()
        .find(|thread| !before.contains(thread))
        .context("the kernel made no NAPI thread")?;
    thread.pin(core).and(thread.favour()).map(|()| thread)
}
