//! The neighbour table, and how neighbours come and go (section 4.2).
//!
//! | file | job |
//! | --- | --- |
//! | `table`, `neighbour`, `announcement` | the 15 places, and what is known of one neighbour |
//! | `proof`, `cookie` | whether an address receives what we send |
//! | `admission`, `arrival`, `eviction`, `departure` | who gets a place, and who leaves one |
//! | `strangers`, `naming`, `referrals` | greetings, and referrals sent and received |
//! | `discovery`, `book`, `visit` | whom we greet, and when |
//! | `self_detection` | noticing that an address is our own |

mod admission;
mod announcement;
mod arrival;
mod book;
mod cookie;
mod departure;
mod discovery;
mod eviction;
mod naming;
mod neighbour;
mod proof;
mod referrals;
mod self_detection;
mod strangers;
mod table;
mod visit;

use core::fmt;
use core::net::SocketAddr;

use super::Node;
use super::index::NeighbourIndex;
use super::stats::Cause;
use super::timing::Earliest;
use crate::Instant;
use crate::base::address;
use crate::wire::{NodeId, Tlv};
pub(super) use announcement::Announcement;
pub(super) use book::Book;
pub use book::MAX_CONTACTS;
pub(super) use cookie::Cookies;
use cookie::Occasion;
use departure::EXPIRY;
pub(super) use discovery::Discovery;
pub(crate) use discovery::ENOUGH_NEIGHBOURS;
pub(super) use neighbour::Neighbour;
use neighbour::Origin;
pub(super) use self_detection::OwnAddresses;
pub(super) use strangers::Strangers;
pub(super) use table::{Place, Places, Table};
use visit::{AbsentPeer, Visits};

/// Why an address cannot be a permanent neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum PeerError {
    /// Every place in the table holds a permanent neighbour.
    Full,
    /// The address has lately turned out to be this node's own.
    Myself,
    /// The address is a group or a wildcard, or its port is 0.
    NotUnicast,
}

impl fmt::Display for PeerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Full => "there are already 15 permanent neighbours",
            Self::Myself => "it is this node itself",
            Self::NotUnicast => "it is not the address and port of one node",
        })
    }
}

impl core::error::Error for PeerError {}

