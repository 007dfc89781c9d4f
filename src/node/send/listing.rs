//! The Node Hashes that a neighbour is owed.

use crate::wall::{Order, Wall};
use crate::wire::{Tlv, Writer, size};

/// A range of ids, which may wrap round. The list goes out in the order of the network hash, so
/// the receiver can tell whether it got all of it.
#[derive(Default)]
pub(in crate::node) struct Listing {
    /// The first and the last key still to be sent.
    owed: Option<(u64, u64)>,
}

impl Listing {
    /// Owes every entry. A list that is under way goes on and then wraps round, so a neighbour
    /// that asks again and again still gets to the end.
    pub fn request(&mut self) {
        let next = self.owed.map_or(0, |(next, _)| next);
        self.owed = Some((next, next.wrapping_sub(1)));
    }

    #[inline]
    pub fn is_pending(&self) -> bool {
        self.owed.is_some()
    }

    /// The rank of the first entry that is owed, and how many are.
    fn span(&self, wall: &Wall<'_>) -> (usize, usize) {
        let Some((next, last)) = self.owed else { return (0, 0) };
        let rank = |key| wall.rank(Order::Bytewise, key);
        let (start, end) = (rank(next), last.checked_add(1).map_or(wall.len(), rank));
        (start, if next <= last { end - start } else { wall.len() - start + end })
    }

    pub fn bytes(&self, wall: &Wall<'_>) -> usize {
        self.span(wall).1 * size::NODE_HASH
    }

    /// Writes as many as fit.
    pub fn write(&mut self, wall: &Wall<'_>, writer: &mut Writer<'_>) {
        let Some((mut next, last)) = self.owed else { return };
        let (start, mut left) = self.span(wall);
        let entries = wall.iter_from(start).chain(wall.iter());
        for entry in entries.take(left) {
            if !writer.push(&Tlv::NodeHash(entry.summary())) {
                break;
            }
            next = Order::Bytewise.key(entry.id()).wrapping_add(1);
            left -= 1;
        }
        self.owed = (left > 0).then_some((next, last));
    }
}
