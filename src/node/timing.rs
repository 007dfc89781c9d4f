//! Deadlines, and the time-outs that are derived from a measured round trip.

use core::time::Duration;

use crate::Instant;

/// The time-out before any round trip has been measured.
const FIRST_TIMEOUT: Duration = Duration::from_millis(500);

/// The bounds of a time-out. The lower one covers a neighbour's own pacing.
const TIMEOUTS: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(8));

/// The earliest of the deadlines that it is given.
#[derive(Clone, Copy, Default)]
pub(super) struct Earliest(pub Option<Instant>);

impl Earliest {
    pub fn add(&mut self, deadline: impl Into<Option<Instant>>) {
        self.0 = match (self.0, deadline.into()) {
            (Some(a), Some(b)) => Some(a.min(b)),
            (a, b) => a.or(b),
        };
    }

    /// Whether `deadline` has come. If not, it is added.
    pub fn is_due(&mut self, deadline: impl Into<Option<Instant>>, now: Instant) -> bool {
        let deadline = deadline.into();
        let due = deadline.is_some_and(|at| at <= now);
        if !due {
            self.add(deadline);
        }
        due
    }
}

/// How long a neighbour takes to answer. As in RFC 6298, each time-out doubles the next until a new
/// measurement is made.
#[derive(Clone, Copy, Default)]
pub(super) struct RoundTrip {
    smoothed: Option<Duration>,
    latest: Duration,
    doublings: u8,
}

impl RoundTrip {
    /// Takes a sample, which must not come from a request that was sent twice (Karn's rule).
    pub fn measure(&mut self, sample: Duration) {
        let sample = sample.min(TIMEOUTS.1);
        self.smoothed = Some(self.smoothed.map_or(sample, |smoothed| (smoothed + sample) / 2));
        self.latest = sample;
        self.doublings = 0;
    }

    /// Takes the time until an answer to a request that may have been repeated. That is only an
    /// upper bound, so it counts only for want of any other sample.
    pub fn assume(&mut self, bound: Duration) {
        if self.smoothed.is_none() {
            self.measure(bound);
        }
    }

    /// Starts from at least the first time-out, so that one quick answer does not make it short.
    pub fn assume_slow(&mut self, sample: Duration) {
        self.smoothed.get_or_insert(sample.clamp(FIRST_TIMEOUT, TIMEOUTS.1));
    }

    /// The latest sample, or zero if there is none.
    pub fn latest(&self) -> Duration {
        self.latest
    }

    /// How long an answer may take: three round trips.
    pub fn timeout(&self) -> Duration {
        self.smoothed.map_or(FIRST_TIMEOUT, |smoothed| smoothed * 3).clamp(TIMEOUTS.0, TIMEOUTS.1)
    }

    /// How long after our answer the neighbour's next request may come: a round trip and a half.
    pub fn next_request_within(&self) -> Duration {
        self.smoothed.map_or(FIRST_TIMEOUT, |smoothed| smoothed * 3).max(TIMEOUTS.0) / 2
    }

    /// The time-out, doubled for each one since the last sample.
    pub fn retry_timeout(&self) -> Duration {
        TIMEOUTS.1.min(self.timeout() * (1 << self.doublings))
    }

    /// Whether the time-out has reached its bound.
    pub fn is_exhausted(&self) -> bool {
        self.retry_timeout() == TIMEOUTS.1
    }

    pub fn back_off(&mut self) {
        self.doublings += u8::from(!self.is_exhausted());
    }

    pub fn forget_timeouts(&mut self) {
        self.doublings = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_answer_to_a_repeated_request_does_not_lengthen_the_timeout() {
        let mut round_trip = RoundTrip::default();
        round_trip.assume(Duration::from_millis(100));
        round_trip.assume(Duration::from_secs(22));
        assert_eq!(round_trip.timeout(), Duration::from_millis(300));
    }
}
