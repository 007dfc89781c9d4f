//! A packet as lines of text: one for the header, and one for each TLV and each record in a TLV.
//! Nothing here allocates, so a running node can log its traffic in the form that `decode` prints.

mod extension;

use std::fmt;
use std::net::SocketAddr;

use crate::base::text::{Escaped, Hex};
use crate::wire::extension::{Extension, is_announcement};
use crate::wire::size::{HEADER, MAX_NODE_STATE, NODE_HASH, NODE_STATE_REQUEST};
use crate::wire::{self, Error, MAX_DATAGRAM, Summary, Tlv, Tlvs};

/// The names of section 3.3, by type.
const NAMES: [&str; 10] = [
    "Pad1",
    "PadN",
    "Neighbour Request",
    "Neighbour",
    "Network Hash",
    "Network State Request",
    "Node Hash",
    "Node State Request",
    "Node State",
    "Warning",
];

/// Where a Node State's hash starts: after the type, the length, the id and the seqno.
const HASH_FIELD: usize = 12;

/// What is wrong with a packet, and the first byte that shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    /// The rule that is broken.
    pub error: Error,
    /// The offset in the datagram. It is the datagram's length if the fault is a missing byte.
    pub byte: usize,
}

#[derive(Clone, Copy, Debug)]
enum Part<'a> {
    Header,
    Tlv(Tlv<'a>),
    Record(extension::Record),
    BadTlv,
    Trailer,
}

/// One part of a packet. It displays as its offset, its name and its fields.
#[derive(Clone, Copy, Debug)]
pub struct Line<'a> {
    offset: usize,
    bytes: &'a [u8],
    part: Part<'a>,
    /// Why a node would skip this part.
    pub fault: Option<Fault>,
}

/// The parts of `datagram`, in order.
pub fn lines(datagram: &[u8]) -> impl Iterator<Item = Line<'_>> {
    let parsed = wire::parse(datagram);
    let fault = parsed.as_ref().err().map(|&error| header_fault(error, datagram));
    let header = Line { offset: 0, bytes: datagram, part: Part::Header, fault };
    let mut tlvs = parsed.ok();
    let body = std::iter::from_fn(move || {
        next_tlv(tlvs.as_mut()?, datagram).or_else(|| trailer(tlvs.take()?.offset(), datagram))
    });
    std::iter::once(header).chain(body.flat_map(|line| std::iter::once(line).chain(records(line))))
}

