//! The shared state from the kernel's side.

use aya_ebpf::Global;
use aya_ebpf::helpers::generated::{bpf_get_prandom_u32, bpf_ktime_get_ns};
use nat64_common::policy::{Policy, Ports};
use nat64_common::reason::Reason;
use nat64_common::state::index::{self, SessionByPool};
use nat64_common::state::{
    self, Binding, Event, Features, Header, Id, Memory, Owners, Packet, Permit, PortBlock, Session,
    Subscriber,
};
use nat64_common::tuple::Tuple;
use nat64_common::wire::{Addr4, Direction};
use nat64_common::word::{Word32, Word64};

use crate::maps::{
    BINDINGS, EVENTS, HEADER, OWNERS, PERMITS, POLICY, PORT_BLOCKS, SESSIONS, SUBSCRIBERS, TAKEN,
    WORDS,
};

/// The loader sets it.
#[unsafe(no_mangle)]
static FEATURES: Global<u32> = Global::new(0);

/// The shared state, as one run of a program sees it.
#[derive(Clone, Copy)]
pub struct Kernel {
    header: &'static Header,
    pub policy: &'static Policy,
}

impl Kernel {
    #[inline(always)]
    pub fn get() -> Option<Self> {
        let header = HEADER.get(0)?;
        Some(Self { header, policy: POLICY.get(header.active_policy.get())? })
    }
}

impl Memory for Kernel {
    #[inline(always)]
    fn header(&self) -> &Header {
        self.header
    }

    #[inline(always)]
    fn word(&self, number: u32) -> Option<&Word32> {
        WORDS.get(number / 2).map(|pair| &pair[number as usize % 2])
    }

    #[inline(always)]
    fn session(&self, id: Id) -> Option<&Session> {
        SESSIONS.get(id.get())
    }

    #[inline(always)]
    fn owners(&self, session: Id) -> Option<&Owners> {
        OWNERS.get(session.get())
    }

    #[inline(always)]
    fn binding(&self, id: Id) -> Option<&Binding> {
        BINDINGS.get(id.get())
    }

    #[inline(always)]
    fn subscriber(&self, id: Id) -> Option<&Subscriber> {
        SUBSCRIBERS.get(id.get())
    }

    #[inline(always)]
    fn permit(&self, id: Id) -> Option<&Permit> {
        PERMITS.get(id.get())
    }

    #[inline(always)]
    fn random(&self) -> u32 {
        // SAFETY: the helper has no preconditions.
        unsafe { bpf_get_prandom_u32() }
    }

    #[inline(always)]
    fn port_block(&self, id: Id) -> Option<&PortBlock> {
        PORT_BLOCKS.get(id.get())
    }

    #[inline(always)]
    fn log(&self, tuple: &mut Tuple, block_size: u16) {
        nat64_log_event(tuple, block_size.into());
    }

    #[inline(always)]
    fn has(&self, feature: Features) -> bool {
        Features(FEATURES.load()).has(feature)
    }

    #[inline(always)]
    fn is_bound(&self, tuple: &mut Tuple) -> bool {
        nat64_is_bound(tuple) != 0
    }

    #[inline(always)]
    fn on_same_uplink(&self, one: Addr4, other: Addr4) -> bool {
        nat64_on_same_uplink(one.0, other.0) != 0
    }

    #[inline(always)]
    fn taken(&self, number: u32) -> Option<&Word64> {
        TAKEN.get(number)
    }

    #[inline(always)]
    fn port_near(&self, tuple: &mut Tuple, keeps_parity: bool) -> u16 {
        nat64_port_near(tuple, keeps_parity.into()) as u16
    }

    #[inline(always)]
    fn note_taken(&self, tuple: &mut Tuple) {
        nat64_note_taken(tuple);
    }

    #[inline(always)]
    fn try_ports(&self, ports: &mut Ports, tuple: &mut Tuple) -> bool {
        nat64_try_ports(ports, tuple) > 0
    }

