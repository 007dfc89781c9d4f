//! Lists of slots that are kept in the order of their entries' ids.

use heapless::VecView;

use super::{Entry, Slot};
use crate::wire::NodeId;

/// How ids are sorted for a network hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    /// As the specification says.
    Bytewise,
    /// As little-endian integers, which is what several implementations do.
    LittleEndian,
}

impl Order {
    pub fn key(self, id: NodeId) -> u64 {
        match self {
            Self::Bytewise => u64::from_be_bytes(id.0),
            Self::LittleEndian => u64::from_le_bytes(id.0),
        }
    }
}

/// How many entries of `list` have a key under `key`.
pub(super) fn rank_in(list: &[Slot], entries: &[Entry], order: Order, key: u64) -> usize {
    let is_under = |entry: &Entry| order.key(entry.id()) < key;
    list.partition_point(|&slot| entries.get(usize::from(slot)).is_some_and(is_under))
}

/// Where in `list` the entry in `slot` is, or would go.
fn search(list: &[Slot], entries: &[Entry], order: Order, slot: Slot) -> Result<usize, usize> {
    let key = entries.get(usize::from(slot)).map_or(0, |entry| order.key(entry.id()));
    let rank = rank_in(list, entries, order, key);
    if list.get(rank) == Some(&slot) { Ok(rank) } else { Err(rank) }
}

pub(super) fn sort_in(list: &mut VecView<Slot>, entries: &[Entry], order: Order, slot: Slot) {
    if let Err(rank) = search(list, entries, order, slot) {
        // Every list has the capacity of `entries`.
        let _ = list.insert(rank, slot);
    }
}

/// Takes `slot` out of `list`, if it is there.
pub(super) fn sort_out(list: &mut VecView<Slot>, entries: &[Entry], order: Order, slot: Slot) {
    if let Ok(rank) = search(list, entries, order, slot) {
        list.remove(rank);
    }
}
