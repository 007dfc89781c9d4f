//! Who is a neighbour: Join, Ping and Pong.

use core::net::SocketAddrV4;
use core::time::Duration;

use dazibao::Instant;
use dazibao::base::bucket::Rate;
use heapless::Vec;

use super::message::{self, ACCEPTED, Body, Entry, MAX_TTL, Message, Resource};
use super::{Event, Node, Peer, Stage};
use crate::keys::Keys;
use crate::seen::Seen;
use crate::stream::{Cause, LinkId};

/// The most neighbours. Further Joins are refused.
pub const MAX_NEIGHBOURS: usize = 32;

/// How many neighbours a node looks for, as the reference peer does: enough to survive churn, and
/// few enough to keep a flood cheap.
pub const WANTED_NEIGHBOURS: usize = 8;

/// The time between two heartbeat Pings, as the specification recommends.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(5);
pub(super) const PROBE: Duration = Duration::from_secs(10);

/// After three heartbeats without a word, a neighbour is kept but no longer recommended.
const SUSPECT: Duration = Duration::from_secs(16);

/// The most entries of a Pong.
const MAX_ENTRIES: usize = 5;

/// An address from a Pong is dialled at most once in this time.
const RETRY: Duration = Duration::from_secs(60);

/// The rate at which addresses from Pongs are dialled, so that nobody can use us to scan a network.
const DIALS: Rate = Rate::per_second(1, WANTED_NEIGHBOURS as u32);

/// The addresses from Pongs that were dialled lately.
pub(super) type Tried = Seen<SocketAddrV4, (), 128>;

/// A neighbour, for the user's eyes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    /// Where it listens.
    pub address: SocketAddrV4,
    /// Whether it has let several heartbeats go unanswered.
    pub silent: bool,
}

