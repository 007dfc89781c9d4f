//! When a neighbour is sent our Network Hash.
//!
//! This is Trickle (RFC 6206) for a link with one listener: the interval doubles from `I_MIN`, and
//! starts again when the neighbour may have missed a change. Hearing our own hash back skips to the
//! longest interval. That one is never suppressed, because it is also the keep-alive.

use core::time::Duration;

use crate::Instant;
use crate::base::random::Random;

/// The shortest and the longest interval, as section 5 proposes.
pub(in crate::node) const I_MIN: Duration = Duration::from_secs(2);
pub(in crate::node) const I_MAX: Duration = Duration::from_secs(20);

/// The longest gap is drawn from this range. Under 23.3 s, a neighbour that expires us after 70 s
/// must lose three datagrams in a row to do so.
const KEEP_ALIVE: (Duration, Duration) = (Duration::from_secs(21), Duration::from_secs(23));

pub(in crate::node) struct Trickle {
    interval: Duration,
    due_at: Instant,
    told_at: Instant,
    /// Whether the neighbour has sent us our own hash since the last reset.
    heard_consistent: bool,
    /// How many times it has asked for our list since it last agreed.
    lists_drawn: u8,
}

impl Trickle {
    pub fn new(now: Instant, random: &mut Random) -> Self {
        let due_at = now + gap(I_MIN, random);
        let told_at = Instant::MIN;
        Self { interval: I_MIN, due_at, told_at, heard_consistent: false, lists_drawn: 0 }
    }

    /// When the next hash is due. Each costs a whole list with a base peer that keeps disagreeing,
    /// so such a peer gets no more of them than the specification sends.
    pub fn due_at(&self) -> Instant {
        if self.lists_drawn >= 2 { self.due_at.max(self.told_at + I_MAX) } else { self.due_at }
    }

    pub fn has_heard_consistent(&self) -> bool {
        self.heard_consistent
    }

    /// Whether the hash may go early, in a datagram that is leaving anyway.
    pub fn may_piggyback(&self, now: Instant) -> bool {
        self.told_at + I_MIN <= now || self.due_at <= now + I_MIN / 2
    }

    /// The neighbour may lack something of ours. A hash that merely differs does not reset the
    /// timer (section 5).
    pub fn reset(&mut self, now: Instant, random: &mut Random) {
        if self.interval > I_MIN {
            self.due_at = self.due_at.min(now + gap(I_MIN, random)).max(self.told_at + I_MIN);
        }
        self.interval = I_MIN;
        self.heard_consistent = false;
    }

    /// A wall has come in. The lists that the neighbour asked for meanwhile were no sign of a
    /// quarrel.
    pub fn forgive_lists(&mut self) {
        self.lists_drawn = 0;
    }

    /// Has the next hash go now, unless it is held back.
    pub fn hurry(&mut self, now: Instant) {
        self.due_at = now;
    }

    /// The neighbour has our wall. It is still told so once after each reset, or it would go on
    /// thinking that we differ.
    pub fn hear_consistent(&mut self, random: &mut Random) {
        self.heard_consistent = true;
        self.lists_drawn = 0;
        if I_MIN < self.interval && self.interval < I_MAX {
            self.interval = I_MAX;
            self.due_at = self.told_at + gap(I_MAX, random);
        }
    }

    /// The neighbour asked for our list. Returns whether that is an answer to our hash.
    pub fn hear_list_request(&mut self, now: Instant) -> bool {
        self.lists_drawn = self.lists_drawn.saturating_add(1);
        now < self.told_at + I_MIN
    }

    /// Our hash went out.
    pub fn told(&mut self, now: Instant, random: &mut Random) {
        self.interval = if self.heard_consistent { I_MAX } else { I_MAX.min(self.interval * 2) };
        self.due_at = now + gap(self.interval, random);
        self.told_at = now;
    }
}

fn gap(interval: Duration, random: &mut Random) -> Duration {
    match interval {
        I_MAX => random.between(KEEP_ALIVE.0, KEEP_ALIVE.1),
        _ => random.between(interval / 2, interval),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends the next `N` hashes when they are due, and returns the whole seconds before each.
    fn gaps<const N: usize>(trickle: &mut Trickle, now: &mut Instant) -> [u64; N] {
        [(); N].map(|()| {
            let before = core::mem::replace(now, trickle.due_at());
            trickle.told(*now, &mut Random::for_tests(1));
            now.since(before).as_secs()
        })
    }

    fn trickle() -> (Trickle, Instant, Random) {
        let mut random = Random::for_tests(1);
        (Trickle::new(Instant::ZERO, &mut random), Instant::ZERO, random)
    }

    #[test]
    fn the_gaps_double_up_to_the_keep_alive() {
        let (mut trickle, mut now, _) = trickle();
        let gaps = gaps(&mut trickle, &mut now);
        assert!(matches!(gaps, [1, 2..4, 4..8, 8..16, 21..23, 21..23]), "{gaps:?}");
    }

    #[test]
    fn a_neighbour_that_agrees_is_told_once_more_and_then_only_kept_alive() {
        let (mut trickle, mut now, mut random) = trickle();
        trickle.hear_consistent(&mut random);
        assert!(matches!(gaps(&mut trickle, &mut now), [1, 21..23]));
        trickle.reset(now, &mut random);
        assert!(matches!(gaps(&mut trickle, &mut now), [2]));
        trickle.hear_consistent(&mut random);
        assert!(matches!(gaps(&mut trickle, &mut now), [21..23]));
    }

    #[test]
    fn a_neighbour_that_keeps_asking_for_the_list_gets_the_specifications_pace() {
        let (mut trickle, mut now, mut random) = trickle();
        gaps::<1>(&mut trickle, &mut now);
        assert!(trickle.hear_list_request(now));
        assert!(!trickle.hear_list_request(now + I_MIN));
        trickle.reset(now, &mut random);
        assert_eq!(gaps(&mut trickle, &mut now), [20]);
    }
}
