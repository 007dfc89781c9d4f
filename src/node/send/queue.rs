//! The Node States that neighbours are owed.
//!
//! What is owed is one bit beside the entry, so memory is fixed, a repeated request costs nothing
//! and the freshest data goes out. The oldest of each neighbour's states are also queued with their
//! sizes, for the packer to choose from.

use heapless::{Vec, VecView};

use super::pack::{self, CANDIDATES};
use super::states::StateWriter;
use crate::node::index::{NeighbourIndex, NeighbourSet};
use crate::wall::{Entry, Slot, Wall};

/// Who is owed one entry, and who knows of it.
#[derive(Clone, Copy, Default)]
pub(in crate::node) struct Marks {
    owed: NeighbourSet,
    /// Those of them whose queue had no room for it.
    waiting: NeighbourSet,
    /// Those who hold this version, or have been told of it.
    informed: NeighbourSet,
}

/// The states that one neighbour is owed.
#[derive(Default)]
pub(in crate::node) struct Backlog {
    slots: Vec<Slot, CANDIDATES>,
    /// The size of each queued state when it was queued.
    sizes: Vec<u8, CANDIDATES>,
    queued_bytes: usize,
    /// How many states are not in the queue, and where the search for them goes on.
    waiting: usize,
    search_from: usize,
}

impl Backlog {
    /// The size of the queued states: more than a datagram whenever others wait.
    pub fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    /// The queued entries, oldest first.
    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    #[inline(always)]
    fn enqueue(&mut self, slot: Slot, size: u8) -> bool {
        let queued = self.slots.push(slot).is_ok() && self.sizes.push(size).is_ok();
        if queued {
            self.queued_bytes += usize::from(size);
        }
        queued
    }

    /// Takes the first `oldest` items out of the queue, and those after them that are in `others`.
    fn dequeue(&mut self, oldest: usize, mut others: u128, mut taken: impl FnMut(Slot)) {
        let (slots, sizes) = (self.slots.as_mut_slice(), self.sizes.as_mut_slice());
        // Move the others up to the oldest, keeping the order of what stays.
        let mut count = oldest;
        while others != 0 {
            let item = oldest + others.trailing_zeros() as usize;
            others &= others - 1;
            if let (Some(slots), Some(sizes)) =
                (slots.get_mut(count..=item), sizes.get_mut(count..=item))
            {
                raise_last(slots);
                raise_last(sizes);
                count += 1;
            }
        }
        for (&slot, &size) in slots.iter().zip(&*sizes).take(count) {
            self.queued_bytes -= usize::from(size);
            taken(slot);
        }
        self.slots.drain(..count);
        self.sizes.drain(..count);
    }
}

/// `rotate_right(1)`, in a fraction of the code.
fn raise_last<T: Copy>(items: &mut [T]) {
    if let Some(&last) = items.last() {
        items.copy_within(..items.len() - 1, 1);
        items.iter_mut().take(1).for_each(|first| *first = last);
    }
}

/// The marks of every entry, by slot.
pub(in crate::node) struct SendQueue<'a> {
    marks: &'a mut VecView<Marks>,
}

impl<'a> SendQueue<'a> {
    pub fn new(marks: &'a mut VecView<Marks>, wall: &Wall<'_>) -> Self {
        marks.clear();
        let mut queue = Self { marks };
        queue.follow(wall);
        queue
    }

    /// Makes room for the marks of new entries.
    pub fn follow(&mut self, wall: &Wall<'_>) {
        // The table has the capacity of the wall's own.
        let _ = self.marks.resize_default(wall.len());
    }

    #[inline(always)] // It runs once for each request.
    pub fn owe(&mut self, index: NeighbourIndex, backlog: &mut Backlog, slot: Slot, entry: &Entry) {
        let Some(marks) = self.marks.get_mut(usize::from(slot)) else { return };
        if marks.owed.insert(index) && !backlog.enqueue(slot, entry.state().size()) {
            marks.waiting.insert(index);
            backlog.waiting += 1;
        }
    }

    /// The entry in `slot` has changed, which is news to `audience` and to nobody else.
    pub fn set_audience(&mut self, slot: Slot, audience: NeighbourSet) {
        if let Some(marks) = self.marks.get_mut(usize::from(slot)) {
            marks.informed = NeighbourSet::ALL.without(audience);
        }
    }

