//! The sync extension's TLVs and its announcement, which docs/protocol.md specifies.
//!
//! To the base protocol these TLVs are [`Tlv::Unknown`], and that is how a packet yields them.

use core::hash::Hasher;
use core::net::SocketAddr;
use core::time::Duration;

use heapless::Vec;
use siphasher::sip::SipHasher13;

use super::tlv::take;
use super::{Error, NodeHash, NodeId, Seqno, Tlv, Writer};
use crate::base::address;

const NEWS: u8 = 224;
const RANGE_REQUEST: u8 = 225;
const RANGE_SPLIT: u8 = 226;
const RANGE_LIST: u8 = 227;
const ENTRIES_REQUEST: u8 = 228;
const ENTRIES: u8 = 229;
const ALIAS: u8 = 230;
const LEAVE: u8 = 231;

/// The type of an Ages TLV.
pub const AGES: u8 = 232;

/// The most parts in a Range Split, and the most entries in a Range List.
pub const FAN_OUT: usize = 16;

/// The most requests that an asker has in flight, and that an answerer must be able to queue.
pub const MAX_IN_FLIGHT: usize = 8;

/// The size of one [`Name`].
pub const NAME_SIZE: usize = 10;

/// The most names in one News TLV.
pub const MAX_NAMES: usize = 25;

/// The most Node States in a packet, and so the most records in an Ages TLV.
pub const MAX_AGES: usize = 36;

/// The size of an Entries TLV, with its type and length.
pub const ENTRIES_SIZE: usize = 12;

/// The id that a node asks for to announce the extension. `free` may be any two bytes; our
/// node puts in them what docs/protocol.md says.
///
/// It reads the same backwards, because one implementation reverses the ids that it asks for: no
/// other id can turn into it.
pub const fn announcement(free: [u8; 2]) -> NodeId {
    NodeId([0x5f, 0x58, free[0], free[1], free[1], free[0], 0x58, 0x5f])
}

/// Whether `id` has the form of an [`announcement`].
pub fn is_announcement(id: NodeId) -> bool {
    id == announcement([id.0[2], id.0[3]])
}

/// The ids from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IdRange {
    /// The least id.
    pub first: NodeId,
    /// The greatest id.
    pub last: NodeId,
}

impl IdRange {
    /// Every id.
    pub const ALL: Self = Self { first: NodeId([0; 8]), last: NodeId([0xff; 8]) };

    /// The part of the range above `id`, if there is any.
    pub fn after(self, id: NodeId) -> Option<Self> {
        let next = NodeId(u64::from_be_bytes(id.0).checked_add(1)?.to_be_bytes());
        (next <= self.last).then_some(Self { first: next.max(self.first), last: self.last })
    }

    /// Whether `id` is in the range.
    pub fn contains(self, id: NodeId) -> bool {
        (self.first..=self.last).contains(&id)
    }
}

/// The key of one comparison's fingerprints. The asker draws it at random, so nobody can prepare
/// entries whose fingerprints collide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Salt(pub [u8; 8]);

impl Salt {
    /// The sum of the salted hashes of some entries.
    pub fn fingerprint(self, hashes: impl IntoIterator<Item = NodeHash>) -> u32 {
        let key = u64::from_le_bytes(self.0);
        hashes.into_iter().fold(0, |sum, hash| {
            let mut hasher = SipHasher13::new_with_keys(key, key);
            hasher.write(&hash.0);
            sum.wrapping_add(hasher.finish() as u32)
        })
    }

    /// The low half of one entry's fingerprint.
    pub fn check(self, hash: NodeHash) -> u16 {
        self.fingerprint([hash]) as u16
    }
}

/// One version of an entry, in a News TLV.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name {
    /// Who published it.
    pub id: NodeId,
    /// Which of their posts it is.
    pub seqno: Seqno,
}

/// One entry of a Range List.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item {
    /// Its id and seqno.
    pub name: Name,
    /// [`Salt::check`] of its hash.
    pub check: u16,
}

/// One part of a Range Split. It begins just after the part before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    /// The greatest id of the part, unless the range ends before it. Its trailing `0xff` bytes are
    /// left out on the wire, as far as all parts have them.
    pub last: NodeId,
    /// [`Salt::fingerprint`] of the sender's entries in it.
    pub fingerprint: u32,
}

impl Part {
    /// Into how many parts we split a range of `entries`: each has half a list or more. A range
    /// that is short enough to be listed has none.
    pub fn count_for(entries: usize) -> usize {
        if entries <= FAN_OUT { 0 } else { FAN_OUT.min(entries / (FAN_OUT / 2)) }
    }

