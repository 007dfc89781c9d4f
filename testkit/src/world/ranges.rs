//! The answering side of the sync extension, written from docs/protocol.md, for peers that are
//! not ours.

use std::collections::BTreeMap;

use dazibao::wire::extension::{self, Salt};
use dazibao::wire::{MAX_DATAGRAM, NodeId, Seqno, Summary, Tlv, Writer};

const NEWS: u8 = 224;
const RANGE_REQUEST: u8 = 225;
const RANGE_SPLIT: u8 = 226;
const RANGE_LIST: u8 = 227;
const ENTRIES_REQUEST: u8 = 228;
const ENTRIES: u8 = 229;

/// The most entries in a Range List, and the most parts in a Range Split.
pub const FAN_OUT: usize = 16;

/// What the announcement, an Entries TLV and the header leave of a datagram.
const ROOM_FOR_ENTRIES: usize = 1023 - 4 - 10 - 12;

type Held = (Summary, Vec<u8>);

/// Like `pack`, with the announcement first in each datagram.
pub fn pack_announced(mut tlvs: &[Tlv<'_>]) -> Vec<Vec<u8>> {
    let mut datagrams = Vec::new();
    while !tlvs.is_empty() {
        let mut buffer = [0; MAX_DATAGRAM];
        let mut writer = Writer::new(&mut buffer);
        assert!(writer.push(&Tlv::NodeStateRequest(extension::announcement([0, 0]))));
        tlvs = &tlvs[tlvs.iter().take_while(|tlv| writer.push(tlv)).count()..];
        datagrams.push(writer.finish().to_vec());
    }
    datagrams
}

/// The datagram that begins a comparison.
pub fn first_request(salt: [u8; 8]) -> Vec<Vec<u8>> {
    let body = [&salt[..2], &[0; 8], &[0xff; 8], &salt].concat();
    pack_announced(&[Tlv::Unknown(RANGE_REQUEST, &body)])
}

/// The datagrams that answer one TLV of the extension. A long range is split in so many `parts`.
pub fn answer(wall: &BTreeMap<NodeId, Held>, kind: u8, body: &[u8], parts: usize) -> Vec<Vec<u8>> {
    let eight = |bytes: &[u8]| *bytes.first_chunk::<8>().expect("eight bytes");
    if kind == NEWS {
        let requests = body.chunks_exact(10).filter_map(|name| {
            let (id, seqno) = (NodeId(eight(name)), Seqno(u16::from_be_bytes([name[8], name[9]])));
            let wins = wall.get(&id).is_none_or(|(ours, _)| seqno.is_newer_than(ours.seqno));
            wins.then_some(Tlv::NodeStateRequest(id))
        });
        return pack_announced(&Vec::from_iter(requests));
    } else if kind != RANGE_REQUEST && kind != ENTRIES_REQUEST {
        return Vec::new();
    }
    let (tag, first, last) = (&body[..2], NodeId(eight(&body[2..])), NodeId(eight(&body[10..])));
    let held = Vec::from_iter(wall.range(first..=last).map(|(_, held)| held));
    if kind == ENTRIES_REQUEST {
        return entries(tag, &held, last);
    }
    let (salt, mut body) = (Salt(eight(&body[18..])), tag.to_vec());
    if held.len() <= FAN_OUT {
        for (summary, _) in held {
            body.extend(summary.id.0);
            body.extend(summary.seqno.0.to_be_bytes());
            body.extend(salt.check(summary.hash).to_be_bytes());
        }
        return pack_announced(&[Tlv::Unknown(RANGE_LIST, &body)]);
    }
    body.extend((held.len() as u16).to_be_bytes());
    body.push(8);
    let mut parts = held.chunks(held.len().div_ceil(parts)).peekable();
    while let Some(part) = parts.next() {
        body.extend(if parts.peek().is_some() { part[part.len() - 1].0.id.0 } else { last.0 });
        body.extend(salt.fingerprint(part.iter().map(|held| held.0.hash)).to_be_bytes());
    }
    pack_announced(&[Tlv::Unknown(RANGE_SPLIT, &body)])
}

fn entries(tag: &[u8], held: &[&Held], last: NodeId) -> Vec<Vec<u8>> {
    let mut size = 0;
    let fits = |(_, data): &&&Held| {
        size += dazibao::wire::size::NODE_HASH + data.len();
        size <= ROOM_FOR_ENTRIES
    };
    let count = held.iter().take_while(fits).count();
    let body = [tag, &if count == held.len() { last.0 } else { held[count - 1].0.id.0 }].concat();
    let states = held[..count].iter().map(|(summary, data)| Tlv::NodeState(*summary, data));
    pack_announced(&Vec::from_iter([Tlv::Unknown(ENTRIES, &body)].into_iter().chain(states)))
}
