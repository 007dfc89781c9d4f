//! The entries in the order in which they last changed: a list threaded through the table.

use core::time::Duration;

use super::{Entry, NONE, Slot, Wall};
use crate::Instant;

/// A place in the wall's order of changes, for [`Wall::next_change`].
///
/// It stays valid however the wall changes, so a reader may be as slow as it likes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cursor {
    slot: Slot,
    changed_at: Instant,
}

impl Cursor {
    /// Before every entry.
    pub const START: Self = Self { slot: NONE, changed_at: Instant::MIN };
}

impl Wall<'_> {
    /// When the wall last changed. Every change makes this later.
    pub fn changed_at(&self) -> Instant {
        self.at(self.newest).map_or(Instant::MIN, Entry::changed_at).max(self.removed_at)
    }

    /// The earliest time that the next change may have.
    pub(super) fn next_stamp(&self) -> Instant {
        self.changed_at() + Duration::from_nanos(1)
    }

    /// A cursor that will see only changes still to come.
    pub fn end(&self) -> Cursor {
        Cursor { slot: self.newest, changed_at: self.changed_at() }
    }

    /// The entry that changed next after `cursor`, which moves past it.
    ///
    /// An entry that changes again is seen again; versions replaced in the meantime are not seen.
    pub fn next_change(&self, cursor: &mut Cursor) -> Option<&Entry> {
        self.next_changed_slot(cursor).map(|(_, entry)| entry)
    }

    /// A cursor that will see the entry in `slot` next.
    pub(crate) fn just_before(&self, slot: Slot) -> Cursor {
        let older = self.at(slot).map_or(NONE, |entry| entry.older);
        self.at(older).map_or(Cursor::START, |it| Cursor { slot: older, changed_at: it.changed_at })
    }

    /// Like [`Self::next_change`], with the entry's slot.
    pub(crate) fn next_changed_slot(&self, cursor: &mut Cursor) -> Option<(Slot, &Entry)> {
        let slot = match self.at(cursor.slot) {
            _ if *cursor == Cursor::START => self.oldest,
            Some(entry) if entry.changed_at() == cursor.changed_at => entry.newer,
            _ => self.first_after(cursor.changed_at),
        };
        let entry = self.at(slot)?;
        *cursor = Cursor { slot, changed_at: entry.changed_at };
        Some((slot, entry))
    }

    fn first_after(&self, time: Instant) -> Slot {
        let (mut first, mut slot) = (NONE, self.newest);
        while let Some(entry) = self.at(slot).filter(|entry| entry.changed_at() > time) {
            (first, slot) = (slot, entry.older);
        }
        first
    }

    /// Makes `newer` follow `older`. Either may be `NONE`, for an end of the list.
    pub(super) fn join(&mut self, older: Slot, newer: Slot) {
        match self.entries.get_mut(usize::from(older)) {
            Some(entry) => entry.newer = newer,
            None => self.oldest = newer,
        }
        match self.entries.get_mut(usize::from(newer)) {
            Some(entry) => entry.older = older,
            None => self.newest = older,
        }
    }

    pub(super) fn unlink(&mut self, slot: Slot) {
        if let Some(entry) = self.at(slot) {
            self.join(entry.older, entry.newer);
        }
    }

    /// Puts an unlinked entry last, at `time` or just after the change before it.
    pub(super) fn link(&mut self, slot: Slot, time: Instant) {
        let time = time.max(self.next_stamp());
        if let Some(entry) = self.entries.get_mut(usize::from(slot)) {
            entry.changed_at = time;
            self.join(self.newest, slot);
            self.join(slot, NONE);
        }
    }
}
