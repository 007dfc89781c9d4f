//! The bound on the work that other nodes can cause.

use dazibao::Instant;
use dazibao::node::{Node, WORK_LIMIT};

/// Holds the entries that one node hashes, sorts or reads to a token bucket.
pub struct WorkMeter {
    per_second: f64,
    burst: f64,
    tokens: f64,
    entries_read: u64,
    checked_at: Instant,
}

impl WorkMeter {
    /// The whole of [`WORK_LIMIT`], from `now` on.
    pub fn new(node: &Node<'_>, now: Instant) -> Self {
        Self::with_limit(WORK_LIMIT, node, now)
    }

    /// So many entries a second from `now` on, and so many beyond that at once.
    pub fn with_limit((per_second, burst): (u64, u64), node: &Node<'_>, now: Instant) -> Self {
        Self {
            per_second: per_second as f64,
            burst: burst as f64,
            tokens: burst as f64,
            entries_read: node.stats().entries_read,
            checked_at: now,
        }
    }

    /// Panics if the node has gone over the limit.
    #[track_caller]
    pub fn check(&mut self, node: &Node<'_>, now: Instant) {
        let spent = node.stats().entries_read - self.entries_read;
        let earned = self.per_second * now.since(self.checked_at).as_secs_f64();
        self.tokens = self.burst.min(self.tokens + earned - spent as f64);
        self.entries_read += spent;
        self.checked_at = now;
        assert!(self.tokens >= 0.0, "{:.0} entries too many were read by {now:?}", -self.tokens);
    }
}
