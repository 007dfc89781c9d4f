//! One published datum.

use core::fmt;
use core::time::Duration;

use super::age::HeadStart;
use super::{Age, NONE, Slot};
use crate::Instant;
use crate::base::text::Escaped;
use crate::wire::{EncodedState, NodeHash, NodeId, Seqno, Summary};

/// What one node has published, with its hash.
#[repr(C, packed(4))] // Padding to eight bytes would cost four in every entry.
pub struct Entry {
    pub(super) changed_at: Instant,
    head_start: HeadStart,
    /// The entries that changed just before and just after this one.
    pub(super) older: Slot,
    pub(super) newer: Slot,
    state: EncodedState,
}

impl Entry {
    /// An entry of unknown age. `None` if the data is too long.
    pub(super) fn new(summary: Summary, data: &[u8]) -> Option<Self> {
        let state = EncodedState::new(summary, data)?;
        let head_start = HeadStart::new(Age::AtLeast(Duration::ZERO), Duration::ZERO);
        Some(Self { changed_at: Instant::MIN, head_start, older: NONE, newer: NONE, state })
    }

    /// Who published it.
    #[inline]
    pub fn id(&self) -> NodeId {
        self.summary().id
    }

    /// Which of their posts it is.
    #[inline]
    pub fn seqno(&self) -> Seqno {
        self.summary().seqno
    }

    /// The hash of the id, the seqno and the data.
    #[inline]
    pub fn hash(&self) -> NodeHash {
        self.summary().hash
    }

    /// The id, the seqno and the hash together.
    #[inline]
    pub fn summary(&self) -> Summary {
        self.state.summary()
    }

    /// Up to 192 bytes: usually UTF-8, but they may be anything.
    pub fn data(&self) -> &[u8] {
        self.state.data()
    }

    /// When this node stored this version. No two changes have the same time.
    pub fn changed_at(&self) -> Instant {
        self.changed_at
    }

    /// The time since its author posted this version.
    pub fn age(&self, now: Instant) -> Age {
        self.head_start.age(now.since(self.changed_at))
    }

    pub(super) fn set_age(&mut self, age: Age, now: Instant) {
        self.head_start = HeadStart::new(age, now.since(self.changed_at));
    }

    /// The Node State that carries it.
    #[inline]
    pub(crate) fn state(&self) -> &EncodedState {
        &self.state
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} \"{}\"", self.id(), self.seqno(), Escaped(self.data()))
    }
}
