//! Passing a change on without being asked.
//!
//! On a quiet wall a change is pushed in full to every neighbour at once. On a busy one each
//! neighbour is told of several changes together, less those that it has told us of meanwhile.
//! Where it speaks the extension it gets only their names, and asks for what it lacks, so an entry
//! crosses about one link for each node. Only a change of the wall is passed on, so nothing loops.

use core::time::Duration;

use heapless::Vec;

use super::queue::{Backlog, SendQueue};
use crate::Instant;
use crate::base::bucket::{Bucket, Rate};
use crate::node::table::NeighbourIndex;
use crate::wall::{Cursor, OWN, Slot, Wall};
use crate::wire::Writer;
use crate::wire::extension::{Extension, MAX_NAMES, NAME_SIZE, Name};

/// A wall is quiet while its changes come no faster than this.
const QUIET: Rate = Rate::every(Duration::from_millis(500), 8);

/// On a busy wall, the node sends news about once in this time, to one neighbour after another.
const NEWS_GAP: Duration = Duration::from_millis(80);

/// Tells a quiet wall from a busy one.
pub(super) struct Activity {
    changes: Bucket,
    posts: Bucket,
}

impl Activity {
    pub const fn new() -> Self {
        Self { changes: Bucket::FULL, posts: Bucket::FULL }
    }

    /// Counts a post of ours. Returns whether `gap` has passed since the last for which it had.
    pub fn count_post(&mut self, gap: Duration, now: Instant) -> bool {
        self.posts.take(Rate::every(gap, 1), now)
    }

    /// Counts a change, and returns whether the wall is quiet. Changes that find it busy count too,
    /// so it stays busy until they pause.
    pub fn count_change(&mut self, now: Instant) -> bool {
        self.changes.take(QUIET, now) || {
            self.changes.drain(QUIET, now);
            false
        }
    }
}

/// The time between news to each of `neighbours` neighbours, on a busy wall. A change is news to all
/// but the one that it came from.
pub(super) fn period(neighbours: u32) -> Duration {
    NEWS_GAP * neighbours.saturating_sub(1).max(3)
}

/// The changes that one neighbour has yet to be told of.
#[derive(Default)]
pub(super) struct Feed {
    /// Where in the wall's order of changes they begin.
    cursor: Option<Cursor>,
    told_at: Option<Instant>,
}

impl Feed {
    /// The entry in `slot`, which changed last, is news to the neighbour. In a `hurry`, it is due at once.
    pub fn add(&mut self, slot: Slot, hurry: bool, wall: &Wall<'_>) {
        self.cursor.get_or_insert_with(|| wall.just_before(slot));
        self.told_at.take_if(|_| hurry);
    }

    #[inline]
    pub fn is_pending(&self) -> bool {
        self.cursor.is_some()
    }

    /// When the news goes even if no other datagram does.
    pub fn due_at(&self, period: Duration, now: Instant) -> Option<Instant> {
        self.cursor.map(|_| self.told_at.map_or(now, |at| at + period))
    }

    /// Takes enough news for the packer to fill `limit` bytes, and queues as Node States what is to go in full: all of it
    /// if the neighbour cannot take `names`, and else our own post, which nobody else has. Returns
    /// how many states that queued, and how many bytes the names take.
    pub fn prepare(
        &mut self,
        (index, backlog): (NeighbourIndex, &mut Backlog),
        queue: &mut SendQueue<'_>,
        wall: &Wall<'_>,
        (names, limit): (bool, usize),
        now: Instant,
    ) -> (u64, usize) {
        let Some(mut cursor) = self.cursor else { return (0, 0) };
        let (mut queued, mut bytes) = (0, 0);
        while bytes + backlog.queued_bytes() < 2 * limit {
            let Some((slot, entry)) = wall.next_changed_slot(&mut cursor) else {
                if bytes == 0 {
                    self.cursor = None;
                    self.told_at = Some(now).filter(|_| queued > 0).or(self.told_at);
                }
                break;
            };
            match queue.informed(slot).filter(|informed| !informed.contains(index)) {
                Some(_) if names && slot != OWN => bytes += NAME_SIZE,
                Some(informed) => {
                    informed.insert(index);
                    queue.owe(index, backlog, slot, entry);
                    queued += 1;
                }
                None => {}
            }
            // Names are only counted here, so the cursor stops before the first.
            if bytes == 0 {
                self.cursor = Some(cursor);
            }
        }
        (queued, bytes)
    }

    /// Writes as many names as fit, and returns how many that is.
    pub fn write(
        &mut self,
        index: NeighbourIndex,
        queue: &mut SendQueue<'_>,
        wall: &Wall<'_>,
        writer: &mut Writer<'_>,
        now: Instant,
    ) -> u64 {
        let mut written = 0;
        while let Some(cursor) = &mut self.cursor {
            let room = MAX_NAMES.min(writer.room().saturating_sub(2) / NAME_SIZE);
            let mut names = Vec::new();
            while names.len() < room
                && let Some((slot, entry)) = wall.next_changed_slot(cursor)
            {
                if queue.informed(slot).is_some_and(|informed| informed.insert(index)) {
                    let _ = names.push(Name { id: entry.id(), seqno: entry.seqno() });
                }
            }
            let count = names.len();
            if count < room {
                self.cursor = None;
            }
            if count == 0 || !Extension::News(names).write(writer) {
                break;
            }
            written += count as u64;
        }
        // Names that did not fit are still due.
        if self.cursor.is_none() {
            self.told_at = Some(now);
        }
        written
    }
}