    #[inline(always)]
    fn next_ports(&self, _: &Policy, subscriber: Id, ports: &mut Ports, tuple: &mut Tuple) -> bool {
        // In steps, since one function would have too large a stack frame.
        if self.has(Features::DETERMINISTIC) {
            return nat64_deterministic_ports(ports, tuple) > 0;
        }
        nat64_own_ports(subscriber.get(), ports, tuple) > 0
            && (!self.has(Features::DYNAMIC_BLOCKS)
                || nat64_current_ports(subscriber.get(), ports, tuple) > 0)
    }

    #[inline(always)]
    fn admit(&self, _: &Policy, packet: &mut Packet, direction: Direction) -> Result<(), Reason> {
        outcome(nat64_admit(packet, direction as u32)).map(drop)
    }
}

/// The body of a global function: evaluates `body` with the shared state and the references behind
/// the pointers, and gives its number, or the complement of its reason's.
macro_rules! global {
    (|$kernel:ident $(, $pointer:ident)*| $body:expr) => {{
        const UNUSABLE: i32 = !(nat64_common::reason::Reason::KernelRefused as i32);
        $(
            // SAFETY: every caller passes a reference that it does not use meanwhile.
            let Some($pointer) = (unsafe { $pointer.as_mut() }) else { return UNUSABLE };
        )*
        let Some($kernel) = &Kernel::get() else { return UNUSABLE };
        let result: Result<u32, nat64_common::reason::Reason> = $body;
        result.map_or_else(|reason| !(reason as i32), |number| number as i32)
    }};
}
pub(crate) use global;

/// What the body of [`global`] gave.
#[inline(always)]
pub fn outcome(code: i32) -> Result<u32, Reason> {
    u32::try_from(code)
        .map_err(|_| Reason::from_number(!code as u32).unwrap_or(Reason::KernelRefused))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_is_bound(tuple: *mut Tuple) -> i32 {
    global!(|kernel, tuple| {
        // Each caller goes on to this session, to make it or to find it.
        index::prefetch::<SessionByPool>(kernel, tuple);
        Ok(state::binding_by_pool(kernel, tuple).is_some().into())
    })
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_on_same_uplink(one: u32, other: u32) -> i32 {
    global!(|kernel| Ok(kernel.policy.pool.on_same_uplink(Addr4(one), Addr4(other)).into()))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_port_near(tuple: *mut Tuple, keeps_parity: u32) -> i32 {
    global!(|kernel, tuple| Ok(state::taken::near(kernel, tuple, keeps_parity != 0).into()))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_note_taken(tuple: *mut Tuple) -> i32 {
    global!(|kernel, tuple| {
        state::taken::note(kernel, tuple, true);
        Ok(0)
    })
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_try_ports(ports: *mut Ports, tuple: *mut Tuple) -> i32 {
    global!(|kernel, ports, tuple| Ok(state::try_at_random(kernel, ports, tuple).into()))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_deterministic_ports(ports: *mut Ports, tuple: *mut Tuple) -> i32 {
    global!(|kernel, ports, tuple| Ok(
        state::deterministic_ports(kernel.policy, ports, tuple).into()
    ))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_own_ports(subscriber: u32, ports: *mut Ports, tuple: *mut Tuple) -> i32 {
    let Some(id) = Id::new(subscriber) else { return 0 };
    global!(|kernel, ports, tuple| Ok(
        state::own_ports(kernel, kernel.policy, id, ports, tuple).into()
    ))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_current_ports(subscriber: u32, ports: *mut Ports, tuple: *mut Tuple) -> i32 {
    let Some(id) = Id::new(subscriber) else { return 0 };
    global!(|kernel, ports, tuple| Ok(state::current_ports(
        kernel,
        kernel.policy,
        id,
        ports,
        tuple
    )
    .into()))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_admit(packet: *mut Packet, direction: u32) -> i32 {
    let direction = Direction::from_number(direction);
    global!(|kernel, packet| state::admit(kernel.policy, packet, direction).map(|()| 0))
}

/// A full ring buffer costs the event, never the packet.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_log_event(tuple: *mut Tuple, block_size: u32) -> i32 {
    global!(|kernel, tuple| {
        // SAFETY: the helper has no preconditions.
        let event = Event::new(tuple, block_size as u16, false, unsafe { bpf_ktime_get_ns() });
        if EVENTS.output::<Event>(event, 0).is_err() {
            kernel.header.lost_events.add(1);
        }
        Ok(0)
    })
}
