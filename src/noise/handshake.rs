//! What each handshake message draws.
//!
//! ```text
//! initiator                        responder
//!     Hello(nonce)             ->
//!                              <-  Cookie(nonce, cookie)    keeps nothing
//!     Initiation(cookie, e)    ->                           the cookie is good once
//!                              <-  Response(cookie, e, ee)
//!     Data                     ->                           the session is in use
//! ```
//!
//! Every message carries a MAC under the shared key. So junk costs one HMAC for each key, a replay
//! a few more, and only a live member can cause a Diffie-Hellman operation or take a place.

use core::ops::Range;
use core::time::Duration;

use super::held::Held;
use super::keys::{KeyIndex, Keys};
use super::message::{Handshake, Kind};
use super::peer::Peer;
use super::primitives::{Secret, prefix};
use super::protocol::Protocol;
use super::repeats::Repeats;
use super::session::Session;
use super::table::Table;
use super::tokens::{Purpose, Tokens};
use crate::Instant;
use crate::base::address;
use crate::base::bucket::{Bucket, Rate};
use crate::node::Route;

/// How many members we greet for their Beacons: six at once, and then one in about 30 s. Otherwise
/// each Beacon on a crowded link would cost its sender a handshake with everybody. What a greeting
/// costs is drawn at random, or all members would fall into step and answer the same Beacon.
const INTRODUCTIONS: Rate = Rate::every(Duration::from_secs(1), 6 * 30);
const INTRODUCTION_COSTS: Range<u32> = 15..47;

/// A genuine message that answers nothing, or that has had its effect already.
pub(super) struct Stale;

/// What a message that is not stale leads to.
pub(super) enum Outcome {
    /// This answer, of which nothing is remembered.
    Stateless(Handshake),
    /// This answer, and a peer has new timers.
    Answer(Handshake),
    /// A session that we asked for is ready.
    Established,
    Nothing,
}

/// A message with a new nonce, under the first key.
pub(super) fn opening(kind: Kind, now: Instant, entropy: &mut Secret) -> Handshake {
    let nonce = prefix(&entropy.draw(&now.as_nanos().to_be_bytes()).0);
    Handshake::new(kind, KeyIndex::FIRST, nonce)
}

/// An authenticated handshake message, and the parts of the transport that it may touch.
pub(super) struct Arrival<'a, const N: usize> {
    pub now: Instant,
    pub route: Route,
    pub message: &'a Handshake,
    pub keys: &'a Keys,
    pub table: &'a mut Table<N>,
    pub tokens: &'a mut Tokens,
    pub repeats: &'a mut Repeats<N>,
    pub entropy: &'a mut Secret,
    pub greeting: &'a Held,
    pub introductions: &'a mut Bucket,
    pub inner: &'a dyn Protocol,
}