    /// How many bytes of each of `parts`' ids a Range Split carries.
    pub fn width(parts: &[Self]) -> usize {
        let width = |part: &Self| part.last.0.iter().rposition(|&byte| byte != 0xff);
        parts.iter().filter_map(width).max().map_or(0, |position| position + 1)
    }

    /// The id from `low` up to just under `high` that takes the fewest bytes as a part's `last`.
    pub fn boundary(low: NodeId, high: NodeId) -> NodeId {
        let [low, high] = [low, high].map(|id| u64::from_be_bytes(id.0));
        let kept = (low ^ high).leading_zeros() / 8 * 8 + 8;
        NodeId((low | u64::MAX.checked_shr(kept).unwrap_or(0)).to_be_bytes())
    }
}

/// One record of an Ages TLV: twice the age in quarters of a second, plus one if that is only a
/// lower bound. Each hop rounds the age anew, so whole seconds would add up on a long chain.
///
/// It is written seven bits to a byte, the lowest first, with the top bit set in all but the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AgeRecord(u32);

impl AgeRecord {
    /// The age of a Node State that comes with no Ages TLV, from a sender that tells ages.
    pub const FRESH: Self = Self(0);

    /// The unit in which a record counts.
    pub const UNIT: Duration = Duration::from_millis(250);

    /// The nearest record. An age of more than 17 years is sent as at least that.
    pub fn new(age: Duration, exact: bool) -> Self {
        const MILLIS: u64 = AgeRecord::UNIT.as_millis() as u64;
        let millis = u64::try_from(age.as_millis()).unwrap_or(u64::MAX);
        let units = millis.saturating_add(MILLIS / 2) / MILLIS;
        Self(u32::try_from(units << 1 | u64::from(!exact)).unwrap_or(u32::MAX))
    }

    /// The time since the version was posted.
    pub fn duration(self) -> Duration {
        Self::UNIT * (self.0 >> 1)
    }

    /// Whether that is more than a lower bound.
    pub fn is_exact(self) -> bool {
        self.0 & 1 == 0
    }

    /// How many bytes it takes.
    pub fn size(self) -> usize {
        (self.0 | 1).ilog2() as usize / 7 + 1
    }

    fn bytes(self) -> impl Iterator<Item = u8> {
        let last = self.size() - 1;
        (0..=last).map(move |at| (self.0 >> (7 * at)) as u8 & 0x7f | u8::from(at < last) << 7)
    }

    fn take(body: &mut &[u8]) -> Result<Self, Error> {
        let mut value = 0_u64;
        for shift in [0, 7, 14, 21, 28] {
            let [byte] = take(body)?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(Self(value.try_into().unwrap_or(u32::MAX)));
            }
        }
        Err(Error::BadField)
    }
}

/// One TLV of the extension. A reply bears the `tag` of its request.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Extension {
    /// Versions that the sender has lately stored.
    News(Vec<Name, MAX_NAMES>),
    /// Asks for a Range Split or a Range List of `range`.
    RangeRequest { tag: u16, range: IdRange, salt: Salt },
    /// The sender has `count` entries in the range, in these parts of nearly equal size.
    RangeSplit { tag: u16, count: u16, parts: Vec<Part, FAN_OUT> },
    /// All the sender's entries in the range, in the order of their ids.
    RangeList { tag: u16, items: Vec<Item, FAN_OUT> },
    /// Asks for the Node States of `range`, as far as one datagram holds them.
    EntriesRequest { tag: u16, range: IdRange },
    /// The Node States that follow are all the sender's entries in the range, up to the id `last`.
    Entries { tag: u16, last: NodeId },
    /// The sender is also at `address`. Only release 0.2.0 sends it, and we ignore it.
    Alias { id: NodeId, address: SocketAddr },
    /// That release's answer to an Alias.
    Leave(NodeId),
    /// The ages of the packet's Node States, in their order.
    Ages(Vec<AgeRecord, MAX_AGES>),
}

fn take_u16(body: &mut &[u8]) -> Result<u16, Error> {
    take(body).map(u16::from_be_bytes)
}

fn take_name(body: &mut &[u8]) -> Result<Name, Error> {
    Ok(Name { id: NodeId(take(body)?), seqno: Seqno(take_u16(body)?) })
}

fn take_range(body: &mut &[u8]) -> Result<IdRange, Error> {
    Ok(IdRange { first: NodeId(take(body)?), last: NodeId(take(body)?) })
}

fn take_part(body: &mut &[u8], width: u8) -> Result<Part, Error> {
    let (mut last, prefix) =
        ([0xff; 8], body.split_off(..usize::from(width)).ok_or(Error::ShortTlv)?);
    last.iter_mut().zip(prefix).for_each(|(to, from)| *to = *from);
    Ok(Part { last: NodeId(last), fingerprint: u32::from_be_bytes(take(body)?) })
}

