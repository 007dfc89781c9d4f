//! Everything that is known of one other address: its sessions, its handshakes and their timers.

use core::time::Duration;

use super::attempt::{Attempt, MAX_ROUND_TRIP};
use super::held::Held;
use super::keys::{KeyIndex, Keys};
use super::message::{Buffer, Data, Handshake, Reset};
use super::protocol::Protocol;
use super::session::{Session, Verdict};
use super::tokens;
use crate::Instant;
use crate::base::bucket::{Bucket, Rate};
use crate::node::Route;

/// How many Data messages bear a check. That is all of them unless there is a stream, for which a
/// few are enough and an HMAC each would be dear.
const CHECKS: Rate = Rate::every(Duration::from_millis(100), 8);

/// A peer that knows no Resets is sent a keepalive for each packet that has drawn no other within
/// this time, less the round trip. Otherwise it would take us to have lost the session.
const ACKNOWLEDGE: Duration = Duration::from_secs(1);

/// After this time and a round trip, a packet has drawn its Reset or its keepalive, if it ever will.
const VERDICT: Duration = Duration::from_secs(3);

/// A packet is held for this long and three round trips. Later, what it says may no longer be true.
const HOLD: Duration = Duration::from_secs(4);

/// A neighbour speaks more often than this. One that has not may have dropped the session's key,
/// and then cannot send a Reset.
const SILENCE: Duration = Duration::from_secs(35);

/// A session is forgotten after this long without a message, a little later than a neighbour is.
const IDLE: Duration = Duration::from_secs(90);

/// A session in use is replaced at this age, which limits what its keys could give away.
const RENEWAL: Duration = Duration::from_secs(3600);

/// The pause before a replacement that failed is tried again.
const RENEWAL_RETRY: Duration = Duration::from_secs(60);

/// How far the handshake with an address has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum HandshakeStatus {
    /// There is a session.
    Done,
    /// There is no session yet.
    Pending,
    /// Our handshake gets no answer. The address is down or out of reach, or accepts none of
    /// our keys: these all look the same.
    Unanswered,
}

/// The responder's half of a handshake. It is not sent on until the initiator has used it, because
/// the Response may have been lost.
struct Offer {
    session: Session,
    response: Handshake,
}

pub(super) struct Peer {
    /// Only a handshake changes it, so no Data message can move a session.
    pub route: Route,
    /// Whether the node leaves the choice of our address to the system, which follows the route.
    pub follows_route: bool,
    /// The shortest that a step of a handshake has taken. Longer ones may have waited out a loss.
    round_trip: Option<Duration>,
    /// When a packet or a step of a handshake last passed, in either direction.
    pub used_at: Instant,
    /// The timestamp of the latest of our tokens that it has brought back.
    pub redeemed: Instant,
    pub attempt: Option<Attempt>,
    pub held: Held,
    /// The session that we send on.
    current: Option<Session>,
    /// The one before, for messages under way. After handshakes that crossed, it is the one that
    /// the peer sends on.
    previous: Option<Session>,
    offer: Option<Offer>,
    acknowledge_at: Option<Instant>,
    /// When the fate of the held packets is known.
    verdict_at: Option<Instant>,
    checks: Bucket,
    renew_at: Instant,
    /// When we began the first of the attempts that have had no answer.
    dialled_at: Option<Instant>,
    is_unanswered: bool,
}

impl Peer {
    pub fn new(now: Instant, route: Route) -> Self {
        Self {
            route,
            follows_route: false,
            round_trip: None,
            used_at: now,
            redeemed: Instant::MIN,
            attempt: None,
            held: Held::default(),
            current: None,
            previous: None,
            offer: None,
            acknowledge_at: None,
            verdict_at: None,
            checks: Bucket::FULL,
            renew_at: Instant::MAX,
            dialled_at: None,
            is_unanswered: false,
        }
    }

    /// The route to send by.
    pub fn way_out(&self) -> Route {
        Route { local: self.route.local.filter(|_| !self.follows_route), ..self.route }
    }

    pub fn round_trip(&self) -> Duration {
        self.round_trip.unwrap_or_default()
    }

    pub fn measure(&mut self, sample: Duration) {
        self.round_trip = Some(self.round_trip.unwrap_or(MAX_ROUND_TRIP).min(sample));
    }

    /// Keeps `packet` in case it has to go on a new session. Returns false if there is no room.
    pub fn hold(&mut self, now: Instant, packet: &[u8]) -> bool {
        self.drop_stale_packets(now);
        self.held.push(packet, now)
    }

    fn drop_stale_packets(&mut self, now: Instant) {
        if self.held.age(now) > HOLD + 3 * self.round_trip() {
            self.held = Held::default();
        }
    }

    pub fn has_offer(&self) -> bool {
        self.offer.is_some()
    }

