//! The way into the session table when one lookup is not enough.

use nat64_common::reason::Reason;
use nat64_common::state::{self, Features, Id, Memory, Packet, Search, Session};
use nat64_common::wire::Direction;

use crate::kernel::{Kernel, global, outcome};
use crate::maps;

/// A CPU logs at most one line in this many ticks, about a minute.
const QUIET_TICKS: u64 = 224;

/// [`state::open`], out of line.
#[inline(always)]
pub fn open<'k>(
    kernel: &'k Kernel,
    packet: &mut Packet,
    direction: Direction,
) -> Result<Option<(Id, &'k Session)>, Reason> {
    let code = match direction {
        Direction::Outbound => {
            let code = nat64_open_outbound(packet);
            // From here rather than within, where the stack would be too deep.
            let lacks_block =
                kernel.has(Features::DYNAMIC_BLOCKS) && outcome(code) == Err(Reason::NoPort);
            if lacks_block && nat64_take_block(packet) > 0 {
                nat64_open_outbound(packet)
            } else {
                code
            }
        }
        Direction::Inbound => nat64_open_inbound(packet),
    };
    Ok(Id::new(outcome(code)?).and_then(|id| Some((id, kernel.session(id)?))))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_open_outbound(packet: *mut Packet) -> i32 {
    open_global(packet, Direction::Outbound)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_open_inbound(packet: *mut Packet) -> i32 {
    open_global(packet, Direction::Inbound)
}

#[inline(always)]
fn open_global(packet: *mut Packet, direction: Direction) -> i32 {
    global!(|kernel, packet| {
        let opened = state::open(kernel, kernel.policy, packet, direction, Search::Quick);
        if let Err(reason @ (Reason::TableFull | Reason::SubscriberLimit | Reason::InboundLimit)) =
            opened
        {
            nat64_log_limit(reason as u32, packet.now.0);
        }
        opened.map(|id| id.map_or(0, Id::get))
    })
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_take_block(packet: *mut Packet) -> i32 {
    global!(|kernel, packet| {
        // Linux 6.1 checks a global function even if nothing can call it.
        let wanted = kernel.has(Features::DYNAMIC_BLOCKS);
        Ok((wanted && state::take_port_block(kernel, kernel.policy, &packet.tuple)).into())
    })
}

/// Has the daemon log that a limit refuses flows. aya-log would do, but its loop over buffer sizes
/// makes the verifier of recent kernels check the whole program seven times.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn nat64_log_limit(reason: u32, now: u32) -> i32 {
    let due = maps::per_cpu(|cpu| {
        let due = u64::from(now) >= cpu.quiet_until;
        if due {
            cpu.quiet_until = u64::from(now) + QUIET_TICKS;
        }
        due
    });
    if due != Some(true) {
        return 0;
    }
    maps::LIMITS.output::<u32>(reason, 0).is_ok().into()
}
