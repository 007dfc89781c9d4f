//! The Gnutella-style overlay of Aalto University's course T-110.5150.
//!
//! `membership` decides who is a neighbour, and `search` carries Queries and Hits among them.

// No input may make protocol code panic.
#![deny(clippy::expect_used, clippy::indexing_slicing, clippy::panic, clippy::unwrap_used)]

mod membership;
mod message;
mod search;
#[cfg(test)]
mod tests;

use core::net::SocketAddrV4;
use core::time::Duration;

use dazibao::Instant;
use dazibao::base::bucket::Bucket;
use dazibao::base::random::Random;
use heapless::Deque;
pub use membership::WANTED_NEIGHBOURS;
pub use message::Resource;
use message::{Body, Message};

use crate::keys::Keys;
use crate::seen::Seen;
use crate::stream::{Cause, Link, LinkId, Links, Protocol, Redial};

/// An invalid message is dropped, as the specification asks. This many in a row mean that the
/// peer speaks something else, or that the framing is lost.
const MAX_STRIKES: u8 = 8;

/// The size of the event queue: room for the longest Query Hit and for one read after it.
const MAX_EVENTS: usize = 256;

/// How long a peer has to hang up after our Bye.
const BYE_WAIT: Duration = Duration::from_secs(2);

/// What the user may want to hear of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A node became a neighbour.
    Joined(SocketAddrV4),
    /// A neighbour is one no longer.
    Left(SocketAddrV4, Cause),
    /// A node that the user named could not be joined. It will be tried again.
    JoinFailed(SocketAddrV4, Cause),
    /// One of our Queries found something.
    Hit {
        /// What [`Node::query`] returned.
        query: u32,
        /// The node that has it.
        at: SocketAddrV4,
        /// What it has.
        resource: Resource,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Stranger,
    /// We dialled, and ask to join with this message id.
    Joining(u32),
    Neighbour,
    /// We said Bye.
    Leaving,
}

/// What the node knows of the other end of a link.
#[derive(Clone, Copy, Debug, Default)]
pub struct Peer {
    stage: Stage,
    strikes: u8,
    /// When it became a neighbour, if it is one.
    joined_at: Instant,
}

impl Link<Peer> {
    fn is_neighbour(&self) -> bool {
        self.role.stage == Stage::Neighbour
    }

    fn is_joining(&self) -> bool {
        matches!(self.role.stage, Stage::Joining(_))
    }

    /// Sends a message that starts here, at the node that listens on `port`.
    fn originate(&mut self, now: Instant, port: u16, ttl: u8, id: u32, body: Body<'_>) {
        let origin = SocketAddrV4::new(self.local, port);
        self.send(now, &Message { ttl, origin, id, body }.encode());
    }
}

/// A node's large tables, to be kept in a static.
pub struct Storage {
    links: Links<Peer>,
    routes: search::Routes,
}

impl Storage {
    /// Empty tables.
    pub const fn new() -> Self {
        Self { links: Links::new(), routes: Seen::new() }
    }
}

/// How a node is set up.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// Where it listens.
    pub address: SocketAddrV4,
    /// It probes for more neighbours while it has fewer than this.
    pub wanted_neighbours: usize,
    /// The secret that message ids come from.
    pub seed: [u8; 32],
}

/// One node of the overlay, sharing the keys `K`.
pub struct Node<'a, K> {
    /// What the node shares. Inserting a key publishes it.
    pub keys: K,
    address: SocketAddrV4,
    wanted_neighbours: usize,
    links: &'a mut Links<Peer>,
    routes: &'a mut search::Routes,
    redial: Redial,
    tried: membership::Tried,
    dials: Bucket,
    heartbeat_at: Instant,
    probe_at: Instant,
    leaving: bool,
    random: Random,
    events: Deque<Event, MAX_EVENTS>,
}

impl<'a, K: Keys<Value = Resource>> Node<'a, K> {
    /// A node with no neighbours.
    pub fn new(storage: &'a mut Storage, config: Config, keys: K, now: Instant) -> Self {
        Self {
            keys,
            address: config.address,
            wanted_neighbours: config.wanted_neighbours,
            links: &mut storage.links,
            routes: &mut storage.routes,
            redial: Redial::default(),
            tried: Seen::new(),
            dials: Bucket::FULL,
            heartbeat_at: now + membership::HEARTBEAT,
            probe_at: now + membership::PROBE,
            leaving: false,
            random: Random::new(config.seed),
            events: Deque::new(),
        }
    }

    /// Says Bye to every neighbour, and takes no new ones.
    pub fn leave(&mut self, now: Instant) {
        (self.leaving, self.redial) = (true, Redial::default());
        let id = self.new_id();
        for (_, link) in self.links.iter_mut() {
            if link.is_neighbour() {
                link.originate(now, self.address.port(), 1, id, Body::Bye);
                (link.role.stage, link.deadline) = (Stage::Leaving, now + BYE_WAIT);
            } else if link.role.stage != Stage::Leaving {
                link.close(Cause::Done);
            }
        }
    }

