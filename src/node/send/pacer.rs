//! The ceilings of the pace: a token bucket for each neighbour, and one over them all.

use crate::Instant;
use crate::base::bucket::{Bucket, Rate};
use crate::node::config::Pace;
use crate::wall::Wall;
use crate::wire::{MAX_DATAGRAM, size};

/// The bounds of [`Pace::Auto`] for one neighbour, in bytes a second.
const AUTO_EACH: (u32, u32) = (32_000, 100_000);

/// [`Pace::Auto`] over all neighbours. With IPv6, UDP and Ethernet headers this is 0.93 Mbit/s.
const AUTO_OVERALL: u64 = 110_000;

/// Tokens of the shared bucket that only a short reply may use, so that it need not queue behind
/// other neighbours' bursts. Such replies may take a quarter of the shared rate, and no more, so
/// that they cannot stop the bursts.
const RESERVE: u32 = MAX_DATAGRAM as u32;

/// The longest short reply: a datagram with one Node State, and perhaps the announcement.
const SHORT: usize = size::HEADER + size::NODE_STATE_REQUEST + size::MAX_NODE_STATE;

pub(in crate::node) struct Pacer {
    pace: Pace,
    burst: u32,
    each: Rate,
    overall: Rate,
    shared: Bucket,
    express: Rate,
    reserve: Bucket,
}

impl Pacer {
    pub fn new(pace: Pace, burst: u32, wall: &Wall<'_>) -> Self {
        // A datagram leaves a little after it is timed. The sixteenth that is kept back stops a
        // late one, followed by a punctual one, from exceeding the burst on the wire.
        let burst = (burst - burst / 16).max(MAX_DATAGRAM as u32);
        let ([each, overall, express], [shared, reserve]) =
            ([Rate::UNLIMITED; 3], [Bucket::FULL; 2]);
        let mut pacer = Self { pace, burst, each, overall, shared, express, reserve };
        pacer.follow(wall);
        pacer
    }

    /// Bytes a second to one neighbour, if there is a limit.
    pub fn rate(&self, wall: &Wall<'_>) -> Option<u32> {
        match self.pace {
            Pace::Auto => {
                // Joining takes one Node Hash and one Node State for each entry.
                let join = 2 * size::NODE_HASH * wall.len() + wall.data_bytes();
                Some((join as u32).clamp(AUTO_EACH.0, AUTO_EACH.1))
            }
            Pace::Fixed(rate) => Some(rate),
            Pace::Unlimited => None,
        }
    }

    /// Sets the rates for the wall as it now is.
    pub fn follow(&mut self, wall: &Wall<'_>) {
        let Some(rate) = self.rate(wall).map(u64::from) else { return };
        let overall = if self.pace == Pace::Auto { AUTO_OVERALL } else { 2 * rate };
        self.each = Rate::per_second(rate, self.burst);
        self.overall = Rate::per_second(overall, self.burst.saturating_mul(2));
        self.express = Rate::per_second(overall / 4, RESERVE);
    }

    /// When the shared bucket can serve the next in turn. That takes a full datagram and the
    /// reserve whatever is to be sent, or else small datagrams would always get there first.
    fn turn_at(&self) -> Instant {
        self.shared.ready_at(self.overall, size::MAX_SENT as u32 + RESERVE)
    }

    /// Whether there is a limit at all.
    #[inline]
    pub fn is_limited(&self) -> bool {
        self.pace != Pace::Unlimited
    }

    /// When a datagram of `size` bytes may go to the owner of `bucket`, who may have been `slowed`.
    pub fn ready_at(&self, bucket: &Bucket, slowed: Option<Rate>, size: usize) -> Instant {
        let bytes = size as u32;
        let mut shared_at = self.turn_at();
        if size <= SHORT {
            let express_at = self.reserve.ready_at(self.express, bytes);
            shared_at = shared_at.min(express_at.max(self.shared.ready_at(self.overall, bytes)));
        }
        self.own_ready_at(bucket, slowed, size).max(shared_at)
    }

    /// The same, as far as the neighbour's own bucket decides.
    fn own_ready_at(&self, bucket: &Bucket, slowed: Option<Rate>, size: usize) -> Instant {
        bucket.ready_at(slowed.unwrap_or(self.each), size as u32)
    }

    pub fn spend(&mut self, bucket: &mut Bucket, slowed: Option<Rate>, now: Instant, size: usize) {
        let bytes = size as u32;
        if now < self.turn_at() {
            self.reserve.spend(self.express, now, bytes);
        }
        bucket.spend(slowed.unwrap_or(self.each), now, bytes);
        self.shared.spend(self.overall, now, bytes);
    }
}
