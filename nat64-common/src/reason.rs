//! Why a packet was not translated.

macro_rules! reasons {
    ($(#[$doc:meta])* $type:ident: $($variant:ident $name:literal $meaning:literal,)*) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u8)]
        pub enum $type {
            $(#[doc = $meaning] $variant,)*
        }

        impl $type {
            /// Every one, in the order of their numbers.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The one with this number.
            #[inline(always)]
            pub fn from_number(number: u32) -> Option<Self> {
                if number >= Self::ALL.len() as u32 {
                    return None;
                }
                // SAFETY: the variants are numbered from 0 without gaps, and `ALL` has each once.
                Some(unsafe { core::mem::transmute::<u8, Self>(number as u8) })
            }

            /// The name in metrics and listings.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// What it means, for an operator.
            pub const fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* }
            }
        }
    };
}

reasons! {
    /// Why a kernel tier leaves a packet alone that it has not refused.
    Detour:
    NotOurs "not_ours" "It is neither for a prefix nor for the pool",
    NotPlain "not_plain" "A fragment, an ICMP error, options, another protocol, or UDP without a checksum",
    Offload "offload" "The sender has left the checksum to offload",
    LastHop "last_hop" "The hop limit runs out here",
    Size "size" "It must be fragmented or segmented, or lies in several buffers",
    NoSession "no_session" "It is translated by its binding alone",
    NextHop "next_hop" "The next hop is unknown, takes no XDP frames, or has too small an MTU",
    NoShortcut "no_shortcut" "It must go through the host, as its session has no shortcut for it",
}

reasons! {
    /// Why a packet was dropped. The numbers index the kernel's counters, so new reasons go last.
    Reason:
    Malformed "malformed" "A header contradicts itself",
    Truncated "truncated" "The packet is shorter than its header says",
    BadChecksum "bad_checksum" "The checksum of an IPv4 header or an ICMP error is wrong",
    NotForUs "not_for_us" "Routed to the gateway's device, but not to a prefix, the pool or a map",
    NotInside "not_inside" "Sent to a prefix from an interface that is not `inside`",
    NotAClient "not_a_client" "The source is not in `clients`",
    BadSource "bad_source" "The source is in a prefix, the pool or a map of the other side, or is not unicast",
    BadDestination "bad_destination" "The IPv4 address is loopback, link-local, multicast or broadcast",
    NonGlobal "non_global" "The well-known prefix cannot stand for this IPv4 address",
    Denied "denied" "The IPv4 address is in `deny`",
    NoBinding "no_binding" "No binding matches",
    Filtered "filtered" "`sessions.filtering` does not admit the sender",
    UnsolicitedSyn "unsolicited_syn" "An IPv4 SYN that no binding admits",
    NoPort "no_port" "The client's pool address has no free port",
    TableFull "table_full" "`sessions.max` is reached",
    Quota "quota" "`subscribers.max_sessions` is reached",
    InboundLimit "inbound_limit" "Outside hosts have opened as many sessions as they may",
    Contention "contention" "Other CPUs kept changing the same entry",
    HopLimit "hop_limit" "The TTL ran out",
    UnsupportedProtocol "unsupported_protocol" "Not TCP, UDP or ICMP; with a map, a number that means something else in the other family",
    UntranslatableIcmp "untranslatable_icmp" "An ICMP message that has no counterpart, or an error about an error",
    SourceRoute "source_route" "An unfinished source route or routing header",
    TooBig "too_big" "Longer than an IPv4 packet can be, or than the uplink of its address takes",
    FragmentOverlap "fragment_overlap" "Fragments overlap or disagree on the length",
    FragmentDuplicate "fragment_duplicate" "A second copy of a fragment",
    FragmentTimeout "fragment_timeout" "The other fragments did not arrive in time",
    FragmentMemory "fragment_memory" "The source's share of reassembly memory is used up",
    DaemonShare "daemon_share" "The source's share of the daemon's queue is used up",
    DaemonQueue "daemon_queue" "The daemon's queue is full, or no daemon reads it",
    KernelRefused "kernel_refused" "The kernel would not resize or take the packet",
    NoPool "no_pool" "No pool address is for this client on the uplink that the flow is routed to",
    WrongUplink "wrong_uplink" "The connection's address belongs to an uplink that has no route for it now",
    NoMap "no_map" "The source has no map for this destination, and can have no session",
    NoChecksum "no_checksum" "The first fragment of IPv4 UDP without a checksum, which a map cannot supply",
    SubscriberLimit "subscriber_limit" "`subscribers.max` is reached",
}
