//! Traced packets as a pcapng file (draft-ietf-opsawg-pcapng), in this machine's byte order.
//!
//! It has two interfaces, `before` and `after`. Each packet's comment has its tier and verdict.

use std::io::{self, Write};
use std::time::UNIX_EPOCH;

use data_encoding::BASE64;
use nat64_common::trace::Snapshot;
use zerocopy::IntoBytes;

use super::Traced;

const SECTION_HEADER: u32 = 0x0a0d_0d0a;
const INTERFACE_DESCRIPTION: u32 = 1;
const ENHANCED_PACKET: u32 = 6;
const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
/// Packets start with an IPv4 or an IPv6 header.
const LINKTYPE_RAW: u16 = 101;
const OPT_COMMENT: u16 = 1;
const IF_NAME: u16 = 2;

/// A file that is whole after each call.
pub struct Writer<W>(W);

impl<W: Write> Writer<W> {
    /// Starts the file.
    pub fn new(out: W) -> io::Result<Self> {
        let mut writer = Self(out);
        // Version 1.0, and a length that is not known.
        let section = [BYTE_ORDER_MAGIC.as_bytes(), [1_u16, 0].as_bytes(), (-1_i64).as_bytes()];
        writer.block(SECTION_HEADER, &section.concat())?;
        for name in ["before", "after"] {
            let (kind, most) = ([LINKTYPE_RAW, 0], Snapshot::BYTES as u32);
            let body = [kind.as_bytes(), most.as_bytes(), &option(IF_NAME, name)].concat();
            writer.block(INTERFACE_DESCRIPTION, &body)?;
        }
        Ok(writer)
    }

    /// Adds a packet as it was before, and as it was after if it has changed.
    pub fn write(&mut self, traced: &Traced) -> io::Result<()> {
        let time = humantime::parse_rfc3339(&traced.time).map_err(io::Error::other)?;
        let micros = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64;
        let comment = option(OPT_COMMENT, &format!("{} {}", traced.tier, traced.outcome()));
        for (interface, packet) in (0..).zip([&traced.before].into_iter().chain(&traced.after)) {
            let data = BASE64.decode(packet.data.as_bytes()).map_err(io::Error::other)?;
            let fields: [u32; 5] =
                [interface, (micros >> 32) as u32, micros as u32, data.len() as u32, packet.length];
            self.block(ENHANCED_PACKET, &[fields.as_bytes(), &padded(&data), &comment].concat())?;
        }
        Ok(())
    }

    fn block(&mut self, kind: u32, body: &[u8]) -> io::Result<()> {
        let length = body.len() as u32 + 12;
        self.0.write_all(&[[kind, length].as_bytes(), body, length.as_bytes()].concat())?;
        self.0.flush()
    }
}

fn padded(bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// One option, and the mark for the end of options.
fn option(code: u16, text: &str) -> Vec<u8> {
    [[code, text.len() as u16].as_bytes(), &padded(text.as_bytes()), &[0; 4]].concat()
}
