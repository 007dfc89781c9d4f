//! Finding out what our neighbours hold that we lack, and fetching it (section 4.3).
//!
//! | file | job |
//! | --- | --- |
//! | `rules` | how one entry of a neighbour's stands to ours |
//! | `state` | the state machine that decides when two walls are compared |
//! | `trickle`, `hash_cache` | when our hash is sent, and what it is |
//! | `comparison`, `list`, `ranges` | one comparison, and the two ways to make it |
//! | `fetch`, `wants` | asking for the entries that were found |
//! | `timers` | runs all of these, and gives neighbours their turns |

mod comparison;
mod fetch;
mod hash_cache;
mod list;
mod ranges;
pub(super) mod rules;
mod state;
mod timers;
mod trickle;
mod wants;

use core::time::Duration;

use heapless::Vec;

use super::context::Context;
use super::neighbours::Link;
use super::table::{Cells, NeighbourIndex, NeighbourSet, Table};
use super::timing::RoundTrip;
use crate::Instant;
use crate::wall::{Order, Wall};
use crate::wire::extension::{IdRange, Name, Part, Salt};
use crate::wire::{NetworkHash, NodeHash, NodeId, Tlv, Writer};
pub(super) use comparison::Effect;
use fetch::{Fetcher, Flight, MAX_FLIGHTS, Source};
use hash_cache::HashCache;
use ranges::{Answered, MAX_RANGES, OpenRange, Ranges};
pub use state::Agreement;
use state::Machine;
pub(super) use timers::Roster;
use trickle::Trickle;
use wants::Want;

/// The memory of a [`Synchroniser`] for a wall of up to `N` entries.
pub(super) struct Tables<const N: usize> {
    peers: Cells<Peer>,
    wants: Vec<Want, N>,
    flights: Vec<Flight, MAX_FLIGHTS>,
    ranges: Vec<OpenRange, MAX_RANGES>,
}

impl<const N: usize> Tables<N> {
    pub const fn new() -> Self {
        Self { peers: Vec::new(), wants: Vec::new(), flights: Vec::new(), ranges: Vec::new() }
    }
}

/// What is kept for one neighbour.
struct Peer {
    machine: Machine,
    trickle: Trickle,
    source: Source,
    round_trip: RoundTrip,
    /// How it sorts ids for its hash.
    order: Order,
    /// When it last asked us about a range.
    asked_at: Option<Instant>,
    hash_due: bool,
    list_request_due: bool,
}

/// A Node State that has arrived.
pub(super) struct Arrived {
    pub name: Name,
    /// Whether it answers an Entries Request.
    pub in_entries: bool,
    pub effect: Effect,
}

/// How an entry came to us.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Provenance {
    /// It was posted here, or a neighbour pushed or named it.
    Pushed,
    /// A comparison found it.
    Compared,
    /// It is one of many in a wall that is being copied.
    Copied,
}

pub(super) struct Synchroniser<'a> {
    peers: Table<'a, Peer>,
    hashes: HashCache,
    fetcher: Fetcher<'a>,
    ranges: Ranges<'a>,
    /// The neighbour that `ranges` is running with.
    reconciling: Option<NeighbourIndex>,
    /// The neighbour whose comparison began last.
    turn: NeighbourIndex,
    /// When the last of the pushes that we know of will have left its sender.
    pushing_until: Option<Instant>,
    /// Whether a wall was coming in when the timers last ran.
    was_copying: bool,
}

impl<'a> Synchroniser<'a> {
    pub fn new<const N: usize>(
        tables: &'a mut Tables<N>,
        wall: &Wall<'_>,
        context: &mut Context,
    ) -> Self {
        Self {
            peers: Table::new(&mut tables.peers),
            hashes: HashCache::default(),
            fetcher: Fetcher::new(&mut tables.wants, &mut tables.flights, wall),
            ranges: Ranges::new(&mut tables.ranges, &mut context.random),
            reconciling: None,
            turn: NeighbourIndex::default(),
            pushing_until: None,
            was_copying: false,
        }
    }

    pub fn add(&mut self, index: NeighbourIndex, now: Instant, context: &mut Context) {
        let peer = Peer {
            machine: Machine::new(),
            trickle: Trickle::new(now, &mut context.random),
            source: Source::default(),
            round_trip: RoundTrip::default(),
            order: Order::Bytewise,
            asked_at: None,
            hash_due: false,
            list_request_due: false,
        };
        self.peers.insert(index, peer);
    }

    pub fn remove(&mut self, index: NeighbourIndex) {
        if let Some(peer) = self.peers.get_mut(index) {
            self.fetcher.forget(index, &mut peer.source);
        }
        if self.reconciling.take_if(|with| *with == index).is_some() {
            self.ranges.abandon();
        }
        self.peers.remove(index);
    }

    pub fn network_hash(&mut self, wall: &mut Wall<'_>) -> NetworkHash {
        self.hashes.ours(wall, Order::Bytewise)
    }

