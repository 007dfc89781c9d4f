//! The protocol (section 4), as a state machine with no sockets, clock or heap.
//!
//! | call | when |
//! | --- | --- |
//! | [`Node::handle_datagram`] | for each datagram received |
//! | [`Node::poll_transmit`] | after that or any other change, and when [`Node::poll_at`] comes |
//! | [`Node::post`], [`Node::add_peer`] | when the user wishes |
//!
//! Everything is bounded by the [`Storage`]. Trouble is counted in [`Stats`] and logged, at a
//! bounded rate, through the `log` or `defmt` feature.

// The three parts. Each owns its state, for the node and for every neighbour.
mod neighbours;
mod send;
mod sync;

// What the parts share.
mod config;
mod context;
mod info;
mod log;
mod own;
mod stats;
mod table;
mod timing;

// How `Node` connects them.
mod changes;
mod receive;
mod transmit;

use core::fmt;
use core::net::SocketAddr;

use crate::Instant;
use crate::base::address;
use crate::base::random::Random;
pub use crate::base::route::{Route, Transmit};
use crate::wall::{self, Entry, Wall};
pub use crate::wall::{BlockError, StoreError};
use crate::wire::{NetworkHash, NodeId};
pub use config::{Config, Pace};
use context::Context;
pub use info::NeighbourInfo;
pub(crate) use neighbours::ENOUGH_NEIGHBOURS;
pub use neighbours::{MAX_CONTACTS, PeerError};
use neighbours::{Neighbour, Neighbours};
use send::{Outbox, Sender};
pub use stats::Stats;
pub use sync::Agreement;
use sync::Synchroniser;
pub use table::MAX_NEIGHBOURS;
use table::NeighbourSet;

/// The largest [`Storage`].
pub const MAX_ENTRIES: usize = 65_535;

/// The memory of a node with up to `N` entries: about 270 bytes for each, and 36 KB besides.
///
/// A new one is all zeros and uninitialised memory, and the node writes only to what it uses. So
/// in a `static`, unused capacity takes no room in the program and no resident memory.
pub struct Storage<const N: usize> {
    wall: wall::Tables<N>,
    neighbours: table::Cells<Neighbour>,
    sync: sync::Tables<N>,
    send: send::Tables<N>,
}

impl<const N: usize> Storage<N> {
    /// Empty storage. `N` must be from 1 to [`MAX_ENTRIES`], which the compiler checks.
    pub const fn new() -> Self {
        Self {
            wall: wall::Tables::new(),
            neighbours: table::Cells::new(),
            sync: sync::Tables::new(),
            send: send::Tables::new(),
        }
    }
}

impl<const N: usize> Default for Storage<N> {
    fn default() -> Self {
        Self::new()
    }
}

impl<const N: usize> fmt::Debug for Storage<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Storage<{N}>")
    }
}

/// One Dazibao node. The [crate's page](crate) has an example.
pub struct Node<'a> {
    wall: Wall<'a>,
    rival: own::Rival,
    neighbours: Neighbours<'a>,
    sync: Synchroniser<'a>,
    sender: Sender<'a>,
    outbox: Outbox,
    context: Context,
    /// When the timers must next run.
    timers_at: Option<Instant>,
    send_warnings: bool,
}

impl<'a> Node<'a> {
    /// A node with no neighbours, that publishes no bytes under seqno 0. Whatever `storage` held
    /// is forgotten.
    #[inline(never)] // Keeps the copies that it makes out of the caller's stack frame.
    pub fn new<const N: usize>(storage: &'a mut Storage<N>, config: Config, now: Instant) -> Self {
        let random = Random::new(config.seed);
        let mut context = Context { random, stats: Stats::default(), log: log::LogLimits::new() };
        let secret = u64::from_le_bytes(context.random.bytes());
        let mut wall = Wall::new(&mut storage.wall, config.max_entries, config.id, secret, now);
        wall.filter.keeps = config.filter;
        Self {
            rival: own::Rival::default(),
            neighbours: Neighbours::new(&mut storage.neighbours, now, &mut context),
            sync: Synchroniser::new(&mut storage.sync, &wall, &mut context),
            sender: Sender::new(&mut storage.send, &config, &wall),
            outbox: Outbox::new(),
            timers_at: None,
            send_warnings: config.send_warnings,
            context,
            wall,
        }
    }

    /// This node's id.
    pub fn id(&self) -> NodeId {
        self.own().id()
    }

    /// The entry that this node publishes.
    pub fn own(&self) -> &Entry {
        self.wall.own()
    }

