//! Whether a list of Node Hashes has arrived whole. The base protocol gives it no end mark.

use core::time::Duration;

use crate::Instant;
use crate::wire::{NetworkHash, NetworkHasher, NodeHash};

/// The time that one Node Hash takes on a line of 5 kbit/s.
const SLOWEST_HASH: Duration = Duration::from_millis(50);

/// One list, as far as it has come.
pub(in crate::node) struct List {
    hasher: NetworkHasher,
    length: u32,
    /// When the request or the latest Node Hash went by.
    active_at: Instant,
}

impl List {
    pub fn new(now: Instant) -> Self {
        Self { hasher: NetworkHasher::default(), length: 0, active_at: now }
    }

    pub fn push(&mut self, hash: NodeHash, now: Instant) {
        self.hasher.push(hash);
        (self.length, self.active_at) = (self.length.saturating_add(1), now);
    }

    pub fn len(&self) -> u32 {
        self.length
    }

    /// When the list that began at `began_at` last showed that it goes on. Node Hashes that only
    /// drip in, or are more than any wall has, are no list.
    pub fn active_at(&self, began_at: Instant) -> Instant {
        self.active_at.min(began_at + SLOWEST_HASH * self.length.min(1 << 17))
    }

    /// Whether it is the whole of the wall with this hash.
    pub fn adds_up_to(&self, hash: Option<NetworkHash>) -> bool {
        self.length > 0 && Some(self.hasher.clone().finish()) == hash
    }
}

/// What one neighbour's earlier lists were like.
#[derive(Default)]
pub(super) struct ListHistory {
    /// The length that a whole list is expected to have.
    length: u32,
    /// Whether its whole lists add up to its hash. Many implementations' never do.
    adds_up: bool,
    /// Whether the latest list was empty, or not as long as an earlier one led us to expect.
    uneven: bool,
}

impl ListHistory {
    pub fn are_uneven(&self) -> bool {
        self.uneven
    }

    /// Records a list that has ended, and returns whether it is known to be whole. Where the hash
    /// cannot show that, it must be exactly as long as the longest before it.
    pub fn is_whole(&mut self, list: &List, theirs: Option<NetworkHash>) -> bool {
        let adds_up = list.adds_up_to(theirs);
        let as_expected = list.length > 0 && list.length == self.length;
        let whole = adds_up || (as_expected && !self.adds_up);
        self.uneven = list.length == 0 || (self.length > 0 && !as_expected);
        // A short list can add up in any order, so a full one that does not ends that trust.
        self.adds_up = adds_up || (self.adds_up && !as_expected);
        // A wall may shrink, when its node restarts, so shorter lists slowly lower the expectation.
        self.length = list.length + self.length.saturating_sub(list.length) * 3 / 4;
        whole
    }
}
