//! A limit on the answers that copies of one message draw.
//!
//! Without it, one recorded Hello could be used to fill our uplink. A limit on all answers together
//! would let the same flood shut newcomers out. So this one never refuses a message that it has not
//! seen, and a flood of more different recordings than it remembers gets past it.

use core::time::Duration;

use super::primitives::prefix;
use crate::Instant;
use crate::base::bucket::{Bucket, Rate};

/// Twice what an initiator's retries need, since a network may duplicate them.
const ANSWERS: Rate = Rate::every(Duration::from_millis(500), 4);

/// Remembers the `N` messages that have drawn the most answers of late.
pub(super) struct Repeats<const N: usize>([(u64, Bucket); N]);

impl<const N: usize> Repeats<N> {
    pub const fn new() -> Self {
        Self([(0, Bucket::FULL); N])
    }

    /// Whether the message may be answered now. `name` is a token or a tag of its own, which no
    /// stranger can choose.
    pub fn allow(&mut self, now: Instant, name: &[u8]) -> bool {
        let mark = u64::from_be_bytes(prefix(name));
        let slots = self.0.iter_mut();
        let slot = slots.min_by_key(|(owner, it)| (*owner != mark, it.ready_at(ANSWERS, 1)));
        slot.is_none_or(|(owner, bucket)| {
            if core::mem::replace(owner, mark) != mark {
                *bucket = Bucket::FULL;
            }
            bucket.take(ANSWERS, now)
        })
    }
}
