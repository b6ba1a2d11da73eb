//! The closed loop: packets circle between two XDP programs on the end hosts.

use std::net::Ipv6Addr;

use anyhow::{Context, Result};
use aya::maps::{Array, DevMap, MapData};
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader, Pod};
use nat64_lab::packet::{Packet, udp};
use nat64_lab::{Host, Lab};

use super::shared::{self, Settings, Tally};

// SAFETY: both are plain numbers without padding.
unsafe impl Pod for Settings {}
// SAFETY: as above.
unsafe impl Pod for Tally {}

/// The network of [`shared::CLIENTS`].
pub const CLIENTS: &str = "2001:db8:2::/96";

/// The programs, attached for as long as this lives.
pub struct Reflectors {
    ebpf: Ebpf,
    settings: Array<MapData, Settings>,
    tallies: Array<MapData, Tally>,
    round_trips: Array<MapData, u64>,
}

impl Reflectors {
    /// Puts the reflectors on the lab's end hosts.
    pub fn attach(object: &[u8], lab: &Lab, port: &str) -> Result<Self> {
        let mut ebpf = EbpfLoader::new().btf(None).load(object)?;
        let mut take = |name| ebpf.take_map(name).context("the reflectors lack a map");
        let (settings, tallies) = (take("SETTINGS")?.try_into()?, take("TALLIES")?.try_into()?);
        let round_trips = take("ROUND_TRIPS")?.try_into()?;
        let mut reflectors = Self { ebpf, settings, tallies, round_trips };
        reflectors.put("client", &lab.client, port)?;
        reflectors.put("server", &lab.server, port)?;
        Ok(reflectors)
    }

    /// Makes the gateway send frames out of its other interface, by these two programs.
    pub fn redirect(&mut self, gateway: &Host, [outbound, inbound]: [&str; 2]) -> Result<()> {
        self.put(outbound, gateway, "lan0")?;
        self.put(inbound, gateway, "wan0")?;
        let mut ports =
            DevMap::try_from(self.ebpf.map_mut("PORTS").context("the reflectors lack a map")?)?;
        for (slot, name) in [(0, "lan0"), (1, "wan0")] {
            let index =
                gateway.run(&format!("cat /sys/class/net/{name}/ifindex")).trim().parse()?;
            gateway.enter(|| ports.set(slot, index, None, 0))?;
        }
        Ok(())
    }

    fn put(&mut self, name: &str, host: &Host, interface: &str) -> Result<()> {
        let program: &mut Xdp =
            self.ebpf.program_mut(name).context("the reflectors lack a program")?.try_into()?;
        program.load()?;
        host.enter(|| program.attach(interface, XdpMode::Driver))?;
        Ok(())
    }

    pub fn set(&mut self, settings: Settings) -> Result<()> {
        Ok(self.settings.set(0, settings, 0)?)
    }

    /// Sets the tallies to zero, and the next new flow to `next_flow`.
    pub fn reset(&mut self, next_flow: u32) -> Result<()> {
        self.tallies.set(
            shared::CLIENT,
            Tally { next_flow: next_flow.into(), ..Tally::default() },
            0,
        )?;
        Ok(self.tallies.set(shared::SERVER, Tally::default(), 0)?)
    }

    /// The client's tally and the server's.
    pub fn tallies(&self) -> Result<[Tally; 2]> {
        Ok([self.tallies.get(&shared::CLIENT, 0)?, self.tallies.get(&shared::SERVER, 0)?])
    }

    /// The round-trip times, in nanoseconds, that `shares` of all since the last call were below.
    pub fn take_round_trips<const N: usize>(&mut self, shares: [f64; N]) -> Result<[f64; N]> {
        let counts: Vec<u64> = (0..shared::BUCKETS)
            .map(|bucket| self.round_trips.get(&bucket, 0))
            .collect::<Result<_, _>>()?;
        for (bucket, _) in (0..).zip(&counts).filter(|&(_, &count)| count > 0) {
            self.round_trips.set(bucket, 0, 0)?;
        }
        let total = counts.iter().sum::<u64>() as f64;
        Ok(shares.map(|share| {
            let mut below = 0;
            let reached = counts.iter().position(|count| {
                below += count;
                below as f64 >= share * total
            });
            reached
                .map_or(f64::NAN, |bucket| (bucket as f64 + 0.5) * f64::from(shared::BUCKET_NANOS))
        }))
    }
}

/// The address of the client with this number, from 1.
pub fn client(number: u32) -> Ipv6Addr {
    let network = shared::CLIENTS.iter().fold(0, |bits, &word| bits << 32 | u128::from(word));
    Ipv6Addr::from_bits(network << 32 | u128::from(number))
}

/// A packet of a flow, with `data` bytes after its UDP header.
pub fn seed(flow: u32, flows_per_client: u32, server: (Ipv6Addr, u16), data: usize) -> Packet {
    let port = (shared::FIRST_PORT + flow % flows_per_client) as u16;
    let mut payload = flow.to_ne_bytes().to_vec();
    payload.resize(data, 0);
    udp((client(flow / flows_per_client + 1), port), server).payload(payload)
}
