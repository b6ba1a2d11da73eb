//! Prometheus metrics, and the HTTP server for them. `docs/metrics.md` describes each.

mod announce;
mod cluster;
mod dns64;
mod http;
mod log;

pub(crate) use http::bind;
pub use http::serve;
use prometheus::core::Collector;
use prometheus::{GaugeVec, IntCounterVec, Opts, Registry, TextEncoder};

use crate::report::{Stats, Status};

/// A snapshot in the making.
struct Page(Registry);

impl Page {
    fn add<C: Collector + Clone + 'static>(
        &self,
        collector: prometheus::Result<C>,
    ) -> prometheus::Result<C> {
        let collector = collector?;
        self.0.register(Box::new(collector.clone()))?;
        Ok(collector)
    }

    fn counter(
        &self,
        name: &str,
        labels: &[&str],
        help: &str,
    ) -> prometheus::Result<IntCounterVec> {
        self.add(IntCounterVec::new(Opts::new(name, help), labels))
    }

    fn gauge(&self, name: &str, labels: &[&str], help: &str) -> prometheus::Result<GaugeVec> {
        self.add(GaugeVec::new(Opts::new(name, help), labels))
    }

    fn value(&self, name: &str, value: f64, help: &str) -> prometheus::Result<()> {
        self.gauge(name, &[], help).map(|gauge| gauge.with_label_values::<&str>(&[]).set(value))
    }
}

/// The text that `/metrics` serves.
pub fn render(status: &Status, stats: &Stats) -> prometheus::Result<String> {
    let page = Page(Registry::new());
    page.value("nat64_ready", u8::from(status.ready).into(), "1 while the gateway translates")?;
    page.value("nat64_drained", u8::from(status.drained).into(), "1 while the gateway is drained")?;
    page.value(
        "nat64_uptime_seconds",
        status.uptime_seconds as f64,
        "Time since the daemon started",
    )?;
    page.value(
        "nat64_session_table_used",
        status.sessions.into(),
        "Places taken in the session table",
    )?;
    page.value(
        "nat64_session_table_size",
        status.max_sessions.into(),
        "Places in the session table",
    )?;
    page.value("nat64_subscribers", status.subscribers.into(), "Subscribers that have sessions")?;
    page.value(
        "nat64_subscribers_max",
        status.max_subscribers.unwrap_or(status.max_sessions).into(),
        "How many subscribers may have sessions at once",
    )?;
    page.value("nat64_maps", status.maps as f64, "Address maps in force")?;
    page.gauge("nat64_build_info", &["version"], "The daemon's version")?
        .with_label_values(&[&status.version])
        .set(1.0);
    let interfaces = page.gauge(
        "nat64_interface_info",
        &["interface", "role", "tier"],
        "The first tier of each interface",
    )?;
    for interface in &status.interfaces {
        interfaces.with_label_values(&[&interface.name, &interface.role, &interface.tier]).set(1.0);
    }

    let packets =
        page.counter("nat64_packets_total", &["direction", "tier"], "Packets translated")?;
    let bytes = page.counter(
        "nat64_bytes_total",
        &["direction", "tier"],
        "Bytes translated, from the IP header on",
    )?;
    for traffic in &stats.traffic {
        packets.with_label_values(&[&traffic.direction, &traffic.tier]).inc_by(traffic.packets);
        bytes.with_label_values(&[&traffic.direction, &traffic.tier]).inc_by(traffic.bytes);
    }
    let drops = page.counter("nat64_drops_total", &["reason"], "Packets dropped")?;
    stats
        .drops
        .iter()
        .for_each(|(reason, &count)| drops.with_label_values(&[reason]).inc_by(count));

    let sessions = page.gauge("nat64_sessions", &["protocol", "state"], "Sessions")?;
    let bindings = page.gauge("nat64_bindings", &["protocol"], "Bindings")?;
    let ports =
        page.gauge("nat64_pool_ports", &["protocol"], "Ports in the pool, on all its addresses")?;
    let used =
        page.gauge("nat64_pool_ports_used", &["protocol"], "Ports in the pool that are bound")?;
    let fullest = page.gauge(
        "nat64_pool_fullest_address_ratio",
        &["protocol"],
        "Bound share of the fullest address's ports",
    )?;
    for row in &stats.protocols {
        let protocol = &row.protocol;
        row.sessions.iter().for_each(|(state, &count)| {
            sessions.with_label_values(&[protocol, state]).set(count as f64)
        });
        bindings.with_label_values(&[protocol]).set(row.bindings as f64);
        ports.with_label_values(&[protocol]).set(row.pool_ports as f64);
        used.with_label_values(&[protocol]).set(row.pool_ports_used as f64);
        fullest.with_label_values(&[protocol]).set(row.fullest_address);
    }
    if let Some(blocks) = stats.port_blocks {
        page.value("nat64_port_blocks", blocks.total as f64, "Port blocks in the pool")?;
        page.value(
            "nat64_port_blocks_used",
            blocks.used as f64,
            "Port blocks that subscribers have",
        )?;
    }
    stats.log.as_ref().map_or(Ok(()), |stats| log::add(&page, stats))?;
    status.cluster.as_ref().map_or(Ok(()), |status| cluster::add(&page, status))?;
    announce::add(&page, &stats.announce)?;
    let latency = stats.dns64.as_ref().map(|stats| dns64::add(&page, stats)).transpose()?;
    let mut families = page.0.gather();
    families.extend(latency.flatten());
    TextEncoder::new().encode_to_string(&families)
}
