//! Our own seqno, and how it overtakes another version of our entry (section 4.3).
//!
//! After a restart one step of the seqno settles that. If two live nodes share the id, each step
//! provokes the next, so the steps slow down and the operator is told.

use core::time::Duration;

use crate::Instant;
use crate::wire::Seqno;

/// Steps taken at once. A restart may need several, when neighbours hold different old versions.
const FREE_STEPS: u32 = 6;

/// The first and the longest wait before a further step. Each wait is twice the one before.
const WAITS: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(64));

/// The race is over after this long without a step.
const CALM: Duration = Duration::from_secs(300);

/// How long after meeting the network a node still expects its own unsaved posts to come back.
const RECOVERY: Duration = Duration::from_secs(180);

/// Another version of our entry, whose seqno is not older than ours.
#[derive(Default)]
pub(super) struct Rival {
    /// The seqno that we have yet to overtake.
    ahead: Option<Seqno>,
    steps: u32,
    stepped_at: Option<Instant>,
    /// The last step went only half of the way.
    halfway: bool,
    /// Until when a later version counts as a post of ours that was never saved.
    recovers_until: Option<Instant>,
}

impl Rival {
    /// The seqno of our next post, if `own` is that of the last.
    ///
    /// Neighbours that hold `own` cannot follow a jump of half the circle or more (section 2.1), so
    /// such a jump is made in two steps.
    pub fn next_seqno(&self, own: Seqno) -> Seqno {
        let next = self.ahead.unwrap_or(own).next();
        if next.is_newer_than(own) { next } else { Seqno(own.0.wrapping_add(1 << 14)) }
    }

    /// We have posted under `seqno`.
    pub fn posted(&mut self, seqno: Seqno) {
        self.ahead.take_if(|ahead| ahead.next() == seqno);
        self.halfway = self.ahead.is_some();
        self.recovers_until = None;
    }

    pub fn begin_recovery(&mut self) {
        self.recovers_until = Some(Instant::MAX);
    }

    /// We are in touch with the network, so what it holds of ours is on its way.
    pub fn on_contact(&mut self, now: Instant) {
        self.recovers_until = self.recovers_until.min(Some(now + RECOVERY));
    }

    pub fn is_recovering(&self, now: Instant) -> bool {
        Some(now) < self.recovers_until
    }

    /// The network holds a version with this seqno.
    pub fn hear(&mut self, seqno: Seqno, now: Instant) {
        if !self.is_racing(now) {
            self.steps = 0;
        }
        self.ahead = self.ahead.filter(|ahead| ahead.is_newer_than(seqno)).or(Some(seqno));
    }

    /// When to post our data again under a seqno that wins.
    pub fn steps_at(&self, now: Instant) -> Option<Instant> {
        // The first half of a jump needs time to spread.
        let doublings = self.steps.checked_sub(FREE_STEPS).or(self.halfway.then_some(0));
        let wait =
            doublings.map(|it| WAITS.1.min(WAITS.0.saturating_mul(2_u32.saturating_pow(it))));
        self.ahead.map(|_| self.stepped_at.zip(wait).map_or(now, |(at, wait)| at + wait))
    }

    pub fn step(&mut self, now: Instant) {
        (self.steps, self.stepped_at) = (self.steps.saturating_add(1), Some(now));
    }

    /// Whether another live node seems to be using our id.
    pub fn is_clone(&self, now: Instant) -> bool {
        self.steps.saturating_add(self.ahead.is_some().into()) > FREE_STEPS && self.is_racing(now)
    }

    fn is_racing(&self, now: Instant) -> bool {
        self.stepped_at.is_some_and(|at| now < at + CALM)
    }
}

#[cfg(test)]
mod tests;
