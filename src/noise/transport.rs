//! The state machine's face: datagrams and the time in, datagrams and the next deadline out.

use core::fmt;
use core::net::{Ipv4Addr, SocketAddr};
use core::time::Duration;

use defmt_or_log::warn;

use super::attempt::Step;
use super::handshake::{Arrival, Outcome, Stale, opening};
use super::held::Held;
use super::keys::{KeyIndex, Keys};
use super::message::{Buffer, Data, Handshake, Kind, MAX_PACKET, Reset};
use super::peer::{HandshakeStatus, Peer};
use super::primitives::Secret;
use super::protocol::Protocol;
use super::repeats::Repeats;
use super::session::Verdict;
use super::stats::Stats;
use super::table::Table;
use super::tokens::Tokens;
use crate::Instant;
use crate::base::address;
use crate::base::bucket::{Bucket, Rate};
use crate::node::{Route, Transmit};
use crate::wire::MAX_DATAGRAM;

const WARNINGS: Rate = Rate::every(Duration::from_secs(60), 10);

/// Sessions with up to `N` addresses, at about 1.1 KB each. The [module's page](super) has an
/// example.
///
/// A node greets and answers more addresses than it has neighbours, so `N` should be a few more
/// than it will have. Those that are no neighbours give way first, the least recently used first.
pub struct Transport<const N: usize = 40> {
    keys: Keys,
    table: Table<N>,
    tokens: Tokens,
    repeats: Repeats<N>,
    /// Where nonces and ephemeral keys are drawn from.
    entropy: Secret,
    /// The last packet for a multicast group. Each member that is found there is sent it.
    greeting: Held,
    introductions: Bucket,
    /// No peer has anything to do before this.
    wake_at: Instant,
    stats: Stats,
    warnings: Bucket,
}

impl<const N: usize> Transport<N> {
    /// A transport with no sessions. `seed` must be secret, random and new at each start: never
    /// store it, and do not give the node the same.
    pub fn new(keys: Keys, seed: [u8; 32]) -> Self {
        let mut entropy = Secret(seed);
        Self {
            keys,
            table: Table::new(),
            tokens: Tokens::new(&mut entropy),
            repeats: Repeats::new(),
            entropy,
            greeting: Held::default(),
            introductions: Bucket::FULL,
            wake_at: Instant::MAX,
            stats: Stats::default(),
            warnings: Bucket::FULL,
        }
    }

    /// The same on the heap. With `Box::new` it would pass through the caller's stack frame, every
    /// page of which becomes resident on entry, whether or not there is a key.
    #[cfg(feature = "std")]
    #[inline(never)]
    pub(crate) fn boxed(keys: Keys, seed: [u8; 32]) -> Box<Self> {
        Box::write(Box::new_uninit(), Self::new(keys, seed))
    }

    /// Takes a datagram from the socket, and gives `inner` the packet in it, if there is one.
    ///
    /// A step of a handshake, or a member's message of a session that we lack, is answered at once,
    /// in `buffer`, with a datagram that is no longer. Nothing is queued, so a flood has nothing to
    /// fill. An answer that cannot be sent may be dropped.
    #[must_use = "the answer has to be sent"]
    pub fn handle_datagram(
        &mut self,
        now: Instant,
        route: Route,
        datagram: &[u8],
        inner: &mut dyn Protocol,
        buffer: &mut [u8; MAX_DATAGRAM],
    ) -> Option<Transmit> {
        let remote = address::canonical(route.remote);
        let local = route.local.map(address::canonical);
        // What was sent to a group says nothing of where to answer from.
        let back = Route { remote, local: local.filter(|&it| address::is_unicast(it)) };
        // A Hello names the address that it is meant for, which must not be hidden by a group's.
        let is_to_group =
            local.is_some_and(|it| it.ip().is_multicast() || it.ip() == Ipv4Addr::BROADCAST);
        let is_direct = address::is_unicast(remote) && !is_to_group;

        if is_direct && let Some(data) = Data::read(datagram, &self.keys) {
            match self.open(now, remote, &data, buffer) {
                (Verdict::Fresh, []) => {}
                (Verdict::Fresh, packet) => inner.handle_packet(now, route, packet),
                (Verdict::Replayed, _) => self.stats.replayed += 1,
                (Verdict::Foreign, _) => {
                    return Some(Transmit { route: back, len: self.reset(now, &data, buffer)? });
                }
            }
        } else if is_direct && let Some(reset) = Reset::read(datagram, &self.keys) {
            self.on_reset(now, remote, &reset);
        } else if let Some(message) = Handshake::read(datagram, &self.keys)
            && (is_direct || message.kind == Kind::Beacon && address::is_unicast(remote))
        {
            let answer = self.answer(now, back, &message, inner)?;
            return Some(Transmit { route: back, len: answer.write(&self.keys, buffer)? });
        } else {
            self.stats.unauthenticated += 1;
        }
        None
    }