impl Node<'_> {
    /// Makes `address` a permanent neighbour, and sends it our Network Hash at once. In a full
    /// table it takes the place of the least useful transient neighbour. Until it answers, it is
    /// sent nothing else.
    pub fn add_peer(&mut self, now: Instant, address: SocketAddr) -> Result<(), PeerError> {
        let address = address::canonical(address);
        if !address::is_unicast(address) {
            return Err(PeerError::NotUnicast);
        }
        if self.own_addresses.contains(address, now) {
            return Err(PeerError::Myself);
        }
        if let Some(index) = self.table.place_of(address) {
            if let Some(neighbour) = self.table.get_mut(index).filter(|it| !it.permanent) {
                neighbour.permanent = true;
                neighbour.proof.accept(now);
                self.strangers.greet(address, None);
            }
        } else {
            let index = self.table.vacancy().or_else(|| eviction::weakest(&self.table));
            let index = index.ok_or(PeerError::Full)?;
            self.vacate(index);
            self.reserve(index, AbsentPeer::new(address, now));
        }
        self.book.remove(address);
        self.run_upkeep_soon();
        Ok(())
    }

    /// Forgets the neighbour at `address`, permanent or not. It may come back as a transient one.
    pub fn remove_peer(&mut self, address: SocketAddr) {
        let address = address::canonical(address);
        while let Some(index) = self.table.place_of(address) {
            self.vacate(index);
        }
        self.book.remove(address);
        self.own_addresses.set_peer(address, false);
    }

    /// The addresses that are worth saving for the next start, the best first: neighbours, live
    /// or lost, up to [`MAX_CONTACTS`].
    pub fn contacts(&self) -> impl Iterator<Item = SocketAddr> {
        let placed = self.table.places().filter_map(|(_, place)| match place {
            Place::Taken(neighbour) if neighbour.is_live() => Some(neighbour.address()),
            Place::Reserved(peer) => peer.last_heard.map(|_| peer.address),
            _ => None,
        });
        let lost = self.book.iter().filter(|contact| contact.expires_at == Instant::MAX);
        placed.chain(lost.map(|contact| contact.address())).take(MAX_CONTACTS)
    }

    /// Puts back one of [`Node::contacts`]. It is greeted at once, and at growing gaps until it
    /// answers.
    pub fn restore_contact(&mut self, now: Instant, address: SocketAddr) {
        let address = address::canonical(address);
        if address::is_unicast(address) && !self.is_known(address, now) {
            self.book.add(address, Visits::calling(now), Instant::MAX, &mut self.context.random);
            self.run_upkeep_soon();
        }
    }

    /// How many addresses are kept beyond the neighbour table. There are at most 32.
    pub fn spare_count(&self) -> usize {
        self.book.len()
    }

    /// Since when the node has had no [live](super::NeighbourInfo::live) neighbour, if it has none.
    /// A full node that it visits counts as one, for 70 s after each visit.
    pub fn alone_since(&self) -> Option<Instant> {
        self.alone_since
    }

    /// Sends our Network Hash to `address`, once, unless it is a neighbour. A node there then
    /// becomes a neighbour by answering. The address may be a multicast group.
    ///
    /// Returns false if 16 greetings are already waiting for [`Node::poll_transmit`].
    pub fn greet(&mut self, address: SocketAddr) -> bool {
        let address = address::canonical(address);
        self.table.place_of(address).is_some() || self.strangers.greet(address, None)
    }

    /// Whether `address` is ours, or has a place.
    fn is_known(&self, address: SocketAddr, now: Instant) -> bool {
        self.table.place_of(address).is_some() || self.own_addresses.contains(address, now)
    }

    /// The table or the book has changed, so their timers must look at them.
    pub(super) fn run_upkeep_soon(&mut self) {
        self.upkeep_at = Instant::MIN;
        self.run_timers_soon();
    }

    /// Runs the timers of the table and of the book, and returns when they are next due.
    pub(super) fn run_upkeep(&mut self, now: Instant) -> Instant {
        let mut next = Earliest::default();
        while let Some(peer) = self.own_addresses.take_doubtful_peer(now, &mut next) {
            let _ = self.add_peer(now, peer);
        }
        self.expire_neighbours(now, &mut next);
        self.claim_reservations();
        for (_, neighbour) in self.table.iter_mut() {
            if neighbour.is_live() {
                self.book.remove(neighbour.address());
            }
            if !neighbour.permanent && !neighbour.address().ip().is_loopback() {
                next.add(neighbour.proof.renew(now, &mut self.context.random));
            }
        }

        let census = self.census();
        self.sender.news.set_neighbours(census.live as u32);
        if census.live > 0 || !next.is_due(self.in_touch_at + EXPIRY, now) {
            self.alone_since = None;
            self.rival.on_contact(now);
        } else {
            self.alone_since.get_or_insert(now);
        }
        let is_caller =
            |it: &Neighbour| it.is_live() && !it.is_chosen() && !naming::is_local(it.address());
        let reachable = self.table.select(is_caller).len() > 0;
        self.announced = self.announced.with_flags(!census.is_full, reachable);

        self.ask_for_neighbours(census, now, &mut next);
        self.visit_peers(now, &mut next);
        self.visit_contacts(census, now, &mut next);
        // A greeting that is due may be waiting for room, behind others that wait for our hash.
        let blocked_until = self.strangers_ready_at().filter(|_| !self.strangers.can_greet());
        next.0.max(blocked_until).unwrap_or(Instant::MAX)
    }

    /// A permanent neighbour that is away on one path may be live on another, which then takes
    /// over.
    fn claim_reservations(&mut self) {
        for index in self.table.select(|it| it.is_live() && !it.permanent).iter() {
            let address = self.table.get(index).map(Neighbour::address);
            if let Some(reserved) = address.and_then(|address| self.table.reservation(address))
                && let Some(neighbour) = self.table.get_mut(index)
            {
                neighbour.permanent = true;
                self.vacate(reserved);
            }
        }
    }

    /// The request that announces the extension. Base peers ignore it, as they do any request for
    /// an id that they lack, so its id must not be on the wall.
    #[inline]
    pub(super) fn announcement(&mut self) -> Tlv<'static> {
        self.announced = self.unused(self.announced);
        Tlv::NodeStateRequest(self.announced.id())
    }

    #[inline]
    fn unused(&self, mut announcement: Announcement) -> Announcement {
        // There is always one more of these ids than a wall can hold.
        while self.wall.get(announcement.id()).is_some() {
            announcement = announcement.next();
        }
        announcement
    }

    /// Section 4.2: a Neighbour Request is answered with the address of a random neighbour.
    pub(super) fn on_neighbour_request(&mut self, index: NeighbourIndex, now: Instant) {
        let Some(asker) = self.table.get(index).map(Neighbour::address) else { return };
        let other = naming::introduction(&self.table, asker, &mut self.context.random);
        if self.table.get_mut(index).is_some_and(|asker| !asker.introduce(other, now)) {
            self.context.stats.count_drop(Cause::RateLimited);
        }
    }

    /// A challenge from a neighbour. If it is one of ours, the sender may be this node too. But its
    /// address could be forged, so that is only challenged in turn.
    pub(super) fn on_challenge(&mut self, index: NeighbourIndex, id: NodeId, now: Instant) {
        let is_echo = self.recognise_echo(id, now);
        match self.table.get_mut(index) {
            Some(neighbour) if is_echo => neighbour.proof.is_due = true,
            Some(neighbour) => neighbour.answer(id),
            None => {}
        }
    }

    /// A neighbour asked for `id`, which may answer our challenge or our greeting. The first answer
    /// also measures the round trip, as far as that of an `extended` neighbour can be trusted.
    pub(super) fn on_proof(
        &mut self,
        index: NeighbourIndex,
        id: NodeId,
        extended: bool,
        now: Instant,
    ) {
        let Some(neighbour) = self.table.get_mut(index) else { return };
        if id == neighbour.proof.secret() {
            match neighbour.proof.answered(now) {
                Some(sample) if extended => neighbour.sync.round_trip.assume(sample),
                Some(sample) => neighbour.sync.round_trip.assume_slow(sample),
                None => return,
            }
            self.run_upkeep_soon();
        } else if neighbour.permanent
            && neighbour.origin != Origin::Dialled
            && self.cookies.valid(neighbour.address(), Occasion::Greeting, now).contains(&id)
        {
            neighbour.origin = Origin::Dialled;
        }
    }
}
