//! Following the wall from outside the loop.

use std::collections::VecDeque;
use std::time::Duration;
use std::{fmt, iter};

use super::error::Error;
use super::mailbox::{Position, Requests};
use crate::Instant;
use crate::os::clock::Clock;
use crate::relay::roll::Roll;
use crate::wall::{Age, Entry, Wall};
use crate::wire::{NodeId, Seqno};

/// The most entries that one request copies, so that it holds the loop only briefly.
const BATCH: usize = 64;

/// An entry that is new, has a new version, or has left the wall. Equality leaves the age aside.
#[derive(Clone, Debug, Eq)]
#[non_exhaustive]
pub struct Change {
    /// Who published it.
    pub id: NodeId,
    /// Which of their posts it is.
    pub seqno: Seqno,
    /// Up to 192 bytes: usually UTF-8, but they may be anything.
    pub data: Vec<u8>,
    /// The time from when its author posted it to when [`Changes::next`] returned it. For an entry
    /// that has left the wall it is at least zero.
    pub age: Age,
    /// Whether it has left the wall, because it was blocked or was blank on a full wall. The data is
    /// then empty, and the seqno is the last that was reported.
    pub removed: bool,
}

impl PartialEq for Change {
    fn eq(&self, other: &Self) -> bool {
        let Self { id, seqno, data, age: _, removed } = other;
        (&self.id, &self.seqno, &self.data, &self.removed) == (id, seqno, data, removed)
    }
}

/// The entries of a wall in the order in which they change, from
/// [`Relay::changes`](super::Relay::changes).
///
/// The relay queues nothing for a reader, so one may be as slow as it likes. It then misses
/// versions that were replaced in the meantime, but never the latest while the relay runs.
pub struct Changes {
    requests: Requests,
    position: Position,
    roll: Roll,
    fetched: VecDeque<Change>,
    /// Started when those were copied from the wall.
    since_fetch: Clock,
}

/// What one request copies from the wall.
struct Batch {
    /// Every id on the wall, if entries have left it.
    present: Option<Vec<NodeId>>,
    changes: Vec<Change>,
    end: Position,
    since_read: Clock,
}

impl Changes {
    pub(super) fn new(requests: Requests) -> Self {
        Self {
            requests,
            position: Position::START,
            roll: Roll::default(),
            fetched: VecDeque::new(),
            since_fetch: Clock::start(),
        }
    }

    /// Waits for the next change. Returns `None` once the relay has stopped.
    ///
    /// Dropping the future loses no change, so it may be raced against a timer.
    pub async fn next(&mut self) -> Option<Change> {
        while self.fetched.is_empty() {
            self.fetch().await.ok()?;
        }
        let change = self.fetched.pop_front()?;
        let waited = self.since_fetch.now().since(Instant::ZERO);
        Some(Change {
            age: Age::new(change.age.duration() + waited, change.age.is_exact()),
            ..change
        })
    }

    /// Takes one batch from the wall, or waits until there may be one.
    async fn fetch(&mut self) -> Result<(), Error> {
        // Listen before looking, or a change between the two would wake nobody.
        let (changed, from) = (self.requests.listen(), self.position);
        let batch =
            self.requests.call(move |turn| Batch::read(turn.node.wall(), turn.now, from)).await?;
        self.since_fetch = batch.since_read;
        let gone = batch.present.map(|ids| self.roll.answer(&ids, true)).unwrap_or_default();
        let age = Age::AtLeast(Duration::ZERO);
        let removal = |(id, seqno)| Change { id, seqno, data: Vec::new(), age, removed: true };
        self.fetched.extend(gone.into_iter().map(removal));
        batch.changes.iter().for_each(|change| self.roll.insert(change.id, change.seqno));
        self.fetched.extend(batch.changes);
        self.position = batch.end;
        if self.fetched.is_empty() {
            changed.await;
        }
        Ok(())
    }
}

impl Batch {
    fn read(wall: &Wall, now: Instant, Position { mut cursor, removals }: Position) -> Self {
        let present = (removals != wall.removals()).then(|| wall.iter().map(Entry::id).collect());
        let change = |entry: &Entry| Change {
            id: entry.id(),
            seqno: entry.seqno(),
            data: entry.data().into(),
            age: entry.age(now),
            removed: false,
        };
        let changes =
            iter::from_fn(|| wall.next_change(&mut cursor)).take(BATCH).map(change).collect();
        let end = Position { cursor, removals: wall.removals() };
        Self { present, changes, end, since_read: Clock::start() }
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").finish_non_exhaustive()
    }
}