fn records(line: Line<'_>) -> impl Iterator<Item = Line<'_>> {
    let records = match line.part {
        Part::Tlv(Tlv::Unknown(kind, body)) => Extension::parse(kind, body)
            .and_then(Result::ok)
            .map(|tlv| extension::records(tlv, body)),
        _ => None,
    };
    records.into_iter().flatten().map(move |(offset, record)| Line {
        offset: line.offset + offset,
        part: Part::Record(record),
        ..line
    })
}

/// Logs a datagram at the most verbose level. `direction` is "from" or "to".
#[inline]
pub fn trace(direction: &str, remote: SocketAddr, datagram: &[u8]) {
    #[cold]
    fn log_lines(direction: &str, remote: SocketAddr, datagram: &[u8]) {
        lines(datagram).for_each(|line| log::trace!("{direction} {remote} {line}"));
    }
    if log::max_level() == log::LevelFilter::Trace {
        log_lines(direction, remote, datagram);
    }
}

fn header_fault(error: Error, datagram: &[u8]) -> Fault {
    let byte = match error {
        Error::Magic => 0,
        Error::Version => 1,
        Error::BodyOverflow => 2,
        Error::LongDatagram => MAX_DATAGRAM,
        _ => datagram.len(),
    };
    Fault { error, byte }
}

fn next_tlv<'a>(tlvs: &mut Tlvs<'a>, datagram: &'a [u8]) -> Option<Line<'a>> {
    let offset = tlvs.offset();
    let tlv = tlvs.next()?.and_then(|tlv| match tlv {
        Tlv::Unknown(kind, body) => Extension::parse(kind, body).transpose().map(|_| tlv),
        _ => Ok(tlv),
    });
    let fault = match tlv {
        Ok(Tlv::NodeState(summary, data))
            if summary != Summary::of(summary.id, summary.seqno, data) =>
        {
            Some((Error::WrongHash, HASH_FIELD))
        }
        Ok(_) => None,
        Err(Error::LongData) => Some((Error::LongData, MAX_NODE_STATE)),
        // The parser does not say which field.
        Err(Error::BadField) => Some((Error::BadField, 0)),
        // The length is too large or too small.
        Err(error) => Some((error, 1)),
    };
    Some(Line {
        offset,
        bytes: &datagram[offset..tlvs.offset()],
        part: tlv.map_or(Part::BadTlv, Part::Tlv),
        fault: fault.map(|(error, field)| Fault { error, byte: offset + field }),
    })
}

fn trailer(offset: usize, datagram: &[u8]) -> Option<Line<'_>> {
    let bytes = &datagram[offset..];
    (!bytes.is_empty()).then_some(Line { offset, bytes, part: Part::Trailer, fault: None })
}

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:4}  ", self.offset)?;
        match (self.part, self.bytes) {
            (Part::Header, &[_, _, high, low, ..]) => {
                let body = u16::from_be_bytes([high, low]);
                write!(f, "Packet  body {body} of {}", self.bytes.len() - HEADER)
            }
            (Part::Header, _) => f.write_str("Packet"),
            (Part::Tlv(tlv), _) => {
                write_name(f, self.bytes[0])?;
                write_fields(f, tlv, self.bytes.len())
            }
            (Part::Record(record), _) => write!(f, "  {record}"),
            (Part::BadTlv, &[kind, length, ..]) => {
                write_name(f, kind)?;
                write!(f, "  length {length}")
            }
            (Part::BadTlv, _) => write_name(f, self.bytes[0]),
            (Part::Trailer, _) => write!(f, "After the body  length {}  ignored", self.bytes.len()),
        }?;
        match self.fault {
            Some(Fault { error, byte }) => write!(f, "  MALFORMED at byte {byte}: {error}"),
            None => Ok(()),
        }
    }
}

fn write_name(f: &mut fmt::Formatter<'_>, kind: u8) -> fmt::Result {
    match NAMES.get(usize::from(kind)).copied().or(extension::name(kind)) {
        Some(name) => f.write_str(name),
        None => write!(f, "Unknown type {kind}"),
    }
}

fn write_summary(f: &mut fmt::Formatter<'_>, Summary { id, seqno, hash }: Summary) -> fmt::Result {
    write!(f, "  id {id}  seqno {seqno}  hash {hash}")
}

/// Writes the fields of a TLV that takes `size` bytes on the wire.
fn write_fields(f: &mut fmt::Formatter<'_>, tlv: Tlv<'_>, size: usize) -> fmt::Result {
    let defined = match tlv {
        Tlv::Pad1 => size,
        Tlv::PadN(length) => write!(f, "  length {length}").map(|()| size)?,
        Tlv::NeighbourRequest | Tlv::NetworkStateRequest => 2,
        Tlv::Neighbour(address) => write!(f, "  {address}").map(|()| 20)?,
        Tlv::NetworkHash(hash) => write!(f, "  {hash}").map(|()| 18)?,
        Tlv::NodeHash(summary) if summary.is_challenge() => {
            write!(f, "  id {}  reachability challenge", summary.id).map(|()| NODE_HASH)?
        }
        Tlv::NodeHash(summary) => write_summary(f, summary).map(|()| NODE_HASH)?,
        Tlv::NodeStateRequest(id) if is_announcement(id) => {
            write!(f, "  id {id}  announces the sync extension").map(|()| NODE_STATE_REQUEST)?
        }
        Tlv::NodeStateRequest(id) => write!(f, "  id {id}").map(|()| NODE_STATE_REQUEST)?,
        Tlv::NodeState(summary, data) => {
            write_summary(f, summary)?;
            write!(f, "  data \"{}\"", Escaped(data)).map(|()| size)?
        }
        Tlv::Warning(text) => write!(f, "  \"{}\"", Escaped(text)).map(|()| size)?,
        Tlv::Unknown(kind, body) => match Extension::parse(kind, body) {
            Some(Ok(tlv)) => extension::write_fields(f, &tlv, body)?,
            _ if body.is_empty() => size,
            _ => write!(f, "  {}", Hex(body)).map(|()| size)?,
        },
    };
    if size > defined {
        write!(f, "  and {} more, ignored", size - defined)?;
    }
    Ok(())
}