    /// How a neighbour's wall stands to ours, and whether it sorts ids as little-endian integers.
    pub fn status(&self, index: NeighbourIndex) -> (Agreement, bool) {
        let status = |it: &Peer| (it.machine.agreement(), it.order == Order::LittleEndian);
        self.peers.get(index).map_or((Agreement::Syncing, false), status)
    }

    /// How long a neighbour takes to answer, or zero if that is not known.
    #[inline]
    pub fn round_trip(&self, index: NeighbourIndex) -> Duration {
        self.peers.get(index).map_or(Duration::ZERO, |peer| peer.round_trip.latest())
    }

    /// Whether we are waiting for a neighbour's answers.
    pub fn is_comparing(&self, index: NeighbourIndex) -> bool {
        self.peers.get(index).is_some_and(|peer| peer.machine.comparison().is_some())
    }

    /// A new neighbour has just had our hash in a greeting.
    pub fn on_greeted(&mut self, index: NeighbourIndex, now: Instant) {
        if let Some(peer) = self.peers.get_mut(index) {
            peer.trickle.told(now);
        }
    }

    /// Sends a neighbour our hash at once.
    pub fn tell(&mut self, index: NeighbourIndex) {
        if let Some(peer) = self.peers.get_mut(index) {
            peer.hash_due = true;
        }
    }

    /// The wall now takes entries that it refused, so every neighbour may have something for us.
    pub fn reconsider(&mut self) {
        self.hashes.forget_known();
        self.peers.iter_mut().for_each(|(_, peer)| peer.machine.reconsider());
    }

    /// The wall has changed.
    pub fn on_change(&mut self, now: Instant, context: &mut Context) {
        self.peers.iter_mut().for_each(|(_, peer)| peer.trickle.reset(now, &mut context.random));
    }

    /// Something new is spreading, and each node may hold it back until `leaves_at`.
    pub fn on_news(&mut self, leaves_at: Instant) {
        self.pushing_until = self.pushing_until.max(Some(leaves_at));
    }

    /// We are sending these neighbours something that they lack, by `leaves_at`.
    pub fn on_push(&mut self, to: NeighbourSet, leaves_at: Instant) {
        for (_, peer) in self.peers.iter_mut().filter(|(index, _)| to.contains(*index)) {
            peer.machine.pushed(leaves_at + peer.round_trip.timeout());
        }
    }

    /// A neighbour has begun to announce the extension, or has stopped.
    pub fn on_extension(&mut self, index: NeighbourIndex, extended: bool) {
        if extended {
            // Either side may be the one that has to ask, so each needs the other's hash.
            self.tell(index);
        } else if self.reconciling == Some(index) {
            self.ranges.abandon();
        }
    }

    /// A neighbour told us its hash. `owed` says whether it is owed more than a datagram.
    pub fn on_network_hash(
        &mut self,
        index: NeighbourIndex,
        (hash, owed): (NetworkHash, bool),
        now: Instant,
        context: &mut Context,
    ) {
        let neighbours = self.peers.indices().len();
        if let Some(peer) = self.peers.get_mut(index) {
            let queued = owed || peer.source.is_backlogged();
            peer.machine.hear(hash, (neighbours, queued), now, &mut context.random);
        }
    }

    pub fn on_list_request(&mut self, index: NeighbourIndex, now: Instant) {
        if let Some(peer) = self.peers.get_mut(index)
            && peer.trickle.hear_list_request(now)
        {
            peer.machine.hint();
        }
    }

    /// A Node Hash arrived. `passed_over` says that it differs from ours and is not wanted for its
    /// seqno.
    pub fn on_listed(
        &mut self,
        index: NeighbourIndex,
        hash: NodeHash,
        passed_over: bool,
        now: Instant,
    ) {
        let Some(peer) = self.peers.get_mut(index) else { return };
        if let Some(sample) = peer.machine.listed(hash, now) {
            peer.round_trip.measure(sample);
        }
        if passed_over {
            peer.source.miss();
        }
    }

    /// Asks a neighbour for a version that it has listed.
    pub fn want_listed(&mut self, index: NeighbourIndex, name: Name) {
        if let Some(peer) = self.peers.get_mut(index) {
            peer.machine.found(1);
            self.fetcher.want(index, &mut peer.source, name);
        }
    }

    /// Asks a neighbour for a version that it has named as news.
    ///
    /// Each neighbour is seldom the first to name one, so many have no measured round trip. Such a
    /// one is taken to be as slow as the slowest that has, or a loss would cost half a second.
    pub fn want_news(&mut self, index: NeighbourIndex, name: Name) {
        let slowest = self.peers.iter().filter_map(|(_, peer)| peer.round_trip.smoothed()).max();
        if let Some(peer) = self.peers.get_mut(index) {
            peer.round_trip.assume(slowest);
            self.fetcher.want(index, &mut peer.source, name);
        }
    }

