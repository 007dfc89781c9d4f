//! Taking an entry off the wall. The last entry moves into its slot, so the table has no holes.

use super::order::{sort_in, sort_out};
use super::{OWN, Order, Slot, Wall};
use crate::wire::extension::is_announcement;

impl Wall<'_> {
    /// Whether the entry in `slot` is blank, and may be removed to make room. One whose id could pass
    /// for an announcement stays, or a base peer's request for it would become one.
    pub(super) fn can_give_way(&self, slot: Slot) -> bool {
        let entry = self.at(slot).filter(|_| slot != OWN);
        entry.is_some_and(|entry| entry.data().is_empty() && !is_announcement(entry.id()))
    }

    /// The entry that gives way next. It is the blank with the greatest id, so that walls which
    /// were equal stay equal.
    pub(crate) fn find_blank(&self) -> Option<Slot> {
        self.blanks.last().copied()
    }

    /// Removes the entry in `slot`, which must not be ours. Whoever keeps slots must follow the
    /// move of the last entry.
    pub(crate) fn remove(&mut self, slot: Slot) {
        let last = self.len() as Slot - 1;
        let (Some(gone), Some(moved)) = (self.at(slot), self.at(last)) else { return };
        let (gone, moved, size) = (gone.id(), moved.id(), gone.data().len());

        // The little-endian list holds the first slots, so it needs whatever moves into one of them.
        let was_little_endian = usize::from(slot) < self.little_endian.len();
        for leaving in [slot, last] {
            sort_out(self.bytewise, self.entries, Order::Bytewise, leaving);
            sort_out(self.blanks, self.entries, Order::Bytewise, leaving);
            sort_out(self.little_endian, self.entries, Order::LittleEndian, leaving);
        }
        self.index.swap_remove(slot, gone, moved);
        self.removed_at = self.next_stamp();
        self.unlink(slot);
        self.entries.swap_remove(usize::from(slot));

        if let Some((older, newer)) = self.at(slot).map(|moved| (moved.older, moved.newer)) {
            self.join(older, slot);
            self.join(slot, newer);
            sort_in(self.bytewise, self.entries, Order::Bytewise, slot);
            if self.can_give_way(slot) {
                sort_in(self.blanks, self.entries, Order::Bytewise, slot);
            }
            if was_little_endian {
                sort_in(self.little_endian, self.entries, Order::LittleEndian, slot);
            }
        }
        self.data_bytes -= size;
        self.version.0 += 1;
        self.removals += 1;
    }
}