/// The row of bytes that holds the offset `.1`, and under it a mark at that byte.
pub struct Pointer<'a>(pub &'a [u8], pub usize);

impl fmt::Display for Pointer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const BEFORE: usize = 8;
        const SHOWN: usize = 16;
        let Self(datagram, byte) = *self;
        let start = byte.saturating_sub(BEFORE);
        write!(f, "      {start:4}:")?;
        datagram.iter().skip(start).take(SHOWN).try_for_each(|byte| write!(f, " {byte:02x}"))?;
        write!(f, "\n{:1$}^^", "", 12 + 3 * (byte - start))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::random::Random;
    use crate::base::text::from_hex;

    fn faults(hex: &str) -> Vec<(Error, usize)> {
        let mut buffer = [0; 2048];
        let lines = lines(from_hex(hex, &mut buffer).unwrap());
        lines.filter_map(|line| line.fault).map(|fault| (fault.error, fault.byte)).collect()
    }

    #[test]
    fn every_fault_has_its_byte() {
        assert_eq!(faults("5f01"), [(Error::ShortHeader, 2)]);
        assert_eq!(faults("5e010000"), [(Error::Magic, 0)]);
        assert_eq!(faults("5f020000"), [(Error::Version, 1)]);
        assert_eq!(faults("5f0100030200"), [(Error::BodyOverflow, 2)]);
        assert_eq!(faults(&format!("5f01{}", "00".repeat(1023))), [(Error::LongDatagram, 1024)]);
        assert_eq!(faults("5f01000108"), [(Error::TlvOverflow, 5)]);
        assert_eq!(faults("5f010006030223310312"), [(Error::ShortTlv, 5), (Error::TlvOverflow, 9)]);
        assert_eq!(faults(&format!("5f01001c081a{}", "00".repeat(26))), [(Error::WrongHash, 16)]);
        assert_eq!(faults(&format!("5f0100dd08db{}", "00".repeat(219))), [(Error::LongData, 224)]);
        assert_eq!(faults("5f010005e003010203"), [(Error::ShortTlv, 5)]);
        assert_eq!(faults("5f010002e500"), [(Error::ShortTlv, 5)]);
        assert_eq!(faults("5f010007e8058080808080"), [(Error::BadField, 4)]);
        assert_eq!(faults("5f01000202000000"), []);
    }

    #[test]
    fn a_range_split_with_wider_ids_than_it_needs_has_no_bytes_left_over() {
        let mut buffer = [0; 64];
        let packet = from_hex("5f010015e213000700110301ffff00000001ffffff00000002", &mut buffer);
        let lines = Vec::from_iter(lines(packet.unwrap()).skip(1).map(|line| line.to_string()));
        let expected = [
            "   4  Range Split  tag 7  entries 17  parts 2",
            "  11    up to 01ffffffffffffff  fingerprint 00000001",
            "  18    up to ffffffffffffffff  fingerprint 00000002",
        ];
        assert_eq!(lines, expected);
    }

    #[test]
    fn any_packet_displays_as_single_lines_of_text() {
        let mut random = Random::for_tests(1);
        for length in (0..120).cycle().take(2000) {
            let mut datagram = vec![95, 1, 0, length];
            datagram.extend((0..length + length % 2).map(|_| random.bytes::<1>()[0] % 30));
            // Every other packet opens with a type in or near the extension's.
            if let Some(kind) = datagram.get_mut(HEADER).filter(|_| length % 2 == 0) {
                *kind = 223 + *kind % 10;
            }
            for line in lines(&datagram) {
                assert!(!line.to_string().contains(char::is_control), "{line}");
                assert!(line.fault.is_none_or(|fault| fault.byte <= datagram.len()));
            }
        }
    }
}
