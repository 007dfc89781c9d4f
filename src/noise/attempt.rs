//! The initiator's side of a handshake: what it repeats, and how long it waits for an answer.

use core::time::Duration;

use super::keys::{KeyIndex, Keys};
use super::message::{Handshake, Kind};
use super::primitives::Secret;
use super::session::{self, Session};
use crate::Instant;

/// How often a message is sent. This is all that a dead address costs: the node has retries of its
/// own, and knows better how many an address deserves.
const COPIES: u8 = 3;

/// The least time between two copies.
const RETRY: Duration = Duration::from_secs(1);

/// The longest round trip that is allowed for.
pub(super) const MAX_ROUND_TRIP: Duration = Duration::from_secs(6);

/// A handshake that we have started.
pub(super) struct Attempt {
    /// The Hello or the Initiation that waits for its answer.
    message: Handshake,
    /// The secret behind an Initiation.
    ephemeral: Option<Secret>,
    /// Whether the Cookie said that the responder sends Resets.
    peer_resets: bool,
    /// When the message was first sent, and when last.
    began_at: Instant,
    sent_at: Instant,
    copies_left: u8,
    /// How long the answer to the last copy may take.
    patience: Duration,
    /// Whether an Initiation that gets no answer is worth a new Hello.
    may_restart: bool,
}

/// What an attempt does when its time comes.
pub(super) enum Step {
    Send(Handshake),
    /// The Initiation got no answer, so its cookie may be stale. Begin again with a new nonce.
    Restart,
    GiveUp,
}

impl Attempt {
    pub fn new(now: Instant, hello: Handshake) -> Self {
        Self {
            message: hello,
            ephemeral: None,
            peer_resets: false,
            began_at: now,
            sent_at: Instant::MIN,
            copies_left: COPIES,
            patience: MAX_ROUND_TRIP,
            may_restart: true,
        }
    }

    /// The same, for an address that did not answer the last time: its Hello is not repeated.
    pub fn brief(now: Instant, hello: Handshake) -> Self {
        Self { copies_left: 1, ..Self::new(now, hello) }
    }

    /// There is one more packet that needs the session, which is worth one more Hello.
    pub fn prolong(&mut self) {
        match self.message.kind {
            Kind::Hello => self.copies_left = self.copies_left.max(1),
            _ => self.may_restart = true,
        }
    }

    pub fn restart(&mut self, now: Instant, hello: Handshake) {
        *self = Self { may_restart: false, ..Self::new(now, hello) };
    }

    /// When [`Self::step`] is due, given the round trip.
    pub fn poll_at(&self, round_trip: Duration) -> Instant {
        let gap = RETRY.max(round_trip + round_trip / 4);
        match self.message.kind {
            Kind::Hello if self.message.key != KeyIndex::FIRST => self.sent_at,
            _ if self.copies_left > 0 => self.sent_at + gap,
            _ => self.sent_at + gap.max(self.patience),
        }
    }

    pub fn step(&mut self, now: Instant, keys: &Keys) -> Step {
        let message = self.message;
        if self.copies_left == 0 {
            let restarts = message.kind == Kind::Initiation && self.may_restart;
            return if restarts { Step::Restart } else { Step::GiveUp };
        }
        // The responder may have dropped our first key, so a repeated Hello goes under each.
        if message.kind == Kind::Hello && self.copies_left < COPIES {
            self.message.key = keys.after(message.key);
        }
        if message.kind != Kind::Hello || self.message.key == KeyIndex::FIRST {
            self.copies_left -= 1;
        }
        self.sent_at = now;
        Step::Send(message)
    }

    /// Whether `hello` is this attempt's own.
    pub fn began_with(&self, hello: &Handshake) -> bool {
        hello.nonce == self.message.nonce
    }

    /// Whether `answer` is the message that this attempt waits for.
    pub fn awaits(&self, answer: &Handshake) -> bool {
        let Handshake { kind, key, nonce, cookie, .. } = self.message;
        let follows = match kind {
            Kind::Hello => answer.kind == Kind::Cookie,
            _ => (answer.kind, answer.key, answer.cookie) == (Kind::Response, key, cookie),
        };
        follows && answer.nonce == nonce
    }

    /// Takes the awaited Cookie, and returns the Initiation to send.
    pub fn initiate(
        &mut self,
        now: Instant,
        cookie: &Handshake,
        keys: &Keys,
        ephemeral: Secret,
    ) -> Option<Handshake> {
        *self = Self {
            message: session::initiate(cookie, keys, &ephemeral)?,
            ephemeral: Some(ephemeral),
            peer_resets: cookie.promises_resets(),
            began_at: now,
            sent_at: now,
            copies_left: COPIES - 1,
            patience: RETRY + self.round_trip(now),
            may_restart: self.may_restart,
        };
        Some(self.message)
    }

    /// Takes the awaited Response.
    pub fn finish(&self, now: Instant, response: &Handshake, keys: &Keys) -> Option<Session> {
        let mut session = Session::finish(now, response, keys, self.ephemeral.as_ref()?)?;
        session.peer_resets = self.peer_resets;
        Some(session)
    }

    /// The round trip of an answer that comes `now`. It errs on the long side after a loss, since
    /// an answer does not say which copy drew it.
    pub fn round_trip(&self, now: Instant) -> Duration {
        now.since(self.began_at).min(MAX_ROUND_TRIP)
    }
}
