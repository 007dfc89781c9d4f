//! What the path to one neighbour can carry: how fast, and in how long a datagram.
//!
//! The protocol has no acknowledgements, but every implementation answers a Node Hash for an
//! unknown id with a request for it. So each long datagram carries such a *probe*, whose id holds
//! its number, the length and the time. The answers show loss and delay, with base peers as with
//! our own.

use core::time::Duration;

use super::congestion::Congestion;
use crate::Instant;
use crate::base::bucket::Rate;
use crate::base::random::Random;
use crate::node::timing::RoundTrip;
use crate::wire::{NodeId, Summary, Tlv, Writer, size};

/// The length that we fall back to. With IPv6 and UDP headers it is under 576 bytes.
const SMALL: usize = 512;

/// Datagrams of this length or more carry a probe. One with a single Node State does not.
pub(super) const PROBED: usize = SMALL / 2;

/// Long datagrams count as vanishing when this many in a row go unanswered, and a ping does not.
const VANISHED: u8 = 4;

/// How often the idle round trip is measured again, and the longest wait before large datagrams are
/// tried again.
const REFRESH: Duration = Duration::from_secs(30);

/// What a probe is sent in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Carrier {
    /// A short datagram, sent while none of our long ones was in flight or not.
    Ping { alone: bool },
    /// A datagram of about this length that had to be sent anyway.
    Data(usize),
}

impl Carrier {
    /// One byte of the probe's id. A length goes in units of eight bytes.
    fn to_byte(self) -> u8 {
        match self {
            Self::Ping { alone } => alone.into(),
            Self::Data(length) => length.div_ceil(8) as u8,
        }
    }

    fn from_byte(byte: u8) -> Self {
        match byte {
            0 | 1 => Self::Ping { alone: byte == 1 },
            units => Self::Data(8 * usize::from(units)),
        }
    }

    fn is_large(self) -> bool {
        matches!(self, Self::Data(length) if length > SMALL)
    }
}

/// What is known about large datagrams.
#[derive(Clone, Copy)]
enum Size {
    /// They are sent, and this many have been since one was last answered.
    Wide { unanswered: u8 },
    /// Several have timed out. An answer to a short one will show that the path is narrow.
    Suspect,
    /// They vanish, so datagrams are kept small, but for one from `trial_at` on.
    Narrow { since: Instant, trial_at: Instant },
}

pub(in crate::node) struct Path {
    /// The first bytes of our probes' ids, which tell them from other requests.
    prefix: [u8; 3],
    /// How many bytes of each datagram are left to the caller's own header.
    overhead: usize,
    size: Size,
    congestion: Congestion,
    round_trip: RoundTrip,
    /// When the probes in flight count as lost.
    deadline: Option<Instant>,
    ping_due: bool,
    /// When the neighbour was last pinged for its announcement.
    prompted_at: Instant,
    /// When the next long datagram is to be preceded by a ping.
    refresh_at: Option<Instant>,
}

/// The time in milliseconds, as the two bytes that a probe has room for.
fn stamp(now: Instant) -> u16 {
    now.as_nanos().div_euclid(1_000_000) as u16
}

impl Path {
    pub fn new(max_datagram: usize, random: &mut Random) -> Self {
        Self {
            prefix: random.bytes(),
            overhead: size::MAX_SENT - max_datagram.clamp(896, size::MAX_SENT),
            size: Size::Wide { unanswered: 0 },
            congestion: Congestion::default(),
            round_trip: RoundTrip::default(),
            deadline: None,
            ping_due: false,
            prompted_at: Instant::MIN,
            refresh_at: None,
        }
    }

    /// The longest datagram to send now. It is a trial of a narrow path only for a neighbour that
    /// is `extended`, because a base peer would take 20 s to ask again for what it held.
    #[inline]
    pub fn limit(&self, extended: bool, now: Instant) -> usize {
        match self.size {
            Size::Narrow { trial_at, .. } if extended && trial_at <= now => {
                size::MAX_SENT - self.overhead
            }
            _ => self.max_datagram(),
        }
    }

    /// The longest datagram that is known to get through.
    #[inline]
    pub fn max_datagram(&self) -> usize {
        (if matches!(self.size, Size::Narrow { .. }) { SMALL } else { size::MAX_SENT })
            - self.overhead
    }

    /// The bytes a second to which the neighbour has been slowed.
    pub fn rate(&self) -> Option<u32> {
        self.congestion.rate()
    }

    /// The same as a token bucket's rate. Its burst is one datagram, and some slack for late
    /// timers.
    #[inline]
    pub fn slowed(&self) -> Option<Rate> {
        self.rate()
            .map(|rate| Rate::per_second(rate.into(), self.max_datagram() as u32 + rate / 50))
    }

    pub fn forget_rate(&mut self) {
        self.congestion.forget_rate();
    }

