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
//!
//! # Finding a rule in the source
//!
//! | section | rule | file and function |
//! | --- | --- | --- |
//! | 4.1 | the node's id, and its own entry | [`Config::id`], [`Node::own`] |
//! | 4.1 | a post takes the next seqno | `changes::post` |
//! | 4.1 | the table of neighbours; that of data | `neighbours::neighbour`; [`crate::wall`] |
//! | 4.2 | a packet with a bad header is ignored | `receive::handle_datagram` |
//! | 4.2 | a stranger is added, unless there are 15 | `neighbours::admission::admit` |
//! | 4.2 | a packet's sender counts as heard | `receive::on_packet` |
//! | 4.2 | a neighbour expires after 70 s | `neighbours::departure::expire_neighbours` |
//! | 4.2 | a permanent one is never dropped | `neighbours::departure::retire` |
//! | 4.2 | below five neighbours, ask for more | `neighbours::discovery::ask_for_neighbours` |
//! | 4.2 | a Neighbour Request is answered | `neighbours::on_neighbour_request` |
//! | 4.2 | a Neighbour TLV draws a Network Hash | `neighbours::discovery::on_neighbour` |
//! | 4.3 | our Network Hash is sent now and then | `compare::schedule_hashes` |
//! | 4.3 | a differing Network Hash draws a list request | `compare::compare_if_different` |
//! | 4.3 | a Network State Request draws the list | `receive::on_network_state_request` |
//! | 4.3 | a differing Node Hash draws a request, if its seqno wins | `receive::on_node_hash` |
//! | 4.3 | a Node State Request draws the state | `receive::on_node_state_request` |
//! | 4.3 | a newer Node State is stored | `changes::take_state`, which asks `sync::rules::judge` |
//! | 4.3 | our seqno overtakes a rival version | `changes::on_rival`, with `own::next_seqno` |
//! | 5 | a change is passed on at once | `changes::spread` |
//!
//! Receiving sends nothing. It changes the wall, or what a neighbour is owed. So a Node State goes
//! from `handle_datagram` through `on_node_state` and `changes::take_state` onto the wall, and
//! `spread` marks it as owed or as news. Later `transmit::compose` has `send::fill` write it into a
//! datagram. `transmit::run_timers` lists every timer.

// The three parts. `neighbours` holds one record for each neighbour, and lends it to the others.
mod neighbours;
mod send;
mod sync;

// What the parts share.
mod config;
mod context;
mod index;
mod info;
mod link;
mod log;
mod own;
mod stats;
mod timing;
mod work;

// How `Node` connects them.
mod changes;
mod compare;
mod extension;
mod packet;
mod receive;
mod transmit;

use core::fmt;

use crate::Instant;
pub use crate::base::route::{Route, Transmit};
use crate::wall::{self, Entry, Wall};
pub use crate::wall::{BlockError, StoreError};
use crate::wire::{NetworkHash, NodeId};
pub use config::{Config, Pace};
use context::Context;
pub use index::MAX_NEIGHBOURS;
pub use info::NeighbourInfo;
pub(crate) use neighbours::ENOUGH_NEIGHBOURS;
use neighbours::{Announcement, Book, Cookies, Discovery, OwnAddresses, Strangers, Table};
pub use neighbours::{MAX_CONTACTS, PeerError};
use send::{Outbox, Pacer, Sender};
pub use stats::Stats;
use sync::Synchroniser;
pub use sync::state::Agreement;
#[doc(hidden)]
pub use work::WORK_LIMIT;

/// The largest [`Storage`].
pub const MAX_ENTRIES: usize = 65_535;

/// The memory of a node with up to `N` entries: about 272 bytes for each, and 37 KB besides.
///
/// A new one is all zeros and uninitialised memory, and the node writes only to what it uses. So
/// in a `static`, unused capacity takes no room in the program and no resident memory.
pub struct Storage<const N: usize> {
    wall: wall::Tables<N>,
    neighbours: neighbours::Places,
    sync: sync::Tables<N>,
    send: send::Tables<N>,
}

impl<const N: usize> Storage<N> {
    /// Empty storage. `N` must be from 1 to [`MAX_ENTRIES`], which the compiler checks.
    pub const fn new() -> Self {
        Self {
            wall: wall::Tables::new(),
            neighbours: neighbours::Places::new(),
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
    table: Table<'a>,
    book: Book,
    discovery: Discovery,
    strangers: Strangers,
    own_addresses: OwnAddresses,
    cookies: Cookies,
    /// What our packets announce.
    announced: Announcement,
    /// When we last visited a full node, and since when we have had nobody.
    in_touch_at: Instant,
    alone_since: Option<Instant>,
    sync: Synchroniser<'a>,
    sender: Sender<'a>,
    outbox: Outbox,
    context: Context,
    /// When the timers must next run, and those of the table among them.
    timers_at: Instant,
    upkeep_at: Instant,
    send_warnings: bool,
}

impl<'a> Node<'a> {
    /// A node with no neighbours, that publishes no bytes under seqno 0. Whatever `storage` held
    /// is forgotten.
    #[inline(never)] // Keeps the copies that it makes out of the caller's stack frame.
    pub fn new<const N: usize>(storage: &'a mut Storage<N>, config: Config, now: Instant) -> Self {
        let mut context = Context::new(config.seed);
        let secret = u64::from_le_bytes(context.random.bytes());
        let mut wall = Wall::new(&mut storage.wall, config.max_entries, config.id, secret, now);
        wall.filter.keeps = config.filter;
        Self {
            rival: own::Rival::default(),
            table: Table::new(&mut storage.neighbours),
            book: Book::new(),
            discovery: Discovery::new(now),
            strangers: Strangers::new(),
            own_addresses: OwnAddresses::new(),
            cookies: Cookies::new(&mut context.random),
            announced: Announcement::new(context.random.bytes()),
            in_touch_at: Instant::MIN,
            alone_since: Some(now),
            sync: Synchroniser::new(&mut storage.sync, &wall, &mut context),
            sender: Sender::new(&mut storage.send, &config, &wall),
            outbox: Outbox::new(),
            timers_at: Instant::MAX,
            upkeep_at: Instant::MAX,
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
        self.sync.hashes.for_user(&mut self.wall)
    }

    /// The present pace to one neighbour, in bytes a second. `None` if it is unlimited.
    pub fn rate(&self) -> Option<u32> {
        self.sender.pacer.rate(&self.wall)
    }

    /// Changes [`Config::pace`] and [`Config::burst`].
    pub fn set_pace(&mut self, pace: Pace, burst: u32) {
        self.sender.pacer = Pacer::new(pace, burst, &self.wall);
        for (index, neighbour) in self.table.iter_mut() {
            neighbour.send.forget_rate();
            self.outbox.wake(index);
        }
    }

    /// The counters.
    pub fn stats(&self) -> &Stats {
        &self.context.stats
    }

    /// Something happened that the timers must look at.
    #[inline]
    fn run_timers_soon(&mut self) {
        self.timers_at = Instant::MIN;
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
