//! The bounded table of entries (section 2.2).
//!
//! A [`Wall`] belongs to a [`Node`](crate::node::Node), which alone changes it. Entries never
//! expire. One leaves only when its id is blocked, or when it is blank and a full wall needs its room.

mod age;
mod changes;
mod entry;
mod filter;
mod index;
mod order;
mod removal;

use core::fmt;
use core::time::Duration;

use heapless::{Vec, VecView};

use crate::Instant;
use crate::wire::extension::IdRange;
use crate::wire::{MAX_DATA, NetworkHash, NodeId, Seqno, Summary};
pub use age::Age;
pub use changes::Cursor;
pub use entry::Entry;
use filter::Filter;
pub use filter::{BlockError, IdFilter, MAX_BLOCKED};
use index::Index;
pub(crate) use order::Order;
use order::{rank_in, sort_in, sort_out};

/// Where an entry lies in the table. It changes only when another entry is removed.
pub(crate) type Slot = u16;

/// The slot of the node's own entry.
pub(crate) const OWN: Slot = 0;

/// No slot: past the end of the largest table.
pub(crate) const NONE: Slot = Slot::MAX;

/// Why an entry was not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum StoreError {
    /// The data has this many bytes, which is more than [`MAX_DATA`].
    TooLong(usize),
    /// There is no room for a new id.
    Full,
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooLong(size) => write!(f, "the post is {size} bytes; the limit is {MAX_DATA}"),
            Self::Full => f.write_str("the wall is full"),
        }
    }
}

impl core::error::Error for StoreError {}

/// A count of the wall's changes. Whatever was computed from the wall holds while it is the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Version(u64);

/// The memory of a wall of up to `N` entries.
pub(crate) struct Tables<const N: usize> {
    entries: Vec<Entry, N>,
    heads: Vec<Slot, N>,
    next: Vec<Slot, N>,
    bytewise: Vec<Slot, N>,
    little_endian: Vec<Slot, N>,
    blanks: Vec<Slot, N>,
    blocked: Vec<NodeId, N>,
}

impl<const N: usize> Tables<N> {
    pub const fn new() -> Self {
        const { assert!(N >= 1 && N <= NONE as usize, "a wall holds from 1 to 65,535 entries") };
        Self {
            entries: Vec::new(),
            heads: Vec::new(),
            next: Vec::new(),
            bytewise: Vec::new(),
            little_endian: Vec::new(),
            blanks: Vec::new(),
            blocked: Vec::new(),
        }
    }
}

/// Every entry that a node knows, its own included.
pub struct Wall<'a> {
    entries: &'a mut VecView<Entry>,
    index: Index<'a>,
    bytewise: &'a mut VecView<Slot>,
    /// It takes in new slots only when a hash in this order is needed, which most nodes never do.
    little_endian: &'a mut VecView<Slot>,
    /// The entries that can give way on a full wall, in the order of their ids.
    blanks: &'a mut VecView<Slot>,
    pub(crate) filter: Filter<'a>,
    oldest: Slot,
    newest: Slot,
    capacity: usize,
    data_bytes: usize,
    version: Version,
    removals: u64,
    /// A time after every change that came before the latest removal.
    removed_at: Instant,
}

impl<'a> Wall<'a> {
    /// A wall that holds only the empty entry of `id`.
    pub(crate) fn new<const N: usize>(
        tables: &'a mut Tables<N>,
        capacity: usize,
        id: NodeId,
        secret: u64,
        now: Instant,
    ) -> Self {
        let Tables { entries, heads, next, bytewise, little_endian, blanks, blocked } = tables;
        entries.clear();
        bytewise.clear();
        little_endian.clear();
        blanks.clear();
        let mut wall = Self {
            entries,
            index: Index::new(heads, next, secret),
            bytewise,
            little_endian,
            filter: Filter::new(blocked),
            oldest: NONE,
            newest: NONE,
            capacity: capacity.clamp(1, N),
            data_bytes: 0,
            blanks,
            version: Version::default(),
            removals: 0,
            removed_at: Instant::MIN,
        };
        // There is room for one entry, and this one is short.
        let _ = wall.store(Summary::of(id, Seqno(0), &[]), &[], now);
        wall.set_age(OWN, Age::Exactly(Duration::ZERO), now);
        wall
    }

    /// How many entries there are: at least one.
    #[expect(clippy::len_without_is_empty, reason = "a wall is never empty")]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// How many entries the node accepts.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Whether new ids are refused, except in place of a blank entry. Entries that are there can
    /// still change.
    pub fn is_full(&self) -> bool {
        self.len() >= self.capacity
    }

    /// How many entries have left the wall. [`Wall::next_change`] does not show these, so a reader
    /// that keeps a copy of the wall starts again when this grows.
    pub fn removals(&self) -> u64 {
        self.removals
    }

    /// The entry of `id`.
    pub fn get(&self, id: NodeId) -> Option<&Entry> {
        self.find(id).map(|(_, entry)| entry)
    }

    /// The entries, in the order of their ids.
    pub fn iter(&self) -> impl Iterator<Item = &Entry> + Clone {
        self.iter_from(0)
    }

    /// The entries in the order of their ids, without the first `rank`.
    pub(crate) fn iter_from(&self, rank: usize) -> impl Iterator<Item = &Entry> + Clone {
        self.bytewise.iter().skip(rank).filter_map(|&slot| self.at(slot))
    }