    /// The key of the session that we send on, if there is one.
    pub fn key(&self) -> Option<KeyIndex> {
        self.current.as_ref().map(|session| session.key)
    }

    /// Whether there is a session or a handshake.
    pub fn is_active(&self) -> bool {
        self.current.is_some() || self.attempt.is_some() || self.offer.is_some()
    }

    pub fn status(&self) -> HandshakeStatus {
        match self.current {
            _ if self.is_unanswered => HandshakeStatus::Unanswered,
            Some(_) => HandshakeStatus::Done,
            None => HandshakeStatus::Pending,
        }
    }

    /// Starts a handshake, in place of any other.
    pub fn dial(&mut self, now: Instant, hello: Handshake) {
        let begin = if self.is_unanswered { Attempt::brief } else { Attempt::new };
        self.attempt = Some(begin(now, hello));
        self.renew_at = now + RENEWAL_RETRY;
        self.dialled_at.get_or_insert(now);
    }

    /// Whether `answer` is the message that our attempt waits for.
    pub fn awaits(&self, answer: &Handshake) -> bool {
        self.attempt.as_ref().is_some_and(|attempt| attempt.awaits(answer))
    }

    /// The awaited Cookie has come by `route`, so the address is alive and has a key of ours.
    pub fn on_cookie(&mut self, now: Instant, route: Route) {
        self.route = route;
        self.used_at = now;
        self.dialled_at = None;
        self.is_unanswered = false;
    }

    /// Whether `reset` is fresh, and about the session that we send on.
    pub fn accept(&mut self, reset: &Reset) -> bool {
        self.current.as_mut().is_some_and(|session| session.accept(reset))
    }

    /// Whether `hello` is ours, and asks for the successor of a session that is still in use.
    pub fn is_renewed_by(&self, hello: &Handshake) -> bool {
        self.current.is_some() && self.attempt.as_ref().is_some_and(|it| it.began_with(hello))
    }

    /// Whether a packet that is sent now calls for a handshake.
    pub fn needs_session(&self, now: Instant) -> bool {
        self.heard_at().is_none_or(|at| at + SILENCE <= now) || self.renew_at <= now
    }

    /// When the session that we send on was last known to work. The peer may answer on the other.
    fn heard_at(&self) -> Option<Instant> {
        let current = self.current.as_ref()?.heard_at;
        Some(self.previous.as_ref().map_or(current, |previous| previous.heard_at.max(current)))
    }

    /// Judges packets that have drawn nothing in their time. Returns whether that calls for a
    /// handshake: from a peer that sends Resets, no news is good news.
    pub fn misses_keepalive(&mut self, now: Instant) -> bool {
        if self.verdict_at.take_if(|at| *at <= now).is_none() || self.attempt.is_some() {
            return false;
        }
        if self.peer_resets() {
            self.held.release();
        }
        !self.peer_resets()
    }

    fn peer_resets(&self) -> bool {
        self.current.as_ref().is_some_and(|session| session.peer_resets)
    }

    /// Whether our handshakes have just turned out to get no answer.
    pub fn has_become_unanswered(&mut self, now: Instant) -> bool {
        let is_late = self.dialled_at.is_some_and(|at| at + MAX_ROUND_TRIP <= now);
        is_late && !core::mem::replace(&mut self.is_unanswered, true)
    }

    /// The attempt has failed, and what waited for it is stale.
    pub fn give_up(&mut self) {
        (self.attempt, self.held) = (None, Held::default());
    }

    /// Keeps the session that `response` will give the initiator.
    pub fn offer(&mut self, now: Instant, session: Session, response: Handshake) {
        (self.offer, self.used_at) = (Some(Offer { session, response }), now);
    }

    /// The Response that `initiation` has been given already, unless that is known to have arrived.
    pub fn response_to(&self, initiation: &Handshake) -> Option<Handshake> {
        let response = self.offer.as_ref()?.response;
        (response.cookie == initiation.cookie).then_some(response)
    }

    /// Sends on `session` from now on, beginning with what is held.
    pub fn establish(&mut self, now: Instant, session: Session) {
        let older = [self.previous.take(), self.current.replace(session)];
        self.previous = older.into_iter().flatten().max_by_key(|session| session.heard_at);
        self.drop_stale_packets(now);
        self.held.rewind();
        // The responder learns from a check that we understand Resets.
        self.checks = Bucket::FULL;
        (self.attempt, self.renew_at) = (None, now + RENEWAL);
        self.hear(now);
    }

    /// The responder waits for a message before it uses the session.
    pub fn confirm(&mut self, now: Instant) {
        self.acknowledge_at = Some(now);
    }

    fn hear(&mut self, now: Instant) {
        self.held.release();
        (self.verdict_at, self.dialled_at, self.is_unanswered) = (None, None, false);
        self.used_at = now;
    }

