//! Passing a change on without being asked.
//!
//! Neighbours are told of changes in turn, one in each `TURN`, less those changes that they have
//! told us of meanwhile. One that speaks the extension gets only their names and asks for what it
//! lacks, so an entry crosses about one link for each node. The busier the wall, the more changes
//! share a datagram. Only a change of the wall is passed on, so nothing loops.
//!
//! A change that is rare enough skips the queue, and goes in full to every neighbour at once. So
//! does our own post, which nobody else has.

use core::time::Duration;

use heapless::Vec;

use super::queue::{Backlog, SendQueue};
use crate::Instant;
use crate::base::bucket::{Bucket, Rate};
use crate::node::index::NeighbourIndex;
use crate::node::link::Link;
use crate::wall::{Cursor, Slot, Wall};
use crate::wire::extension::{Extension, MAX_NAMES, NAME_SIZE, Name};
use crate::wire::{Tlv, Writer, size};

/// Changes that skip the queue. Each crosses every link, so they have to be rare.
const LONE_CHANGES: Rate = Rate::every(Duration::from_secs(10), 4);

/// The gap between one neighbour's news and the next one's. It lets each hear from others first.
const TURN: Duration = Duration::from_millis(60);

/// On a busy wall, the node sends news about once in this time.
const NEWS_GAP: Duration = Duration::from_millis(80);

/// The node's timers for news.
pub(in crate::node) struct NewsClock {
    changes: Bucket,
    posts: Bucket,
    next_turn_at: Instant,
    period: Duration,
}

impl NewsClock {
    pub const fn new() -> Self {
        Self {
            changes: Bucket::FULL,
            posts: Bucket::FULL,
            next_turn_at: Instant::MIN,
            period: NEWS_GAP,
        }
    }

    /// The least time between news to one neighbour, and so about the longest that it is held back.
    pub fn period(&self) -> Duration {
        self.period
    }

    /// A change is news to all `neighbours` but the one that it came from.
    pub fn set_neighbours(&mut self, neighbours: u32) {
        self.period = NEWS_GAP * neighbours.saturating_sub(1).max(3);
    }

    /// Counts a change, which may be our `own` post, and returns whether it may skip the queue.
    /// Changes that may not count too, so a wall stays busy until they pause.
    pub fn may_skip_queue(&mut self, own: bool, now: Instant) -> bool {
        let is_lone = self.changes.take(LONE_CHANGES, now);
        if !is_lone {
            self.changes.drain(LONE_CHANGES, now);
        }
        is_lone || (own && self.posts.take(Rate::every(self.period / 2, 1), now))
    }

    /// A neighbour has had its turn.
    pub(super) fn take_turn(&mut self, now: Instant) {
        self.next_turn_at = now + TURN;
    }
}

/// The changes that one neighbour has yet to be told of.
pub(in crate::node) struct Feed {
    /// Where in the wall's order of changes they begin.
    cursor: Option<Cursor>,
    told_at: Instant,
}

impl Feed {
    pub(super) const fn new() -> Self {
        Self { cursor: None, told_at: Instant::MIN }
    }

    /// The entry in `slot`, which changed last, is news to the neighbour.
    pub fn add(&mut self, slot: Slot, wall: &Wall<'_>) {
        self.cursor.get_or_insert_with(|| wall.just_before(slot));
    }

    /// When the news goes even if no other datagram does.
    #[inline]
    pub(super) fn due_at(&self, clock: &NewsClock) -> Option<Instant> {
        self.cursor.map(|_| clock.next_turn_at.max(self.told_at + clock.period))
    }

    /// Moves on to the next change that the neighbour has not heard of, and returns its slot.
    fn peek(
        &mut self,
        index: NeighbourIndex,
        queue: &SendQueue<'_>,
        wall: &Wall<'_>,
    ) -> Option<Slot> {
        loop {
            let mut after = self.cursor?;
            match wall.next_changed_slot(&mut after) {
                Some((slot, _)) if !queue.is_informed(index, slot) => return Some(slot),
                next => self.cursor = next.map(|_| after),
            }
        }
    }

    /// Takes the next change that the neighbour has not heard of.
    fn pop(
        &mut self,
        index: NeighbourIndex,
        queue: &mut SendQueue<'_>,
        wall: &Wall<'_>,
    ) -> Option<Slot> {
        let slot = self.peek(index, queue, wall)?;
        queue.set_informed(index, slot);
        Some(slot)
    }

    /// Ends a turn. News that did not fit is still due.
    fn rest(
        &mut self,
        index: NeighbourIndex,
        queue: &SendQueue<'_>,
        wall: &Wall<'_>,
        now: Instant,
    ) {
        if self.peek(index, queue, wall).is_none() {
            self.told_at = now;
        }
    }

    /// Whether there is anything to tell.
    pub(super) fn has_news(
        &mut self,
        index: NeighbourIndex,
        queue: &SendQueue<'_>,
        wall: &Wall<'_>,
    ) -> bool {
        self.peek(index, queue, wall).is_some()
    }

    /// For a base peer: queues enough states for the packer to fill a datagram. Returns how many.
    pub(super) fn queue_states(
        &mut self,
        index: NeighbourIndex,
        backlog: &mut Backlog,
        queue: &mut SendQueue<'_>,
        wall: &Wall<'_>,
        now: Instant,
    ) -> u64 {
        let mut queued = 0;
        while backlog.queued_bytes() < 2 * size::MAX_SENT
            && let Some(slot) = self.pop(index, queue, wall)
            && let Some(entry) = wall.at(slot)
        {
            queue.owe(index, backlog, slot, entry);
            queued += 1;
        }
        self.rest(index, queue, wall, now);
        queued
    }

    /// Writes as many names as fit, and returns how many that is. While extension TLVs may not be
    /// sent, Node Hashes do the same job in more bytes.
    pub(super) fn write_names(
        &mut self,
        index: NeighbourIndex,
        link: &Link,
        queue: &mut SendQueue<'_>,
        wall: &Wall<'_>,
        writer: &mut Writer<'_>,
        now: Instant,
    ) -> u64 {
        let mut entries = core::iter::from_fn(|| wall.at(self.pop(index, queue, wall)?));
        let mut written = 0;
        if link.takes_extension {
            loop {
                let room = MAX_NAMES.min(writer.room().saturating_sub(2) / NAME_SIZE);
                let names: Vec<Name, MAX_NAMES> = (entries.by_ref().take(room))
                    .map(|entry| Name { id: entry.id(), seqno: entry.seqno() })
                    .collect();
                written += names.len() as u64;
                if names.is_empty() || !Extension::News(names).write(writer) {
                    break;
                }
            }
        } else {
            for entry in entries.take(writer.room() / size::NODE_HASH) {
                written += u64::from(writer.push(&Tlv::NodeHash(entry.summary())));
            }
        }
        self.rest(index, queue, wall, now);
        written
    }

    /// Whether more is left to tell.
    pub(super) fn is_pending(&self) -> bool {
        self.cursor.is_some()
    }
}
