//! Whether a neighbour receives what we send, and how much it may be sent until we know.
//!
//! A source address can be forged, so an unproven one is sent at most three times what it sent,
//! plus one datagram. It is also sent a Node Hash for a random id. Any implementation answers
//! that with a Node State Request, which a forger cannot do without seeing the id.

use core::time::Duration;

use crate::Instant;
use crate::base::random::Random;
use crate::wire::{NodeId, size};

/// Bytes that may be sent for each byte received, as in QUIC (RFC 9000, section 8).
pub(super) const AMPLIFICATION: usize = 3;

/// Credit that entries and their hashes leave alone, so that a lost challenge can be repeated.
const RESERVE: usize = 200;

/// A neighbour that answers every packet, but not the challenge, must not draw one each time.
const CHALLENGE_GAP: Duration = Duration::from_millis(500);

/// An address may pass to another host while a forger keeps its place alive. So a proof is renewed
/// at the first age, and lapses at the second.
const RENEWAL: Duration = Duration::from_secs(600);
const LIFETIME: Duration = Duration::from_secs(780);

pub(super) struct Proof {
    reach: Reach,
    secret: NodeId,
    /// When the secret was first sent, until it has been answered.
    open_since: Option<Instant>,
    /// When the challenge may next be repeated.
    repeat_at: Instant,
    /// Whether the challenge goes in the next datagram.
    pub is_due: bool,
}

#[derive(Clone, Copy)]
enum Reach {
    /// With the bytes that may still be sent.
    Unproven(usize),
    ProvenAt(Instant),
}

impl Proof {
    /// Even an address that is `proven` may be our own public one, which a challenge shows. So only
    /// one on `loopback` is not challenged.
    pub fn new(proven: bool, loopback: bool, now: Instant, random: &mut Random) -> Self {
        Self {
            reach: if proven { Reach::ProvenAt(now) } else { Reach::Unproven(size::MAX_SENT) },
            secret: NodeId(random.bytes()),
            open_since: (!loopback).then_some(now),
            repeat_at: now + CHALLENGE_GAP,
            is_due: !loopback,
        }
    }

    #[inline]
    fn credit(&self) -> Option<usize> {
        if let Reach::Unproven(credit) = self.reach { Some(credit) } else { None }
    }

    #[inline]
    pub fn is_proven(&self) -> bool {
        self.credit().is_none()
    }

    /// Whether our challenge is waiting for its answer.
    pub fn is_open(&self) -> bool {
        self.open_since.is_some()
    }

    pub fn secret(&self) -> NodeId {
        self.secret
    }

    pub fn accept(&mut self, now: Instant) {
        self.reach = Reach::ProvenAt(now);
    }

    /// The address has asked for our secret. Returns how long that took, unless it is an old answer
    /// again, which does not make the proof any younger.
    pub fn answered(&mut self, now: Instant) -> Option<Duration> {
        let open_since = self.open_since.take()?;
        self.accept(now);
        self.is_due = false;
        self.repeat_at = now;
        Some(now.since(open_since))
    }

    /// Renews an old proof or lets it lapse, and returns when that is next due. The new challenge
    /// has a new id, which the address's last holder has not seen.
    pub fn renew(&mut self, now: Instant, random: &mut Random) -> Option<Instant> {
        let Reach::ProvenAt(proven_at) = self.reach else { return None };
        if now < proven_at + RENEWAL {
            return Some(proven_at + RENEWAL);
        }
        if self.open_since.is_none_or(|since| since <= proven_at) {
            self.secret = NodeId(random.bytes());
            self.open_since = Some(now);
            self.repeat_at = now + CHALLENGE_GAP;
            self.is_due = true;
        }
        if now < proven_at + LIFETIME {
            return Some(proven_at + LIFETIME);
        }
        self.reach = Reach::Unproven(0);
        None
    }

    /// Counts received bytes.
    #[inline]
    pub fn received(&mut self, bytes: usize) {
        if let Reach::Unproven(credit) = &mut self.reach {
            *credit = credit.saturating_add(AMPLIFICATION * bytes);
        }
    }

    /// Sends the challenge again, unless the last repeat may still be answered within `timeout`.
    pub fn repeat(&mut self, timeout: Duration, now: Instant) {
        if self.repeat_at <= now {
            self.repeat_at = now + timeout.max(CHALLENGE_GAP);
            self.is_due = true;
        }
    }

    #[inline]
    pub fn sent(&mut self, bytes: usize) {
        if let Reach::Unproven(credit) = &mut self.reach {
            *credit = credit.saturating_sub(bytes);
        }
    }

    /// The longest datagram that may be sent.
    #[inline]
    pub fn limit(&self) -> usize {
        self.credit().map_or(size::MAX_SENT, |credit| credit.min(size::MAX_SENT))
    }

    /// The longest datagram that entries and their hashes may fill.
    #[inline]
    pub fn bulk_limit(&self) -> usize {
        self.credit()
            .map_or(size::MAX_SENT, |credit| credit.saturating_sub(RESERVE).min(size::MAX_SENT))
    }
}

#[cfg(test)]
mod tests;