    /// Every entry that the node knows.
    pub fn wall(&self) -> &Wall<'a> {
        &self.wall
    }

    /// The hash of the wall. It is computed at most once for each change.
    pub fn network_hash(&mut self) -> NetworkHash {
        self.sync.network_hash(&mut self.wall)
    }

    /// Makes `address` a permanent neighbour, and sends it our Network Hash at once. In a full
    /// table it takes the place of the least useful transient neighbour. Until it answers, it is
    /// sent nothing else.
    pub fn add_peer(&mut self, now: Instant, address: SocketAddr) -> Result<(), PeerError> {
        let added =
            self.neighbours.add_permanent(address::canonical(address), now, &mut self.context);
        self.follow_table(now);
        if let Some(index) = added? {
            self.sync.tell(index);
            self.review();
        }
        Ok(())
    }

    /// Forgets the neighbour at `address`, permanent or not. It may come back as a transient one.
    pub fn remove_peer(&mut self, address: SocketAddr) {
        self.neighbours.forget(address::canonical(address));
        self.review();
    }

    /// The addresses that are worth saving for the next start, the best first: neighbours, live
    /// or lost, up to [`MAX_CONTACTS`].
    pub fn contacts(&self) -> impl Iterator<Item = SocketAddr> {
        self.neighbours.contacts()
    }

    /// Puts back one of [`Node::contacts`]. It is greeted at once, and at growing gaps until it
    /// answers.
    pub fn restore_contact(&mut self, now: Instant, address: SocketAddr) {
        self.neighbours.add_contact(address::canonical(address), now, &mut self.context);
        self.review();
    }

    /// How many addresses are kept beyond the neighbour table. There are at most 32.
    pub fn spare_count(&self) -> usize {
        self.neighbours.spare_count()
    }

    /// Since when the node has had no [live](NeighbourInfo::live) neighbour, if it has none.
    pub fn alone_since(&self) -> Option<Instant> {
        self.neighbours.alone_since()
    }

    /// Sends our Network Hash to `address`, once, unless it is a neighbour. A node there then
    /// becomes a neighbour by answering. The address may be a multicast group.
    ///
    /// Returns false if 16 greetings are already waiting for [`Node::poll_transmit`].
    pub fn greet(&mut self, address: SocketAddr) -> bool {
        self.neighbours.greet(address::canonical(address))
    }

    /// The neighbour table.
    pub fn neighbours(&self) -> impl Iterator<Item = NeighbourInfo> {
        self.neighbours.table().iter().map(|(index, neighbour)| {
            let (agreement, little_endian) = self.sync.status(index);
            let (slowed_to, max_datagram, backlog) = self.sender.status(index, &self.wall);
            let (bytes_in, bytes_out) = neighbour.traffic();
            let silent = (!neighbour.is_alive()).then(|| neighbour.address());
            let twin = silent.and_then(|address| self.neighbours.same_as(address)).map(|it| it.1);
            let last_heard = twin.unwrap_or(neighbour).last_heard();
            let is_unanswered =
                silent.is_some() && twin.is_none() && neighbour.referred_at().is_none();
            NeighbourInfo {
                address: neighbour.address(),
                permanent: neighbour.is_permanent(),
                proven: neighbour.is_proven(),
                live: neighbour.is_good(),
                chosen: neighbour.is_chosen(),
                silent_since: is_unanswered.then(|| last_heard.unwrap_or(neighbour.since())),
                referred_at: neighbour.referred_at(),
                same_as: twin.map(Neighbour::address),
                last_heard,
                extended: neighbour.is_extended(),
                agreement,
                little_endian,
                slowed_to,
                max_datagram,
                backlog,
                bytes_in,
                bytes_out,
            }
        })
    }

    /// The present pace to one neighbour, in bytes a second. `None` if it is unlimited.
    pub fn rate(&self) -> Option<u32> {
        self.sender.ceiling(&self.wall)
    }

    /// Changes [`Config::pace`] and [`Config::burst`].
    pub fn set_pace(&mut self, pace: Pace, burst: u32) {
        self.sender.set_pace(pace, burst, &self.wall);
        self.neighbours.table().indices().iter().for_each(|index| self.outbox.wake(index));
    }

    /// The counters.
    pub fn stats(&self) -> &Stats {
        &self.context.stats
    }

    /// Something happened that the timers must look at.
    #[inline]
    fn review(&mut self) {
        self.timers_at = Some(Instant::MIN);
    }

    /// Has the other parts follow the neighbours that have come or gone. They keep state only for
    /// those that are alive.
    #[inline]
    fn follow_table(&mut self, now: Instant) {
        let changes = self.neighbours.take_changes();
        if changes != NeighbourSet::NONE {
            self.renew(changes, now);
        }
    }

    #[cold]
    fn renew(&mut self, changes: NeighbourSet, now: Instant) {
        for index in changes.iter() {
            self.sync.remove(index);
            self.sender.remove(index);
            if let Some(neighbour) = self.neighbours.table().get(index).filter(|it| it.is_alive()) {
                self.sync.add(index, now, &mut self.context);
                self.sender.add(index, &mut self.context);
                if neighbour.is_chosen() {
                    self.sync.on_greeted(index, now);
                }
            }
        }
        self.review();
    }
}

impl fmt::Debug for Node<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node")
            .field("id", &self.id())
            .field("entries", &self.wall.len())
            .finish_non_exhaustive()
    }
}
