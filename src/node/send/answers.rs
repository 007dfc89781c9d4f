//! The answering side of range reconciliation. A request is kept only until its answer is written,
//! from the wall as it then is.

use heapless::{Deque, Vec};

use super::states::StateWriter;
use crate::Instant;
use crate::node::context::Context;
use crate::wall::{Entry, Slot, Wall};
use crate::wire::NodeId;
use crate::wire::extension::{
    ENTRIES_SIZE, Extension, FAN_OUT, IdRange, Item, MAX_IN_FLIGHT, Name, Part, Salt,
};

/// The greatest size of one part of a Range Split or one entry of a Range List, and the most bytes
/// before the first.
const RECORD: usize = 12;
const PREAMBLE: usize = 7;

/// A Range Request, or without a salt an Entries Request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::node) struct Request {
    pub tag: u16,
    pub range: IdRange,
    pub salt: Option<Salt>,
}

/// One neighbour's requests, oldest first.
#[derive(Default)]
pub(in crate::node) struct Requests {
    queue: Deque<Request, MAX_IN_FLIGHT>,
}

impl Requests {
    /// Queues a request, unless it is a repeat. If the queue is full, its oldest request is from a
    /// comparison that has been given up, and makes room.
    pub fn push(&mut self, request: Request) {
        if self.queue.iter().all(|queued| *queued != request) {
            if self.queue.is_full() {
                self.queue.pop_front();
            }
            let _ = self.queue.push_back(request);
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn clear(&mut self) {
        self.queue.clear();
    }

    /// About how many bytes the answers take, counting no further than `limit`.
    pub fn bytes(&self, wall: &Wall<'_>, limit: usize) -> usize {
        let state_size = |entry: &Entry| usize::from(entry.state().size());
        let size = |request: &Request| match (wall.slots_in(request.range), request.salt) {
            (slots, Some(_)) => PREAMBLE + RECORD * slots.len().min(FAN_OUT),
            (slots, None) => match fitting(wall.all_at(slots).map(state_size), limit) {
                (count, _) if count < slots.len() => limit,
                (_, bytes) => ENTRIES_SIZE + bytes,
            },
        };
        self.queue.iter().map(size).sum()
    }

    /// When the next answer may be computed, if there is a request.
    pub fn ready_at(&self, context: &Context) -> Option<Instant> {
        self.queue
            .front()
            .map(|request| request.salt.map_or(Instant::MIN, |_| context.work.scans_at()))
    }

    /// Writes answers in the order of the requests, as far as they fit.
    pub(super) fn write(
        &mut self,
        wall: &Wall<'_>,
        states: &mut StateWriter<'_, '_>,
        now: Instant,
        context: &mut Context,
    ) {
        while let Some(&Request { tag, range, salt }) = self.queue.front() {
            let slots = wall.slots_in(range);
            let fits = PREAMBLE + RECORD * slots.len().min(FAN_OUT) <= states.writer.room();
            let written = match salt {
                None => write_entries(tag, range, slots, wall, states),
                Some(salt) if fits && context.work.scans_at() <= now => {
                    context.count_scan(slots.len(), now);
                    describe(tag, salt, slots, wall).write(states.writer)
                }
                Some(_) => false,
            };
            if !written {
                return;
            }
            self.queue.pop_front();
        }
    }
}

/// How many of the first `sizes` fit in `room` bytes, and their sum.
fn fitting(sizes: impl Iterator<Item = usize>, room: usize) -> (usize, usize) {
    let (mut count, mut bytes) = (0, 0);
    for size in sizes {
        if bytes + size > room {
            break;
        }
        count += 1;
        bytes += size;
    }
    (count, bytes)
}

/// Writes an Entries TLV and as many Node States as fit. Returns false if none does.
fn write_entries(
    tag: u16,
    range: IdRange,
    slots: &[Slot],
    wall: &Wall<'_>,
    states: &mut StateWriter<'_, '_>,
) -> bool {
    let sizes = wall.all_at(slots).map(|entry| states.size_of(entry));
    let (count, _) = fitting(sizes, states.writer.room().saturating_sub(ENTRIES_SIZE));
    let sent = slots.get(..count).unwrap_or_default();
    let last = if count == slots.len() { Some(range.last) } else { last_id(wall, sent) };
    last.is_some_and(|last| Extension::Entries { tag, last }.write(states.writer))
        && wall.all_at(sent).all(|entry| states.push(entry))
}

fn last_id(wall: &Wall<'_>, slots: &[Slot]) -> Option<NodeId> {
    wall.at(*slots.last()?).map(Entry::id)
}

/// Lists a short range, and splits a longer one.
fn describe(tag: u16, salt: Salt, slots: &[Slot], wall: &Wall<'_>) -> Extension {
    if slots.len() <= FAN_OUT {
        let item = |entry: &Entry| Item {
            name: Name { id: entry.id(), seqno: entry.seqno() },
            check: salt.check(entry.hash()),
        };
        return Extension::RangeList { tag, items: wall.all_at(slots).map(item).collect() };
    }
    let (count, mut parts) = (Part::count_for(slots.len()), Vec::new());
    for number in 0..count {
        let [start, end] = [number, number + 1].map(|number| slots.len() * number / count);
        let part = slots.get(start..end).unwrap_or_default();
        let next = slots.get(end).and_then(|&slot| wall.at(slot)).map(Entry::id);
        let last = last_id(wall, part)
            .zip(next)
            .map_or(IdRange::ALL.last, |(low, high)| Part::boundary(low, high));
        let _ = parts
            .push(Part { last, fingerprint: salt.fingerprint(wall.all_at(part).map(Entry::hash)) });
    }
    Extension::RangeSplit { tag, count: slots.len() as u16, parts }
}
