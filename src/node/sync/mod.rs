//! The machines that find out what a neighbour holds that we lack, and fetch it (section 4.3).
//! `node::compare` runs them.
//!
//! | file | job |
//! | --- | --- |
//! | `rules` | how one entry of a neighbour's stands to ours |
//! | `trickle`, `hash_cache` | when our hash is sent, and what it is |
//! | `state` | when our wall is compared with one neighbour's |
//! | `comparison`, `list`, `ranges` | one comparison, and the two ways to make it |
//! | `fetch`, `wants` | asking for the entries that were found |

pub(super) mod comparison;
mod fetch;
pub(super) mod hash_cache;
mod list;
mod ranges;
pub(super) mod rules;
pub(super) mod state;
pub(super) mod trickle;
mod wants;

use heapless::Vec;

use super::context::Context;
use super::index::NeighbourIndex;
use super::timing::RoundTrip;
use crate::Instant;
use crate::wall::{Order, Wall};
use fetch::{Fetcher, Flight, MAX_FLIGHTS, Source};
use hash_cache::HashCache;
use ranges::{MAX_RANGES, OpenRange, Ranges};
use state::Reconciler;
use trickle::Trickle;
use wants::Want;

/// The memory of a [`Synchroniser`] for a wall of up to `N` entries.
pub(super) struct Tables<const N: usize> {
    wants: Vec<Want, N>,
    flights: Vec<Flight, MAX_FLIGHTS>,
    ranges: Vec<OpenRange, MAX_RANGES>,
}

impl<const N: usize> Tables<N> {
    pub const fn new() -> Self {
        Self { wants: Vec::new(), flights: Vec::new(), ranges: Vec::new() }
    }
}

/// What is kept for one neighbour.
pub(super) struct SyncState {
    pub reconciler: Reconciler,
    pub trickle: Trickle,
    pub source: Source,
    pub round_trip: RoundTrip,
    /// How it sorts ids for its hash.
    pub order: Order,
    pub hash_due: bool,
    pub list_request_due: bool,
}

impl SyncState {
    pub fn new(now: Instant, context: &mut Context) -> Self {
        Self {
            reconciler: Reconciler::new(),
            trickle: Trickle::new(now, &mut context.random),
            source: Source::default(),
            round_trip: RoundTrip::default(),
            order: Order::Bytewise,
            hash_due: false,
            list_request_due: false,
        }
    }
}

/// What is shared by all neighbours.
pub(super) struct Synchroniser<'a> {
    pub hashes: HashCache,
    pub fetcher: Fetcher<'a>,
    pub ranges: Ranges<'a>,
    /// The neighbour whose comparison began last.
    pub turn: NeighbourIndex,
    /// When the last of the news that we know of will have left its sender.
    pub news_until: Instant,
}

impl<'a> Synchroniser<'a> {
    pub fn new<const N: usize>(
        tables: &'a mut Tables<N>,
        wall: &Wall<'_>,
        context: &mut Context,
    ) -> Self {
        Self {
            hashes: HashCache::default(),
            fetcher: Fetcher::new(&mut tables.wants, &mut tables.flights, wall),
            ranges: Ranges::new(&mut tables.ranges, &mut context.random),
            turn: NeighbourIndex::default(),
            news_until: Instant::MIN,
        }
    }

    /// A neighbour has left the table.
    pub fn forget(&mut self, index: NeighbourIndex, state: &mut SyncState) {
        self.fetcher.forget(index, &mut state.source);
        self.ranges.stop(index);
    }

    /// Something new is spreading, and each node may hold it back until `leaves_at`.
    pub fn on_news(&mut self, leaves_at: Instant) {
        self.news_until = self.news_until.max(leaves_at);
    }

    /// When the news that is spreading will have reached a neighbour and us.
    pub fn calm_at(&self, state: &SyncState) -> Instant {
        self.news_until + state.round_trip.timeout()
    }
}
