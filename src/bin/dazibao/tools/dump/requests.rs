//! Node State Requests, sent in flights whose size and timing follow what the peer can do.

use std::time::Duration;

use dazibao::Instant;
use dazibao::noise::MAX_PACKET;
use dazibao::wire::size::{HEADER, NODE_STATE_REQUEST};

/// As many requests as fit, with room left to encrypt them.
const FULL_DATAGRAM: usize = (MAX_PACKET - HEADER) / NODE_STATE_REQUEST;

/// Full datagrams in a flight. Their answers take at most 90 KB, which a socket holds.
const FLIGHT: usize = 4;

/// Datagrams in a flight when each holds one request.
const SINGLE_FLIGHT: usize = 32;

/// Flights that must draw one answer per datagram before we believe the peer reads no further.
const SUSPICIONS: u8 = 2;

const MIN_PATIENCE: Duration = Duration::from_millis(100);
const MAX_PATIENCE: Duration = Duration::from_secs(4);

/// The patience for the first Node States. The list was the answer to a lone request, and a peer that
/// reads one datagram a second would be buried under retries that went by that.
const FIRST_PATIENCE: Duration = Duration::from_millis(1250);

/// Silence doubles the patience up to this, so that a lossy link still gets many tries.
const MAX_BACKOFF: Duration = Duration::from_secs(1);

/// A datagram longer than this is probably not the last of its answer.
const NEARLY_FULL: usize = 900;

/// How long an answer may pause after such a datagram: a sender paced at 1,000 bytes a second.
const PAUSE: Duration = Duration::from_millis(1500);

#[derive(Default)]
struct Flight {
    datagrams: usize,
    asked: usize,
    answered: usize,
    /// When it was sent or last answered.
    active_at: Instant,
}

#[derive(Default)]
pub(super) struct Requests {
    flight: Flight,
    /// Flights that have ended, which numbers the present one.
    number: u32,
    /// The longest that the peer has lately made us wait for an answer.
    slowest: Duration,
    answered_at: Instant,
    /// Until when the peer may merely be pausing.
    paused_until: Instant,
    /// Flights in a row that drew nothing.
    silences: u32,
    suspicions: u8,
    asked: u32,
    answered: u32,
}

/// What an entry remembers of the last request for it.
#[derive(Clone, Copy)]
pub(super) struct Asked {
    at: Instant,
    flight: u32,
}

impl Requests {
    /// When a wait that began at `since` is in vain, after `silences` that were.
    pub fn quiet_at(&self, since: Instant, silences: u32) -> Instant {
        let is_first = self.number == 0 && self.flight.asked > 0 && self.answered == 0;
        let least = if is_first { FIRST_PATIENCE } else { MIN_PATIENCE };
        let patience = (self.slowest * 2).clamp(least, MAX_PATIENCE);
        let backoff = MAX_BACKOFF.min(patience * (1 << silences.min(4)));
        self.paused_until.max(since + patience.max(backoff))
    }

    /// Takes note that something we asked for came after `delay`. The flight may be behind it.
    pub fn observe(&mut self, now: Instant, delay: Duration, datagram_len: usize) {
        self.paused_until = if datagram_len > NEARLY_FULL { now + PAUSE } else { now };
        self.slowest = self.slowest.max(delay);
        self.flight.active_at = now;
    }

    /// How many requests the next datagram may hold. None once the flight is full or under way.
    pub fn room(&self) -> usize {
        let (requests, datagrams) = match self.suspicions {
            SUSPICIONS => (1, SINGLE_FLIGHT),
            _ => (FULL_DATAGRAM, FLIGHT),
        };
        let datagrams = if self.silences > 0 { 1 } else { datagrams };
        if self.flight.datagrams < datagrams && self.flight.answered == 0 { requests } else { 0 }
    }

    pub fn is_in_flight(&self, asked: Option<Asked>) -> bool {
        asked.is_some_and(|asked| asked.flight == self.number)
    }

    /// Adds a request to the flight.
    pub fn ask(&mut self, now: Instant, asked: &mut Option<Asked>) {
        *asked = Some(Asked { at: now, flight: self.number });
        self.flight.asked += 1;
        self.asked = self.asked.saturating_add(1);
    }

    /// Counts the datagram that holds the last requests.
    pub fn sent(&mut self, now: Instant) {
        self.flight.datagrams += 1;
        self.flight.active_at = now;
    }

    /// Counts any answer to a request, even one that is no longer needed.
    pub fn count_answer(&mut self) {
        self.answered = self.answered.saturating_add(1);
    }

    /// Takes the answer that an entry was waiting for.
    pub fn answer(&mut self, now: Instant, asked: Asked, datagram_len: usize) {
        // If it answers an earlier try this is too short, which does no harm to a maximum.
        self.observe(now, now.since(asked.at.max(self.answered_at)), datagram_len);
        (self.answered_at, self.silences) = (now, 0);
        self.flight.answered += usize::from(asked.flight == self.number);
    }

    /// When the flight is over: at once if all is answered, else when it has fallen quiet.
    pub fn ends_at(&self) -> Option<Instant> {
        let Flight { asked, answered, active_at, .. } = self.flight;
        let quiet_at = self.quiet_at(active_at, self.silences);
        (asked > 0).then_some(if answered < asked { quiet_at } else { active_at })
    }

    /// Ends the flight if it is over.
    pub fn expire(&mut self, now: Instant) {
        if self.ends_at().is_none_or(|at| now < at) {
            return;
        }
        let Flight { datagrams, asked, answered, .. } = std::mem::take(&mut self.flight);
        self.number += 1;
        if answered == 0 {
            self.silences += 1;
            return;
        }
        self.slowest -= self.slowest / 8;
        if self.suspicions < SUSPICIONS {
            let one_each = answered <= datagrams && datagrams < asked;
            self.suspicions = if one_each { self.suspicions + 1 } else { 0 };
        }
    }

    /// The share of requests that were never answered.
    pub fn loss(&self) -> f32 {
        1.0 - self.answered as f32 / self.asked.max(1) as f32
    }
}