    /// The slots of the entries in `range`, in the order of their ids.
    pub(crate) fn slots_in(&self, range: IdRange) -> &[Slot] {
        let rank = |id| self.rank(Order::Bytewise, Order::Bytewise.key(id));
        let end = IdRange::ALL.after(range.last).map_or(self.len(), |above| rank(above.first));
        self.bytewise.get(rank(range.first)..end).unwrap_or_default()
    }

    /// The entries in `slots`.
    pub(crate) fn all_at<'s>(&'s self, slots: &'s [Slot]) -> impl Iterator<Item = &'s Entry> {
        slots.iter().filter_map(|&slot| self.at(slot))
    }

    pub(crate) fn version(&self) -> Version {
        self.version
    }

    /// Whether a new id with data can be stored, if need be in place of a blank entry.
    pub(crate) fn has_room(&self) -> bool {
        !self.is_full() || !self.blanks.is_empty()
    }

    /// How many ids have a key under `key`.
    pub(crate) fn rank(&self, order: Order, key: u64) -> usize {
        rank_in(self.sorted(order), self.entries, order, key)
    }

    #[inline]
    pub(crate) fn find(&self, id: NodeId) -> Option<(Slot, &Entry)> {
        self.index.find(self.entries, id)
    }

    #[inline]
    pub(crate) fn at(&self, slot: Slot) -> Option<&Entry> {
        self.entries.get(usize::from(slot))
    }

    #[expect(clippy::indexing_slicing, reason = "`new` fills the slot and nothing empties it")]
    pub(crate) fn own(&self) -> &Entry {
        &self.entries[usize::from(OWN)]
    }

    /// The sum of the lengths of the entries' data.
    pub(crate) fn data_bytes(&self) -> usize {
        self.data_bytes
    }

    /// The network hash, with the ids in this `order`.
    pub(crate) fn hash(&mut self, order: Order) -> NetworkHash {
        if order == Order::LittleEndian {
            self.complete_little_endian();
        }
        NetworkHash::of(self.all_at(self.sorted(order)).map(Entry::hash))
    }

    /// How many entries the next hash in `order` has to sort first.
    pub(crate) fn unsorted(&self, order: Order) -> usize {
        self.len() - self.sorted(order).len()
    }

    fn sorted(&self, order: Order) -> &[Slot] {
        match order {
            Order::Bytewise => self.bytewise,
            Order::LittleEndian => self.little_endian,
        }
    }

    fn complete_little_endian(&mut self) {
        let missing = self.little_endian.len() as Slot..self.len() as Slot;
        if missing.len() < self.little_endian.len() {
            return missing.for_each(|slot| {
                sort_in(self.little_endian, self.entries, Order::LittleEndian, slot)
            });
        }
        missing.for_each(|slot| _ = self.little_endian.push(slot));
        let entry = |&slot: &Slot| self.entries.get(usize::from(slot));
        let key = |slot: &Slot| entry(slot).map(|entry| Order::LittleEndian.key(entry.id()));
        self.little_endian.sort_unstable_by_key(key);
    }

    /// Adds or replaces an entry. Seqnos, the hash and `capacity` are the caller's to check.
    pub(crate) fn store(
        &mut self,
        summary: Summary,
        data: &[u8],
        now: Instant,
    ) -> Result<Slot, StoreError> {
        self.put(summary, data, now.max(self.next_stamp()))
    }

    pub(crate) fn set_age(&mut self, slot: Slot, age: Age, now: Instant) {
        if let Some(entry) = self.entries.get_mut(usize::from(slot)) {
            entry.set_age(age, now);
        }
    }

    fn put(&mut self, summary: Summary, data: &[u8], time: Instant) -> Result<Slot, StoreError> {
        let entry = Entry::new(summary, data).ok_or(StoreError::TooLong(data.len()))?;
        let slot = match self.find(summary.id) {
            Some((slot, _)) => self.replace(slot, entry),
            None => self.append(entry)?,
        };
        self.data_bytes += data.len();
        if self.can_give_way(slot) {
            sort_in(self.blanks, self.entries, Order::Bytewise, slot);
        }
        self.version.0 += 1;
        self.link(slot, time);
        Ok(slot)
    }

    /// Like `store`, for a change that may be older than our own entry.
    pub(crate) fn restore(
        &mut self,
        summary: Summary,
        data: &[u8],
        changed_at: Instant,
    ) -> Result<Slot, StoreError> {
        let (own_id, own_changed_at) = (self.own().id(), self.own().changed_at());
        if summary.id == own_id || own_changed_at <= changed_at {
            return self.put(summary, data, changed_at);
        }
        self.unlink(OWN);
        let stored = self.put(summary, data, changed_at);
        self.link(OWN, own_changed_at);
        stored
    }

    fn replace(&mut self, slot: Slot, entry: Entry) -> Slot {
        if self.can_give_way(slot) {
            sort_out(self.blanks, self.entries, Order::Bytewise, slot);
        }
        self.unlink(slot);
        if let Some(old) = self.entries.get_mut(usize::from(slot)) {
            self.data_bytes -= old.data().len();
            *old = entry;
        }
        slot
    }

    fn append(&mut self, entry: Entry) -> Result<Slot, StoreError> {
        let slot = self.len() as Slot;
        self.entries.push(entry).map_err(|_| StoreError::Full)?;
        self.index.extend(self.entries);
        sort_in(self.bytewise, self.entries, Order::Bytewise, slot);
        Ok(slot)
    }
}

impl fmt::Debug for Wall<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

#[cfg(test)]
mod tests;