    /// Whether every neighbour has hung up after [`leave`](Self::leave), or had its time to.
    pub fn has_left(&self) -> bool {
        self.leaving && self.links.iter().next().is_none()
    }

    /// Never 0, which the reference peer takes for "not set" and replaces.
    fn new_id(&mut self) -> u32 {
        u32::from_be_bytes(self.random.bytes()).max(1)
    }

    fn report(&mut self, event: Event) {
        let _ = self.events.push_back(event);
    }

    fn send(&mut self, now: Instant, to: LinkId, ttl: u8, id: u32, body: Body<'_>) {
        if let Some(link) = self.links.get_mut(to) {
            link.originate(now, self.address.port(), ttl, id, body);
        }
    }

    /// Sends one new message to every neighbour that had joined by `joined_by`, and returns its id.
    fn broadcast(&mut self, now: Instant, joined_by: Instant, ttl: u8, body: Body<'_>) -> u32 {
        let id = self.new_id();
        let neighbours = self.links.iter_mut().filter(|(_, link)| link.is_neighbour());
        for (_, link) in neighbours.filter(|(_, link)| link.role.joined_at <= joined_by) {
            link.originate(now, self.address.port(), ttl, id, body);
        }
        id
    }

    /// Acts on a message. Returns whether it made sense at this stage.
    fn dispatch(
        &mut self,
        now: Instant,
        from: LinkId,
        stage: Stage,
        message: Message<'_>,
    ) -> Result<bool, Cause> {
        match (stage, message.body) {
            (_, Body::Bye) => return Err(Cause::Done),
            (Stage::Leaving, _) => {}
            (Stage::Stranger, Body::Join) => self.on_join(now, from, message)?,
            (Stage::Joining(id), Body::JoinResponse(status)) if id == message.id => {
                self.on_join_response(now, from, status)?;
            }
            (Stage::Stranger | Stage::Joining(_), _) => return Ok(false),
            (Stage::Neighbour, Body::Join) => self.accept_join(now, from, message.id),
            (Stage::Neighbour, Body::Ping) => self.on_ping(now, from, message),
            (Stage::Neighbour, Body::Peers(entries)) => self.on_peers(now, from, entries),
            (Stage::Neighbour, Body::Query(key)) => self.on_query(now, from, message, key),
            (Stage::Neighbour, Body::Hit(entries)) => self.on_hit(now, from, message, entries),
            (Stage::Neighbour, Body::Pong | Body::JoinResponse(_)) => {}
        }
        Ok(true)
    }
}

impl<K: Keys<Value = Resource>> Protocol for Node<'_, K> {
    type Role = Peer;
    type Event = Event;

    fn links(&mut self) -> &mut Links<Peer> {
        self.links
    }

    fn length(head: &[u8]) -> Result<usize, Cause> {
        message::length(head)
    }

    fn on_open(&mut self, now: Instant, id: LinkId) {
        match self.links.get_mut(id).map(|link| link.role.stage) {
            _ if self.leaving => self.links.close(id, Cause::Done),
            Some(Stage::Joining(join)) => self.send(now, id, message::MAX_TTL, join, Body::Join),
            _ => {}
        }
    }

    fn on_message(&mut self, now: Instant, id: LinkId, bytes: &[u8]) -> Result<(), Cause> {
        let Peer { stage, strikes, .. } = self.links.get_mut(id).ok_or(Cause::Closed)?.role;
        let valid = match Message::parse(bytes) {
            Some(message) => self.dispatch(now, id, stage, message)?,
            None => message::is_spent(bytes),
        };
        let strikes = if valid { 0 } else { strikes + 1 };
        self.links.get_mut(id).ok_or(Cause::Closed)?.role.strikes = strikes;
        if strikes >= MAX_STRIKES {
            return Err(Cause::Nonsense("one invalid message after another"));
        }
        Ok(())
    }

    fn on_close(&mut self, now: Instant, remote: SocketAddrV4, peer: Peer, cause: Cause) {
        match peer.stage {
            Stage::Stranger => return,
            Stage::Neighbour | Stage::Leaving => self.report(Event::Left(remote, cause)),
            // Both ends dialled, and the other link won.
            Stage::Joining(_) if self.link_to(remote).is_some() => return,
            Stage::Joining(_) if self.redial.contains(remote) => {
                self.report(Event::JoinFailed(remote, cause));
            }
            Stage::Joining(_) => {}
        }
        self.redial.lost(now, remote);
    }

    fn run_timers(&mut self, now: Instant) {
        while let Some(address) = self.redial.poll_due(now) {
            self.dial(now, address);
        }
        self.send_pings(now);
    }

    fn next_timer(&self) -> Instant {
        self.redial.next_timer().min(self.heartbeat_at).min(self.probe_at)
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }
}