/// Reads records up to the end of the body. Bytes after the `N`th are ignored.
fn take_all<T, const N: usize>(
    body: &mut &[u8],
    take_one: impl Fn(&mut &[u8]) -> Result<T, Error>,
) -> Result<Vec<T, N>, Error> {
    let mut records = Vec::new();
    while !body.is_empty() && !records.is_full() {
        let _ = records.push(take_one(body)?);
    }
    Ok(records)
}

impl Extension {
    /// Reads the contents of a [`Tlv::Unknown`]. `None` if its type is not one of the extension's.
    pub fn parse(kind: u8, body: &[u8]) -> Option<Result<Self, Error>> {
        (NEWS..=AGES).contains(&kind).then(|| Self::parse_body(kind, body))
    }

    fn parse_body(kind: u8, mut body: &[u8]) -> Result<Self, Error> {
        let body = &mut body;
        match kind {
            NEWS => return take_all(body, take_name).map(Self::News),
            ALIAS => {
                let (id, address) = (NodeId(take(body)?), address::from_bytes(take(body)?));
                return Ok(Self::Alias { id, address });
            }
            LEAVE => return Ok(Self::Leave(NodeId(take(body)?))),
            AGES => return take_all(body, AgeRecord::take).map(Self::Ages),
            _ => {}
        }
        let tag = take_u16(body)?;
        let item = |body: &mut &[u8]| Ok(Item { name: take_name(body)?, check: take_u16(body)? });
        Ok(match kind {
            RANGE_REQUEST => {
                Self::RangeRequest { tag, range: take_range(body)?, salt: Salt(take(body)?) }
            }
            RANGE_SPLIT => {
                let (count, [width]) = (take_u16(body)?, take(body)?);
                if usize::from(width) > size_of::<NodeId>() {
                    return Err(Error::BadField);
                }
                Self::RangeSplit { tag, count, parts: take_all(body, |it| take_part(it, width))? }
            }
            RANGE_LIST => Self::RangeList { tag, items: take_all(body, item)? },
            ENTRIES_REQUEST => Self::EntriesRequest { tag, range: take_range(body)? },
            _ => Self::Entries { tag, last: NodeId(take(body)?) },
        })
    }