    /// Tries `data` on the sessions with `remote`. A fresh message leaves its packet in `buffer`.
    fn open<'b>(
        &mut self,
        now: Instant,
        remote: SocketAddr,
        data: &Data<'_>,
        buffer: &'b mut Buffer,
    ) -> (Verdict, &'b [u8]) {
        let Some(text) = buffer.get_mut(..data.text.len()) else { return (Verdict::Foreign, &[]) };
        text.copy_from_slice(data.text);
        for peer in self.table.at(remote) {
            let (verdict, is_first) = peer.open(now, data, text);
            if verdict != Verdict::Foreign {
                self.stats.handshakes += u64::from(is_first);
                self.wake_at = self.wake_at.min(peer.data_deadline());
                return (verdict, text);
            }
        }
        (Verdict::Foreign, &[])
    }

    /// Writes the Reset for a message that fits no session, if it is a member's.
    fn reset(&mut self, now: Instant, data: &Data<'_>, buffer: &mut Buffer) -> Option<usize> {
        let Some(key) = data.checked_by.and_then(|index| self.keys.get(index)) else {
            self.stats.unauthenticated += 1;
            return None;
        };
        if !self.repeats.allow(now, &data.tag) {
            self.stats.replayed += 1;
            return None;
        }
        self.stats.resets += 1;
        Some(Reset { counter: data.counter }.write(key, buffer))
    }

    /// The session stays in use until the handshake is over, because whoever sees one of our
    /// messages can draw a Reset by sending it on from another address.
    fn on_reset(&mut self, now: Instant, remote: SocketAddr, reset: &Reset) {
        let Some(peer) = self.table.at(remote).find_map(|it| it.accept(reset).then_some(it)) else {
            self.stats.replayed += 1;
            return;
        };
        if peer.attempt.is_none() {
            peer.dial(now, opening(Kind::Hello, now, &mut self.entropy));
            self.wake_at = Instant::MIN;
        }
    }

    fn answer(
        &mut self,
        now: Instant,
        route: Route,
        message: &Handshake,
        inner: &dyn Protocol,
    ) -> Option<Handshake> {
        let Self { keys, table, tokens, repeats, entropy, greeting, introductions, .. } = self;
        let arrival = Arrival {
            now,
            route,
            message,
            keys,
            table,
            tokens,
            repeats,
            entropy,
            greeting,
            introductions,
            inner,
        };
        match arrival.handle() {
            Ok(Outcome::Stateless(answer)) => return Some(answer),
            Ok(Outcome::Answer(answer)) => {
                self.wake_at = Instant::MIN;
                return Some(answer);
            }
            Ok(Outcome::Established) => {
                self.wake_at = Instant::MIN;
                self.stats.handshakes += 1;
            }
            Ok(Outcome::Nothing) => {}
            Err(Stale) => self.stats.replayed += 1,
        }
        None
    }

    /// Writes the next datagram to send into `buffer`: one of the transport's own, or a packet of
    /// `inner`'s, encrypted. Call it in place of the node's `poll_transmit`.
    ///
    /// A packet for an address with no session starts a handshake. About 250 bytes wait for it.
    pub fn poll_transmit(
        &mut self,
        now: Instant,
        inner: &mut dyn Protocol,
        buffer: &mut [u8; MAX_DATAGRAM],
    ) -> Option<Transmit> {
        loop {
            if self.wake_at <= now
                && let Some(transmit) = self.poll_peers(now, inner, buffer)
            {
                return Some(transmit);
            }
            let (route, len) = inner.poll_packet(now, buffer)?;
            if let Some(transmit) = self.send(now, route, len, inner, buffer) {
                return Some(transmit);
            }
        }
    }

    /// When to call [`Self::poll_transmit`] for the transport's own sake. The node has a deadline
    /// of its own.
    pub fn poll_at(&self) -> Instant {
        self.wake_at
    }

    fn send(
        &mut self,
        now: Instant,
        route: Route,
        len: usize,
        inner: &dyn Protocol,
        buffer: &mut Buffer,
    ) -> Option<Transmit> {
        let route = Route { remote: address::canonical(route.remote), ..route };
        let Some(packet) = buffer.get(..len).filter(|_| len <= MAX_PACKET) else {
            self.stats.unsent += 1;
            if self.warnings.take(WARNINGS, now) {
                warn!("dropping a packet of {} bytes: set max_datagram to noise::MAX_PACKET", len);
            }
            return None;
        };
        if route.remote.ip().is_multicast() {
            self.greeting = Held::default();
            self.stats.unsent += u64::from(!self.greeting.push(packet, now));
            let beacon = opening(Kind::Beacon, now, &mut self.entropy);
            return Some(Transmit { route, len: beacon.write(&self.keys, buffer)? });
        }
        let found = self.table.for_packet(route);
        let peer = self.table.get_or_insert(found, now, route, inner)?;
        peer.used_at = now;
        peer.follows_route = route.local.is_none();
        if let Some(attempt) = &mut peer.attempt {
            attempt.prolong();
        } else if peer.needs_session(now) {
            if peer.key().is_none() {
                peer.route = route;
            }
            peer.dial(now, opening(Kind::Hello, now, &mut self.entropy));
        }
        let is_held = packet.is_empty() || peer.hold(now, packet);
        let sealed = peer.seal(now, &self.keys, buffer, len);
        self.stats.unsent += u64::from(!is_held && sealed.is_none());
        self.wake_at = self.wake_at.min(peer.data_deadline());
        Some(Transmit { route: peer.way_out(), len: sealed? })
    }

    /// Runs the timers that are due, until one has a datagram to send.
    fn poll_peers(
        &mut self,
        now: Instant,
        inner: &dyn Protocol,
        buffer: &mut Buffer,
    ) -> Option<Transmit> {
        for peer in self.table.iter_mut().filter(|peer| peer.poll_at() <= now) {
            peer.expire(now);
            if peer.misses_keepalive(now) {
                peer.dial(now, opening(Kind::Hello, now, &mut self.entropy));
            }
            if peer.has_become_unanswered(now) {
                self.stats.unanswered += 1;
                let address = peer.route.remote;
                if inner.is_neighbour(address) && self.warnings.take(WARNINGS, now) {
                    warn!(
                        "{} does not answer our handshake: it is down, or its key differs",
                        address
                    );
                }
            }
            let message = retry(peer, now, &self.keys, &mut self.entropy);
            let len = message.and_then(|message| message.write(&self.keys, buffer));
            if let Some(len) = len.or_else(|| peer.poll_data(now, &self.keys, inner, buffer)) {
                return Some(Transmit { route: peer.way_out(), len });
            }
        }
        self.wake_at = self.table.iter().map(Peer::poll_at).min().unwrap_or(Instant::MAX);
        None
    }

    /// Changes the keys. Sessions made with one that is gone end at once. If the first key is new,
    /// the others are made again with it, and serve until then, so that no packet is lost.
    pub fn set_keys(&mut self, now: Instant, keys: Keys) {
        let old = core::mem::replace(&mut self.keys, keys);
        let moved = |index| self.keys.position(old.get(index)?);
        let has_new_first = moved(KeyIndex::FIRST) != Some(KeyIndex::FIRST);
        for peer in self.table.iter_mut() {
            let had_session = peer.key().is_some();
            peer.follow_keys(moved);
            // Our session's key does not tell which the peer sends with: handshakes may have crossed.
            let is_outdated = had_session && (has_new_first || peer.key().is_none());
            if is_outdated || peer.attempt.is_some() {
                peer.dial(now, opening(Kind::Hello, now, &mut self.entropy));
            }
        }
        self.wake_at = Instant::MIN;
    }

    /// The keys in use.
    pub fn keys(&self) -> &Keys {
        &self.keys
    }

    /// How far the handshake with `address` has come.
    pub fn handshake_status(&self, address: SocketAddr) -> HandshakeStatus {
        let found = self.table.for_packet(address::canonical(address).into());
        let peer = found.and_then(|index| self.table.iter().nth(index));
        peer.map_or(HandshakeStatus::Pending, Peer::status)
    }

    /// For each address with a session, the position in [`Self::keys`] of the key that made it.
    pub fn sessions(&self) -> impl Iterator<Item = (SocketAddr, usize)> {
        self.table.iter().filter_map(|peer| Some((peer.route.remote, peer.key()?.position())))
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        Stats { evicted: self.table.evicted(), ..self.stats }
    }
}

/// The message of `peer`'s attempt, if it is time to send it.
fn retry(peer: &mut Peer, now: Instant, keys: &Keys, entropy: &mut Secret) -> Option<Handshake> {
    let round_trip = peer.round_trip();
    loop {
        let attempt = peer.attempt.as_mut().filter(|it| it.poll_at(round_trip) <= now)?;
        match attempt.step(now, keys) {
            Step::Send(message) => return Some(message),
            Step::Restart => attempt.restart(now, opening(Kind::Hello, now, entropy)),
            Step::GiveUp => peer.give_up(),
        }
    }
}

impl<const N: usize> fmt::Debug for Transport<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport").field("stats", &self.stats()).finish_non_exhaustive()
    }
}