    /// Tries `data` on each session. Also returns whether it completed a handshake.
    pub fn open(&mut self, now: Instant, data: &Data<'_>, text: &mut [u8]) -> (Verdict, bool) {
        let known = self.open_established(now, data, text);
        let is_taken_up = |offer: &mut Offer| offer.session.open(now, data, text) == Verdict::Fresh;
        match known {
            Some(Verdict::Fresh) => self.hear(now),
            Some(verdict) => return (verdict, false),
            None => match self.offer.take_if(is_taken_up) {
                Some(offer) => self.establish(now, offer.session),
                None => return (Verdict::Foreign, false),
            },
        }
        if !data.text.is_empty() && !self.peer_resets() {
            let delay = ACKNOWLEDGE.saturating_sub(self.round_trip());
            self.acknowledge_at.get_or_insert(now + delay);
        }
        (Verdict::Fresh, known.is_none())
    }

    /// The session that was heard last goes first, so that one decryption is usually enough.
    fn open_established(
        &mut self,
        now: Instant,
        data: &Data<'_>,
        text: &mut [u8],
    ) -> Option<Verdict> {
        let mut sessions = [self.current.as_mut(), self.previous.as_mut()];
        if let [Some(current), Some(previous)] = &sessions
            && current.heard_at < previous.heard_at
        {
            sessions.reverse();
        }
        let mut verdicts = sessions.into_iter().flatten().map(|it| it.open(now, data, text));
        verdicts.find(|&verdict| verdict != Verdict::Foreign)
    }

    /// Encrypts the first `len` bytes of `buffer`, if there is a session, and returns the length.
    pub fn seal(
        &mut self,
        now: Instant,
        keys: &Keys,
        buffer: &mut Buffer,
        len: usize,
    ) -> Option<usize> {
        self.acknowledge_at = None;
        let session = self.current.as_mut()?;
        let is_checked = session.peer_resets && self.checks.take(CHECKS, now);
        let checked_by = if is_checked { keys.get(session.key) } else { None };
        let sealed = session.seal(checked_by, buffer, len)?;
        if len > 0 {
            let round_trip = self.round_trip();
            self.verdict_at.get_or_insert(now + VERDICT + round_trip);
        }
        Some(sealed)
    }

    /// Writes a held packet or a keepalive, if one is due, and returns its length.
    pub fn poll_data(
        &mut self,
        now: Instant,
        keys: &Keys,
        inner: &dyn Protocol,
        buffer: &mut Buffer,
    ) -> Option<usize> {
        let keepalive = self.acknowledge_at.is_some_and(|at| at <= now).then_some(0);
        let delay = self.held.age(now);
        while let Some(len) = self.held.next(buffer) {
            if buffer.get(..len).is_some_and(|packet| inner.may_be_delayed(packet, delay)) {
                return self.seal(now, keys, buffer, len);
            }
        }
        self.seal(now, keys, buffer, keepalive?)
    }

    /// Wipes the sessions whose time is up.
    pub fn expire(&mut self, now: Instant) {
        let [current, previous, offer] = self.expiries().map(|at| at.is_some_and(|at| at <= now));
        self.current.take_if(|_| current);
        self.previous.take_if(|_| previous);
        self.offer.take_if(|_| offer);
    }

    fn expiries(&self) -> [Option<Instant>; 3] {
        let previous = self.previous.as_ref().map(|session| session.heard_at + IDLE);
        let offer = self.offer.as_ref().map(|offer| offer.session.heard_at + tokens::LIFETIME);
        [self.heard_at().map(|at| at + IDLE), previous, offer]
    }

    /// The keys have changed: `moved` gives each one's new index, or `None` if it is gone.
    pub fn follow_keys(&mut self, moved: impl Fn(KeyIndex) -> Option<KeyIndex>) {
        let is_gone =
            |session: &mut Session| moved(session.key).map(|to| session.key = to).is_none();
        self.current.take_if(is_gone);
        self.previous.take_if(is_gone);
        self.offer.take_if(|offer| is_gone(&mut offer.session));
        if let Some(offer) = &mut self.offer {
            offer.response.key = offer.session.key;
        }
    }

    /// The earliest of the timers that a packet can start.
    pub fn data_deadline(&self) -> Instant {
        let retry_at = self.attempt.as_ref().map(|attempt| attempt.poll_at(self.round_trip()));
        let timers = [self.acknowledge_at, self.verdict_at, retry_at];
        let earliest = timers.into_iter().flatten().min().unwrap_or(Instant::MAX);
        if self.held.is_due() { Instant::MIN } else { earliest }
    }

    pub fn poll_at(&self) -> Instant {
        self.expiries().into_iter().flatten().fold(self.data_deadline(), Instant::min)
    }
}