    /// Pings a neighbour that we last heard at `heard_at`, to draw a packet from it. Returns when
    /// to try again. The gaps grow with its silence.
    pub fn prompt(&mut self, heard_at: Instant, now: Instant) -> Instant {
        let timeout = self.round_trip.timeout();
        let again_at = |at: Instant| at + timeout.max(at.since(heard_at) / 4);
        if self.prompted_at < heard_at || again_at(self.prompted_at) <= now {
            self.prompted_at = now;
            self.ping_due = true;
        }
        again_at(self.prompted_at)
    }

    /// A long datagram is about to be written. Returns whether it must wait for a ping.
    pub fn probe_first(&mut self, now: Instant) -> bool {
        if self.refresh_at.is_none_or(|at| at <= now) {
            // The ping waits for the datagrams in flight, but not for a peer that answers nothing.
            let patient = self.refresh_at.is_some_and(|at| now < at + REFRESH / 2);
            if patient && self.deadline.is_some() && self.congestion.has_answers() {
                return true;
            }
            // It is repeated until it is answered. Without answers, nothing that we knew holds.
            if self.round_trip.is_exhausted() {
                (self.size, self.congestion) =
                    (Size::Wide { unanswered: 0 }, Congestion::default());
            }
            (self.refresh_at, self.ping_due) = (Some(now + self.round_trip.retry_timeout()), true);
            self.round_trip.back_off();
        }
        self.ping_due
    }

    /// Runs the timer, and returns when it is next due. `ceiling` is the pace without congestion.
    #[inline]
    pub fn poll(&mut self, ceiling: impl FnOnce() -> Option<u32>, now: Instant) -> Option<Instant> {
        if self.deadline.take_if(|at| *at <= now).is_some() {
            self.congestion.time_out(ceiling());
            if matches!(self.size, Size::Wide { unanswered: VANISHED.. } | Size::Suspect) {
                (self.size, self.ping_due) = (Size::Suspect, true);
            }
        }
        self.deadline
    }

    /// Ends a datagram with a probe, if it is long and `probed`, or if a ping is due.
    #[inline]
    pub fn write_probe(&mut self, writer: &mut Writer<'_>, probed: bool, now: Instant) {
        if writer.len() >= PROBED {
            if probed {
                self.write_with_data(writer, now);
            }
        } else if core::mem::take(&mut self.ping_due) {
            self.write(writer, Carrier::Ping { alone: self.deadline.is_none() }, now);
        }
    }

    fn write_with_data(&mut self, writer: &mut Writer<'_>, now: Instant) {
        let carrier = Carrier::Data(writer.len() + size::NODE_HASH + self.overhead);
        self.write(writer, carrier, now);
        self.congestion.sent();
        self.deadline.get_or_insert(now + self.round_trip.timeout());
        match &mut self.size {
            _ if !carrier.is_large() => {}
            Size::Wide { unanswered } => *unanswered = unanswered.saturating_add(1),
            // Chance losses can look like a narrow path, so the first trials come soon.
            Size::Narrow { since, trial_at } => {
                *trial_at =
                    now + (now.since(*since) * 3).max(self.round_trip.timeout()).min(REFRESH);
            }
            Size::Suspect => {}
        }
    }

    /// The caller has left room for it.
    fn write(&self, writer: &mut Writer<'_>, carrier: Carrier, now: Instant) {
        let _ = writer.push(&Tlv::NodeHash(Summary::challenge(self.id(carrier, now))));
    }

    fn id(&self, carrier: Carrier, now: Instant) -> NodeId {
        let ([a, b, c], [high, low]) = (self.prefix, stamp(now).to_be_bytes());
        let [first, second] = self.congestion.next_number().to_be_bytes();
        NodeId([a, b, c, carrier.to_byte(), first, second, high, low])
    }

    /// The neighbour asked for `id`, which may be the answer to a probe.
    pub fn on_request(&mut self, id: NodeId, ceiling: Option<u32>, now: Instant) {
        let [a, b, c, carrier, first, second, high, low] = id.0;
        if [a, b, c] != self.prefix {
            return;
        }
        let millis = stamp(now).wrapping_sub(u16::from_be_bytes([high, low]));
        let (sample, carrier) = (Duration::from_millis(millis.into()), Carrier::from_byte(carrier));
        self.round_trip.measure(sample);
        if carrier.is_large() {
            self.size = Size::Wide { unanswered: 0 };
        } else if matches!(self.size, Size::Suspect) {
            self.size = Size::Narrow { since: now, trial_at: now };
            self.congestion.restart();
        }
        match carrier {
            Carrier::Ping { alone } => {
                let again = self.congestion.measure_idle(sample, alone);
                self.refresh_at =
                    Some(now + if again { self.round_trip.timeout() } else { REFRESH });
            }
            Carrier::Data(length) => {
                let number = u16::from_be_bytes([first, second]);
                let outstanding = self.congestion.answered(number, (length, sample), ceiling, now);
                // Small datagrams that get through must not hide that large ones do not.
                if !matches!(self.size, Size::Wide { unanswered: 1.. }) {
                    self.deadline = outstanding.then(|| now + self.round_trip.timeout());
                }
            }
        }
    }
}

#[cfg(test)]
mod tests;