impl<K: Keys<Value = Resource>> Node<'_, K> {
    /// Joins `address`, now and whenever it is lost. Returns false if too many are named.
    pub fn join(&mut self, now: Instant, address: SocketAddrV4) -> bool {
        self.redial.add(now, address)
    }

    /// The nodes that we have joined, or that have joined us.
    pub fn neighbours(&self, now: Instant) -> impl Iterator<Item = Neighbour> {
        let links = self.links.iter().filter(|(_, link)| link.is_neighbour());
        links.map(move |(_, link)| Neighbour {
            address: link.remote,
            silent: link.silence(now) > SUSPECT,
        })
    }

    /// Our link to the node that listens at `address`, made or in the making.
    pub(super) fn link_to(&self, address: SocketAddrV4) -> Option<(LinkId, Stage)> {
        let mut links = self.links.iter().filter(|(_, link)| link.remote == address);
        let (id, link) = links.find(|(_, link)| link.is_neighbour() || link.is_joining())?;
        Some((id, link.role.stage))
    }

    fn wants_neighbours(&self) -> bool {
        self.links.count(|link| link.is_neighbour() || link.is_joining()) < self.wanted_neighbours
    }

    pub(super) fn dial(&mut self, now: Instant, address: SocketAddrV4) {
        let peer = Peer { stage: Stage::Joining(self.new_id()), ..Peer::default() };
        if self.link_to(address).is_none() && self.links.dial(now, address, peer).is_none() {
            self.redial.lost(now, address);
        }
    }

    /// A refusal is an error, since the way to refuse is to close the connection.
    pub(super) fn on_join(
        &mut self,
        now: Instant,
        from: LinkId,
        join: Message<'_>,
    ) -> Result<(), Cause> {
        let echo = self.links.iter().find(|(_, link)| link.role.stage == Stage::Joining(join.id));
        if let Some((ours, _)) = echo {
            self.links.close(ours, Cause::Refused("it is this very node"));
            return Err(Cause::Done);
        }
        // The connection vouches for the IP address. Only the port is taken on trust.
        let link = self.links.get_mut(from).ok_or(Cause::Closed)?;
        link.remote.set_port(join.origin.port());
        let (theirs, ours) = (link.remote, SocketAddrV4::new(link.local, self.address.port()));
        match self.link_to(theirs) {
            // When two nodes dial each other at once, both keep the call of the lower address.
            Some((id, Stage::Joining(_))) if theirs < ours => self.links.close(id, Cause::Done),
            Some(_) => return Err(Cause::Refused("it is already a neighbour")),
            None => {}
        }
        self.admit(now, from)?;
        self.accept_join(now, from, join.id);
        self.probe(now, from);
        Ok(())
    }

    pub(super) fn accept_join(&mut self, now: Instant, from: LinkId, id: u32) {
        self.send(now, from, 1, id, Body::JoinResponse(ACCEPTED));
    }

    /// The response's origin is not used: old reference peers put ours there.
    pub(super) fn on_join_response(
        &mut self,
        now: Instant,
        from: LinkId,
        status: u16,
    ) -> Result<(), Cause> {
        if status != ACCEPTED {
            return Err(Cause::Refused("it refused the Join"));
        }
        self.admit(now, from)?;
        self.probe(now, from);
        Ok(())
    }

    fn admit(&mut self, now: Instant, id: LinkId) -> Result<(), Cause> {
        if self.links.count(|link| link.is_neighbour()) >= MAX_NEIGHBOURS {
            return Err(Cause::Refused("there is no room for another neighbour"));
        }
        let link = self.links.get_mut(id).ok_or(Cause::Closed)?;
        link.settle(Peer { stage: Stage::Neighbour, strikes: 0, joined_at: now });
        let address = link.remote;
        self.report(Event::Joined(address));
        Ok(())
    }

    fn probe(&mut self, now: Instant, to: LinkId) {
        if self.wants_neighbours() {
            let id = self.new_id();
            self.send(now, to, MAX_TTL, id, Body::Ping);
        }
    }

    pub(super) fn send_pings(&mut self, now: Instant) {
        if self.heartbeat_at <= now {
            self.heartbeat_at = now + HEARTBEAT;
            self.broadcast(now, now, 1, Body::Ping);
        }
        if self.probe_at <= now {
            self.probe_at = now + self.random.jitter(PROBE);
            if self.wants_neighbours() {
                self.broadcast(now, now, MAX_TTL, Body::Ping);
            }
        }
    }

    pub(super) fn on_ping(&mut self, now: Instant, from: LinkId, ping: Message<'_>) {
        if ping.ttl == 1 {
            return self.send(now, from, 1, ping.id, Body::Pong);
        }
        let mut others: Vec<_, MAX_NEIGHBOURS> = Vec::new();
        for neighbour in self.neighbours(now).filter(|neighbour| !neighbour.silent) {
            let _ = others.push(neighbour.address);
        }
        let Some(asker) = self.links.get_mut(from) else { return };
        others.retain(|&other| other != asker.remote && asker.can_name(other));
        // A random choice spreads newcomers over the network.
        while others.len() > MAX_ENTRIES {
            others.swap_remove(self.random.below(others.len() as u64) as usize);
        }
        let entries: Vec<_, MAX_ENTRIES> = others.into_iter().map(message::peer_to_entry).collect();
        self.send(now, from, 1, ping.id, Body::Peers(&entries));
    }

    pub(super) fn on_peers(&mut self, now: Instant, from: LinkId, entries: &[Entry]) {
        for address in entries.iter().take(MAX_ENTRIES).copied().map(message::peer_from_entry) {
            let Some(link) = self.links.get_mut(from) else { return };
            let myself = SocketAddrV4::new(link.local, self.address.port());
            if link.can_name(address)
                && address != myself
                && self.link_to(address).is_none()
                && self.wants_neighbours()
                && self.tried.get(now, &address).is_none()
                && self.dials.take(DIALS, now)
            {
                self.tried.insert(now, address, (), RETRY);
                self.dial(now, address);
            }
        }
    }
}
