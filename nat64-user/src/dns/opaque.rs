//! Records' data as bytes (RFC 3597), of which only the places of names need be known.

use std::ops::Range;

use hickory_proto::ProtoError;
use hickory_proto::rr::{Name, RData, RecordType};
use hickory_proto::serialize::binary::{BinEncodable, BinEncoder, NameEncoding};

/// A part of a record's data.
enum Field {
    Domain,
    Bytes(usize),
    /// A length and so many bytes.
    Text,
    Rest,
}

/// The fields of a type whose names may come compressed (RFC 3597 section 4) or have a canonical
/// form (RFC 4034 section 6.2).
fn fields(kind: RecordType) -> &'static [Field] {
    use Field::{Bytes, Domain, Rest, Text};
    match u16::from(kind) {
        // NS, MD, MF, CNAME, MB, MG, MR, PTR and DNAME.
        2..=5 | 7..=9 | 12 | 39 => &[Domain],
        // SOA.
        6 => &[Domain, Domain, Bytes(20)],
        // MINFO and RP.
        14 | 17 => &[Domain, Domain],
        // MX, AFSDB, RT and KX.
        15 | 18 | 21 | 36 => &[Bytes(2), Domain],
        // SIG and RRSIG.
        24 | 46 => &[Bytes(18), Domain, Rest],
        // PX.
        26 => &[Bytes(2), Domain, Domain],
        // NXT and NSEC.
        30 | 47 => &[Domain, Rest],
        // SRV.
        33 => &[Bytes(6), Domain],
        // NAPTR.
        35 => &[Bytes(4), Text, Text, Text, Domain],
        _ => &[Rest],
    }
}

/// The `data` in `wire` of a record of the type `kind`, with each name replaced by what `name`
/// appends for it. `name` is given where one starts, and says where it ends. Data that does not
/// have the type's fields stays as it is.
pub fn with_names(
    kind: RecordType,
    wire: &[u8],
    data: Range<usize>,
    mut name: impl FnMut(usize, &mut Vec<u8>) -> Option<usize>,
) -> Vec<u8> {
    let mut replaced = || {
        let (mut out, mut at) = (Vec::with_capacity(data.len()), data.start);
        for field in fields(kind) {
            let length = match field {
                Field::Domain => {
                    at = name(at, &mut out)?;
                    continue;
                }
                Field::Bytes(length) => *length,
                Field::Text => 1 + usize::from(*wire.get(at)?),
                Field::Rest => data.end.checked_sub(at)?,
            };
            out.extend_from_slice(wire.get(at..at + length)?);
            at += length;
        }
        (at == data.end).then_some(out)
    };
    replaced().unwrap_or_else(|| wire.get(data).unwrap_or_default().into())
}

/// The bytes of `item`, with its names in full and in their own case.
pub fn uncompressed(item: &impl BinEncodable) -> Result<Vec<u8>, ProtoError> {
    let mut bytes = Vec::new();
    let mut encoder = BinEncoder::new(&mut bytes);
    encoder.set_name_encoding(NameEncoding::Uncompressed);
    item.emit(&mut encoder).map(|()| bytes)
}

/// The bytes of `name` in lower case (RFC 4034 section 6.2).
pub fn canonical_name(name: &Name) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(name.len() + 1);
    for label in name.iter().chain([&[][..]]) {
        bytes.push(label.len() as u8);
        bytes.extend(label.iter().map(u8::to_ascii_lowercase));
    }
    bytes
}

/// The bytes of `data` as they are signed (RFC 4034 section 6.2).
pub fn canonical(data: &RData) -> Result<Vec<u8>, ProtoError> {
    let (kind, bytes) = (data.record_type(), uncompressed(data)?);
    // RFC 6840 section 5.1.
    if kind == RecordType::NSEC {
        return Ok(bytes);
    }
    Ok(with_names(kind, &bytes, 0..bytes.len(), |start, out| {
        let mut end = start;
        while let length @ 1.. = *bytes.get(end).filter(|&&length| length < 64)? {
            end += 1 + usize::from(length);
        }
        // A label's length is below any letter.
        out.extend(bytes[start..=end].iter().map(u8::to_ascii_lowercase));
        Some(end + 1)
    }))
}

/// A name and a type, as a zone file has them.
pub fn describe(name: &Name, kind: RecordType) -> String {
    match kind {
        RecordType::Unknown(number) => format!("{} TYPE{number}", name.to_ascii()),
        _ => format!("{} {kind}", name.to_ascii()),
    }
}

/// A name in wire form, and then each of its ancestors up to the root.
pub fn ancestry(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(name), |name| match name.split_first()? {
        (0, _) => None,
        (&length, rest) => rest.get(length.into()..),
    })
}
