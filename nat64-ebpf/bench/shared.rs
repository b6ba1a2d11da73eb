//! What the benchmark and its kernel programs agree on. Both include this file.

/// [`Settings::order`]: every packet is dropped, which ends the loop.
pub const STOP: u32 = 0;
/// Each packet stays in its flow.
pub const SAME: u32 = 1;
/// Each packet goes on in a random flow below [`Settings::flows`].
pub const RANDOM: u32 = 2;
/// Each packet opens the next flow, until there are [`Settings::flows`].
pub const NEW: u32 = 3;
/// One of the client's packets in 50 opens the next flow. The others go on in a flow below
/// [`Settings::flows`], of which the first 1% get a third of the packets.
pub const MIXED: u32 = 4;

/// The first three words of every client's address: 2001:db8:2::/96.
pub const CLIENTS: [u32; 3] = [0x2001_0db8, 0x0002_0000, 0];
/// The same of the prefix, 2001:db8:64::/96, and the IPv4 network that maps give the clients.
pub const PREFIX: [u32; 3] = [0x2001_0db8, 0x0064_0000, 0];
pub const MAPPED: u32 = u32::from_be_bytes([203, 0, 113, 0]);
/// The port of a client's first flow.
pub const FIRST_PORT: u32 = 1024;
/// The width and the number of the buckets of round-trip times.
pub const BUCKET_NANOS: u32 = 10;
pub const BUCKETS: u32 = 32_768;

/// The places of the two ends' tallies.
pub const CLIENT: u32 = 0;
pub const SERVER: u32 = 1;

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Settings {
    pub order: u32,
    pub flows: u32,
    /// Flow `n` is from client `n / flows_per_client + 1`.
    pub flows_per_client: u32,
    /// The hop limit that packets must arrive with; 0 for any.
    pub hop_limit: u32,
    /// The network that IPv4 packets must come from, as a number, with 24 bits.
    pub pool: u32,
    /// Whether the server answers with ICMP errors.
    pub errors: u32,
    /// Whether the client times round trips.
    pub timed: u32,
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Tally {
    /// Packets that arrived as they should.
    pub good: u64,
    pub bad: u64,
    /// Under [`NEW`] and [`MIXED`], the next flow.
    pub next_flow: u64,
}