    /// Whether a neighbour is known to hold the present version of an entry, or has been told of
    /// it.
    pub fn is_informed(&self, index: NeighbourIndex, slot: Slot) -> bool {
        self.marks.get(usize::from(slot)).is_none_or(|marks| marks.informed.contains(index))
    }

    pub fn set_informed(&mut self, index: NeighbourIndex, slot: Slot) {
        if let Some(marks) = self.marks.get_mut(usize::from(slot)) {
            marks.informed.insert(index);
        }
    }

    /// Follows the removal of the entry in `slot`, which the last entry has taken.
    pub fn remove<'b>(
        &mut self,
        slot: Slot,
        backlogs: impl Iterator<Item = (NeighbourIndex, &'b mut Backlog)>,
        wall: &Wall<'_>,
    ) {
        if usize::from(slot) >= self.marks.len() {
            return;
        }
        let (gone, moved) = (self.marks.swap_remove(usize::from(slot)), self.marks.len() as Slot);
        for (index, backlog) in backlogs {
            backlog.waiting -= usize::from(gone.waiting.contains(index));
            if let Some(position) = backlog.slots.iter().position(|&queued| queued == slot) {
                backlog.dequeue(0, 1 << position, drop);
            }
            backlog.slots.iter_mut().filter(|queued| **queued == moved).for_each(|it| *it = slot);
            backlog.search_from = backlog.search_from.min(self.marks.len());
            self.refill(index, backlog, wall);
        }
    }

    /// Cancels everything that a neighbour is owed.
    pub fn cancel(&mut self, index: NeighbourIndex, backlog: &mut Backlog) {
        if !backlog.slots.is_empty() {
            for marks in self.marks.iter_mut() {
                marks.owed.remove(index);
                marks.waiting.remove(index);
            }
        }
        *backlog = Backlog::default();
    }

    /// The size of everything that a neighbour is owed.
    pub fn bytes(&self, index: NeighbourIndex, backlog: &Backlog, wall: &Wall<'_>) -> usize {
        let slots = (0..).zip(self.marks.iter()).filter(|(_, marks)| marks.waiting.contains(index));
        let waiting =
            slots.take(backlog.waiting).filter_map(|(slot, _): (u32, _)| wall.at(slot as Slot));
        backlog.queued_bytes()
            + waiting.map(|entry| usize::from(entry.state().size())).sum::<usize>()
    }

    /// Writes the states that best fill the datagram.
    pub(super) fn pay(
        &mut self,
        index: NeighbourIndex,
        backlog: &mut Backlog,
        wall: &Wall<'_>,
        states: &mut StateWriter<'_, '_>,
    ) {
        let room = states.writer.room();
        let (oldest, others) = match states.allowance() {
            0 => pack::choose(&backlog.sizes, room),
            age => {
                let sizes = backlog.sizes.iter().map(|size| size + age);
                pack::choose(&Vec::<u8, CANDIDATES>::from_iter(sizes), room)
            }
        };
        let mut put_off = 0;
        backlog.dequeue(oldest, others, |slot| {
            let (Some(entry), Some(marks)) = (wall.at(slot), self.marks.get_mut(usize::from(slot)))
            else {
                return;
            };
            if states.push(entry) {
                marks.owed.remove(index);
                marks.informed.insert(index);
            } else {
                // It, or one before it, has grown since it was queued.
                marks.waiting.insert(index);
                put_off += 1;
            }
        });
        backlog.waiting += put_off;
        if backlog.waiting > 0 {
            self.refill(index, backlog, wall);
        }
    }

    /// Queues waiting states, going round the table so that each gets its turn.
    fn refill(&mut self, index: NeighbourIndex, backlog: &mut Backlog, wall: &Wall<'_>) {
        while backlog.waiting > 0 && !backlog.slots.is_full() {
            let (before, after) =
                self.marks.split_at_checked(backlog.search_from).unwrap_or_default();
            let find = |marks: &[Marks]| marks.iter().position(|it| it.waiting.contains(index));
            let next = find(after).map(|offset| before.len() + offset).or_else(|| find(before));
            let Some(slot) = next else { return };
            if let (Some(marks), Some(entry)) = (self.marks.get_mut(slot), wall.at(slot as Slot)) {
                marks.waiting.remove(index);
                backlog.enqueue(slot as Slot, entry.state().size());
            }
            (backlog.waiting, backlog.search_from) = (backlog.waiting - 1, slot + 1);
        }
    }
}