    /// Appends the TLV to a packet. Returns false if there is no room.
    #[must_use]
    pub fn write(&self, writer: &mut Writer<'_>) -> bool {
        let mut body = Vec::<u8, { u8::MAX as usize }>::new();
        // The capacities of the lists keep every body short enough.
        let mut put =
            |fields: &[&[u8]]| fields.iter().for_each(|it| _ = body.extend_from_slice(it));
        let kind = match self {
            Self::News(names) => {
                names.iter().for_each(|name| put(&[&name.id.0, &name.seqno.0.to_be_bytes()]));
                NEWS
            }
            Self::RangeRequest { tag, range, salt } => {
                put(&[&tag.to_be_bytes(), &range.first.0, &range.last.0, &salt.0]);
                RANGE_REQUEST
            }
            Self::RangeSplit { tag, count, parts } => {
                let width = Part::width(parts);
                put(&[&tag.to_be_bytes(), &count.to_be_bytes(), &[width as u8]]);
                for Part { last, fingerprint } in parts {
                    put(&[last.0.get(..width).unwrap_or_default(), &fingerprint.to_be_bytes()]);
                }
                RANGE_SPLIT
            }
            Self::RangeList { tag, items } => {
                put(&[&tag.to_be_bytes()]);
                for Item { name, check } in items {
                    put(&[&name.id.0, &name.seqno.0.to_be_bytes(), &check.to_be_bytes()]);
                }
                RANGE_LIST
            }
            Self::EntriesRequest { tag, range } => {
                put(&[&tag.to_be_bytes(), &range.first.0, &range.last.0]);
                ENTRIES_REQUEST
            }
            Self::Entries { tag, last } => {
                put(&[&tag.to_be_bytes(), &last.0]);
                ENTRIES
            }
            Self::Alias { id, address } => {
                put(&[&id.0, &address::to_bytes(*address)]);
                ALIAS
            }
            Self::Leave(id) => {
                put(&[&id.0]);
                LEAVE
            }
            Self::Ages(ages) => {
                ages.iter().flat_map(|age| age.bytes()).for_each(|byte| put(&[&[byte]]));
                AGES
            }
        };
        writer.push(&Tlv::Unknown(kind, &body))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::text::Hex;
    use crate::wire::{self, MAX_DATAGRAM};

    const ID: NodeId = NodeId([1, 0, 0, 0, 0, 0, 0, 0]);
    const SALT: Salt = Salt([0, 1, 2, 3, 4, 5, 6, 7]);

    /// The test vectors of docs/protocol.md.
    #[test]
    fn every_tlv_has_its_layout() {
        let (tag, range, name) = (7, IdRange::ALL, Name { id: ID, seqno: Seqno(258) });
        let parts = [
            Part { last: Part::boundary(ID, NodeId([1, 7, 0, 0, 0, 0, 0, 0])), fingerprint: 1 },
            Part { last: range.last, fingerprint: 2 },
        ];
        for (tlv, hex) in [
            (Extension::News(Vec::from_array([name])), "e00a01000000000000000102"),
            (
                Extension::RangeRequest { tag, range, salt: SALT },
                "e11a00070000000000000000ffffffffffffffff0001020304050607",
            ),
            (
                Extension::RangeSplit { tag, count: 17, parts: Vec::from_array(parts) },
                "e2110007001102010000000001ffff00000002",
            ),
            (
                Extension::RangeList { tag, items: Vec::from_array([Item { name, check: 9 }]) },
                "e30e0007010000000000000001020009",
            ),
            (Extension::EntriesRequest { tag, range }, "e41200070000000000000000ffffffffffffffff"),
            (Extension::Entries { tag, last: ID }, "e50a00070100000000000000"),
            (
                Extension::Alias { id: ID, address: ([192, 0, 2, 1], 1212).into() },
                "e61a010000000000000000000000000000000000ffffc000020104bc",
            ),
            (Extension::Leave(ID), "e7080100000000000000"),
            (
                Extension::Ages(Vec::from_array([
                    AgeRecord::new(Duration::from_millis(1250), true),
                    AgeRecord::new(Duration::from_secs(21_600), false),
                ])),
                "e8040a81c60a",
            ),
        ] {
            let mut buffer = [0; MAX_DATAGRAM];
            let mut writer = Writer::new(&mut buffer);
            assert!(tlv.write(&mut writer));
            let datagram = writer.finish();
            assert_eq!(Hex(&datagram[4..]).to_string(), hex);
            let Some(Ok(Tlv::Unknown(kind, body))) = wire::parse(datagram).unwrap().next() else {
                panic!("{hex} is a base TLV");
            };
            assert_eq!(Extension::parse(kind, body), Some(Ok(tlv)));
            assert_eq!(Extension::parse(kind, &body[..body.len() - 1]), Some(Err(Error::ShortTlv)));
        }
        assert_eq!(Extension::parse(42, b""), None);
    }

    #[test]
    fn a_bound_has_at_most_eight_bytes() {
        let split = |width: u8| {
            let body = [&[0, 7, 0, 17, width][..], &vec![1; usize::from(width) + 4]].concat();
            Extension::parse_body(RANGE_SPLIT, &body).map(drop)
        };
        assert_eq!([0, 8, 9].map(split), [Ok(()), Ok(()), Err(Error::BadField)]);
    }

    #[test]
    fn an_age_has_at_most_five_bytes() {
        let ages = |fifth| Extension::parse_body(AGES, &[0xff, 0xff, 0xff, 0xff, fifth]);
        let oldest = Extension::Ages(Vec::from_array([AgeRecord::new(Duration::MAX, true)]));
        assert_eq!(ages(0x0f), Ok(oldest.clone()));
        assert_eq!(ages(0x7f), Ok(oldest));
        assert_eq!(ages(0x80), Err(Error::BadField));
    }

    #[test]
    fn fingerprints_match_known_values() {
        let hashes = [
            NodeHash::of(NodeId(0xff_u64.to_be_bytes()), Seqno(1), b""),
            NodeHash::of(ID, Seqno(258), b"hello"),
            NodeHash::of(NodeId([0x80, 0, 0, 0, 0, 0, 0, 1]), Seqno(65535), b"\xff\0"),
        ];
        assert_eq!(
            hashes.map(|hash| SALT.fingerprint([hash])),
            [0x3149_abb4, 0xc4ae_01ac, 0xf752_70c5]
        );
        assert_eq!(SALT.fingerprint(hashes), 0xed4a_1e25);
    }

    #[test]
    fn an_announcement_reads_the_same_backwards() {
        let mut id = announcement([1, 2]);
        assert_eq!(id.to_string(), "5f5801020201585f");
        id.0.reverse();
        assert!(is_announcement(id) && !is_announcement(ID));
    }

    #[test]
    fn nothing_is_left_after_the_last_id() {
        assert_eq!(IdRange::ALL.after(IdRange::ALL.last), None);
        assert_eq!(IdRange::ALL.after(ID).unwrap().first.to_string(), "0100000000000001");
    }
}
