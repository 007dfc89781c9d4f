//! The TLVs of the sync extension as text. Those that hold a list get a line for each record.

use std::fmt;

use crate::base::text::Hex;
use crate::wire::extension::{
    AgeRecord, ENTRIES_SIZE, Extension, IdRange, Item, NAME_SIZE, Name, Part,
};

/// The names of docs/protocol.md, from the extension's first type on.
const NAMES: [&str; 9] = [
    "News",
    "Range Request",
    "Range Split",
    "Range List",
    "Entries Request",
    "Entries",
    "Alias",
    "Leave",
    "Ages",
];
const FIRST_TYPE: u8 = 224;

/// The size of an entry in a Range List.
const ITEM_SIZE: usize = 12;

/// The name of a TLV type, if it is one of the extension's.
pub fn name(kind: u8) -> Option<&'static str> {
    NAMES.get(usize::from(kind.checked_sub(FIRST_TYPE)?)).copied()
}

/// One element of the list that ends a TLV.
#[derive(Clone, Copy, Debug)]
pub enum Record {
    Name(Name),
    Part(Part),
    Item(Item),
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Name(Name { id, seqno }) => write!(f, "id {id}  seqno {seqno}"),
            Self::Item(Item { name, check }) => {
                write!(f, "{}  check {check:04x}", Self::Name(name))
            }
            Self::Part(Part { last, fingerprint }) => {
                write!(f, "up to {last}  fingerprint {fingerprint:08x}")
            }
        }
    }
}

/// Where in `tlv`, counted from its type, the record with this index starts. Past the last record,
/// that is where its fields end.
fn offset(tlv: &Extension, body: &[u8], index: usize) -> usize {
    match tlv {
        Extension::News(_) => 2 + index * NAME_SIZE,
        // A sender may give its ids more bytes than they need, so only the body tells their width.
        Extension::RangeSplit { .. } => 7 + index * (usize::from(body[4]) + 4),
        Extension::RangeList { .. } => 4 + index * ITEM_SIZE,
        Extension::RangeRequest { .. } | Extension::Alias { .. } => 28,
        Extension::Leave(_) => 10,
        Extension::Ages(_) => 2 + body.len(),
        Extension::EntriesRequest { .. } => 20,
        Extension::Entries { .. } => ENTRIES_SIZE,
    }
}

fn record(tlv: &Extension, index: usize) -> Option<Record> {
    match tlv {
        Extension::News(names) => names.get(index).copied().map(Record::Name),
        Extension::RangeSplit { parts, .. } => parts.get(index).copied().map(Record::Part),
        Extension::RangeList { items, .. } => items.get(index).copied().map(Record::Item),
        _ => None,
    }
}

/// The records of `tlv`, which was parsed from `body`, each with its offset in the TLV.
pub fn records(tlv: Extension, body: &[u8]) -> impl Iterator<Item = (usize, Record)> {
    (0..).map_while(move |index| Some((offset(&tlv, body, index), record(&tlv, index)?)))
}

/// Writes the fields that come before the records, and returns how many bytes of the TLV have a
/// meaning, records included.
pub fn write_fields(
    f: &mut fmt::Formatter<'_>,
    tlv: &Extension,
    body: &[u8],
) -> Result<usize, fmt::Error> {
    let records = match tlv {
        Extension::News(names) => write!(f, "  names {}", names.len()).map(|()| names.len()),
        Extension::RangeRequest { tag, range: IdRange { first, last }, salt } => {
            write!(f, "  tag {tag}  ids {first} to {last}  salt {}", Hex(&salt.0)).map(|()| 0)
        }
        Extension::RangeSplit { tag, count, parts } => {
            write!(f, "  tag {tag}  entries {count}  parts {}", parts.len()).map(|()| parts.len())
        }
        Extension::RangeList { tag, items } => {
            write!(f, "  tag {tag}  entries {}", items.len()).map(|()| items.len())
        }
        Extension::EntriesRequest { tag, range: IdRange { first, last } } => {
            write!(f, "  tag {tag}  ids {first} to {last}").map(|()| 0)
        }
        Extension::Entries { tag, last } => write!(f, "  tag {tag}  up to {last}").map(|()| 0),
        Extension::Alias { id, address } => write!(f, "  id {id}  {address}").map(|()| 0),
        Extension::Leave(id) => write!(f, "  id {id}").map(|()| 0),
        Extension::Ages(ages) => {
            let sign = |exact| if exact { "" } else { ">=" };
            let write = |age: &AgeRecord| {
                write!(f, "  {}{}s", sign(age.is_exact()), age.duration().as_secs())
            };
            ages.iter().try_for_each(write).map(|()| 0)
        }
    }?;
    Ok(offset(tlv, body, records))
}