    /// A Node State arrived, and the wall has taken it if it could. Returns how it came, and the
    /// other neighbours that are known to hold it.
    pub fn on_state(
        &mut self,
        index: NeighbourIndex,
        Arrived { name, in_entries, effect }: Arrived,
        wall: &Wall<'_>,
        now: Instant,
    ) -> (Provenance, NeighbourSet) {
        let Some(peer) = self.peers.get_mut(index) else {
            return (Provenance::Pushed, NeighbourSet::NONE);
        };
        let arrival =
            self.fetcher.arrived(index, (&mut peer.source, &mut peer.round_trip), name, wall, now);
        let asked = in_entries || arrival.asked;
        let compared = asked && peer.machine.comparison().is_some();
        if compared {
            peer.machine.gained(effect, now);
        } else if !asked && effect != Effect::None {
            peer.machine.hear_push();
        }
        let provenance = match (compared, peer.machine.is_copying()) {
            (true, true) => Provenance::Copied,
            (true, false) => Provenance::Compared,
            (false, _) => Provenance::Pushed,
        };
        (provenance, arrival.holders)
    }

    /// A neighbour asked us about a range, with this salt if it is the first of a comparison. One
    /// comparison serves both sides, so ours waits for its. If both began at once, the one with the
    /// lower salt goes on.
    pub fn on_range_request(&mut self, index: NeighbourIndex, first: Option<Salt>, now: Instant) {
        let Some(peer) = self.peers.get_mut(index) else { return };
        peer.asked_at = Some(now);
        let crossed = self.reconciling == Some(index) && self.ranges.is_at_root();
        if crossed && first.is_some_and(|theirs| theirs < self.ranges.salt()) {
            self.ranges.abandon();
            self.reconciling = None;
            peer.machine.defer();
        }
    }

    /// Takes the range that an answer of `size` bytes is about out of the table.
    fn answered(
        &mut self,
        index: NeighbourIndex,
        tag: u16,
        size: usize,
        now: Instant,
    ) -> Option<Answered> {
        let peer = self.peers.get_mut(index).filter(|_| self.reconciling == Some(index))?;
        self.ranges.answered(tag, size, &mut peer.round_trip, now)
    }

    pub fn on_range_split(
        &mut self,
        index: NeighbourIndex,
        (tag, size): (u16, usize),
        (count, parts): (u16, &[Part]),
        wall: &Wall<'_>,
        now: Instant,
    ) {
        if let Some(open) = self.answered(index, tag, size, now)
            && let Some(peer) = self.peers.get_mut(index)
        {
            peer.machine.found(self.ranges.split(open, count, parts, wall));
        }
    }

    /// Returns the range that was listed and the salt of its checks, if we asked for the list.
    pub fn on_range_list(
        &mut self,
        index: NeighbourIndex,
        (tag, size): (u16, usize),
        now: Instant,
    ) -> Option<(IdRange, Salt)> {
        Some((self.answered(index, tag, size, now)?.range(), self.ranges.salt()))
    }

    pub fn on_entries(
        &mut self,
        index: NeighbourIndex,
        (tag, size): (u16, usize),
        last: NodeId,
        now: Instant,
    ) {
        if let Some(open) = self.answered(index, tag, size, now) {
            self.ranges.fetched(open, last);
        }
    }

    /// Whether there is something to write to a neighbour.
    #[inline]
    pub fn has_output(&self, index: NeighbourIndex) -> bool {
        self.peers.get(index).is_some_and(|peer| peer.hash_due || peer.list_request_due)
            || self.fetcher.has_requests(index)
            || (self.reconciling == Some(index) && self.ranges.has_requests())
    }

    /// Whether range requests wait for a neighbour to announce the extension again, and it should
    /// now be pinged for that.
    pub fn take_ping(&mut self, index: NeighbourIndex, link: &Link) -> bool {
        self.reconciling == Some(index) && !link.takes_extension && self.ranges.take_ping()
    }

    /// Writes our hash and our requests. Returns whether the hash was written.
    pub fn write(
        &mut self,
        (index, link): (NeighbourIndex, &Link),
        writer: &mut Writer<'_>,
        wall: &mut Wall<'_>,
        now: Instant,
        context: &mut Context,
    ) -> bool {
        let Some(peer) = self.peers.get_mut(index) else { return false };
        let told = peer.hash_due && {
            let hash = self.hashes.ours(wall, peer.order);
            context.stats.wall_hashes += self.hashes.take_count(now);
            writer.push_if(&mut peer.hash_due, &Tlv::NetworkHash(hash))
        };
        if told {
            peer.trickle.told(now);
        }
        let asked = writer.push_if(&mut peer.list_request_due, &Tlv::NetworkStateRequest);
        context.stats.rounds += u64::from(asked);
        if self.reconciling == Some(index) && link.takes_extension {
            self.ranges.write(writer, now);
        }
        self.fetcher.write(index, &mut peer.source, writer, now);
        told
    }

    /// A datagram went to a neighbour.
    #[inline]
    pub fn on_sent(&mut self, index: NeighbourIndex, now: Instant) {
        if let Some(peer) = self.peers.get_mut(index) {
            peer.trickle.spoke(now);
        }
    }
}