impl<const N: usize> Arrival<'_, N> {
    pub fn handle(mut self) -> Result<Outcome, Stale> {
        match self.message.kind {
            Kind::Beacon | Kind::Hello if !self.repeats.allow(self.now, &self.message.nonce) => {
                Err(Stale)
            }
            Kind::Beacon => Ok(self.on_beacon().map_or(Outcome::Nothing, Outcome::Stateless)),
            Kind::Hello => self.on_hello().map(Outcome::Stateless).ok_or(Stale),
            Kind::Cookie => self.on_cookie().map(Outcome::Answer).ok_or(Stale),
            Kind::Initiation => self.on_initiation().map(Outcome::Answer).ok_or(Stale),
            Kind::Response => self.on_response().map(|()| Outcome::Established).ok_or(Stale),
        }
    }

    /// A Beacon may be a replay, so the Hello that answers it is not remembered. Its nonce is a
    /// token instead. It also names the address that it is meant for, so that whoever replayed the
    /// Beacon cannot pass it on to a member and stand between the two.
    fn on_beacon(&mut self) -> Option<Handshake> {
        let remote = self.route.remote;
        let is_new = !self.table.at(remote).any(|peer| peer.is_active());
        let may_greet = !self.greeting.is_empty()
            && self.introductions.ready_at(INTRODUCTIONS, INTRODUCTION_COSTS.start) <= self.now;
        (is_new && may_greet && address::link(remote).is_some()).then(|| {
            let nonce = self.tokens.issue(self.now, remote, Purpose::Nonce);
            let body = prefix(&address::to_bytes(remote));
            Handshake { body, ..Handshake::new(Kind::Hello, self.message.key, nonce) }
        })
    }

    fn on_hello(&mut self) -> Option<Handshake> {
        let Self { now, route, message: hello, .. } = *self;
        let meant_for: [u8; 18] = prefix(&hello.body);
        let is_another = |local| address::to_bytes(local) != meant_for;
        if meant_for != [0; 18] && route.local.is_some_and(is_another) {
            return None;
        }
        // Both ends have the same key, so our own messages, sent back, make a session with
        // ourselves. That is how a node finds that it is its own peer, but it must not be a way
        // to replace the session with a member.
        if self.table.iter().any(|peer| peer.is_renewed_by(hello)) {
            return None;
        }
        let cookie =
            self.tokens.issue(now, route.remote, Purpose::Cookie(&hello.nonce, route.local));
        Some(hello.answer_with(cookie))
    }

    fn on_cookie(&mut self) -> Option<Handshake> {
        let Self { now, route, message: cookie, greeting, .. } = *self;
        if let Some(issued_at) = self.tokens.check(now, &cookie.nonce, route.remote, Purpose::Nonce)
        {
            // The sender of a Beacon has proved to be a live member, and is owed our greeting.
            let peer = self.redeem(issued_at)?;
            peer.held = greeting.as_of(now);
            peer.dial(issued_at, Handshake::new(Kind::Hello, cookie.key, cookie.nonce));
            // Members that start together all answer before any is paid for. That debt is forgiven,
            // or we would ignore Beacons for half a minute for each of them.
            let Range { start, end } = INTRODUCTION_COSTS;
            if self.introductions.ready_at(INTRODUCTIONS, start) <= now {
                let [dice] = prefix(&self.entropy.draw(&[]).0);
                let cost = start + u32::from(dice) % (end - start);
                self.introductions.spend(INTRODUCTIONS, now, cost);
            }
        }
        let peer = self.table.at(route.remote).find(|peer| peer.awaits(cookie))?;
        peer.on_cookie(now, route);
        peer.measure(peer.attempt.as_ref()?.round_trip(now));
        peer.attempt.as_mut()?.initiate(now, cookie, self.keys, self.entropy.draw(&[]))
    }

    fn on_initiation(&mut self) -> Option<Handshake> {
        let Self { now, route, message: initiation, keys, .. } = *self;
        let purpose = Purpose::Cookie(&initiation.nonce, route.local);
        let issued_at = self.tokens.check(now, &initiation.cookie, route.remote, purpose)?;
        if !self.table.is_unused(route.remote, issued_at) {
            let response =
                self.table.at(route.remote).find_map(|peer| peer.response_to(initiation));
            return response.filter(|_| self.repeats.allow(now, &initiation.cookie));
        }
        let ephemeral = self.entropy.draw(&[]);
        let peer = self.redeem(issued_at)?;
        let (session, response) = Session::respond(now, initiation, keys, &ephemeral)?;
        peer.measure(now.since(issued_at));
        peer.offer(now, session, response);
        Some(response)
    }

    fn on_response(&mut self) -> Option<()> {
        let Self { now, route, message: response, keys, .. } = *self;
        let peer = self.table.at(route.remote).find(|peer| peer.awaits(response))?;
        let attempt = peer.attempt.as_ref()?;
        let session = attempt.finish(now, response, keys)?;
        peer.measure(attempt.round_trip(now));
        peer.establish(now, session);
        peer.confirm(now);
        Some(())
    }

    /// Exchanges a token of ours for a place in the table, unless it has been used before.
    fn redeem(&mut self, issued_at: Instant) -> Option<&mut Peer> {
        if !self.table.is_unused(self.route.remote, issued_at) {
            return None;
        }
        let found = self.table.for_handshake(self.route);
        let peer = self.table.get_or_insert(found, self.now, self.route, self.inner)?;
        (peer.route, peer.redeemed) = (self.route, issued_at);
        Some(peer)
    }
}
