//! The entries and hashes that neighbours are owed, and when and how they leave.
//!
//! | file | job |
//! | --- | --- |
//! | `queue`, `listing`, `answers`, `news` | what is owed: states, the list, ranges and changes |
//! | `fill`, `pack`, `states` | what goes into the next datagram, and which states fit it best |
//! | `pacer`, `path`, `congestion` | how fast and how long datagrams may be |
//! | `outbox` | which neighbour goes next |

mod answers;
mod congestion;
pub(super) mod fill;
mod listing;
mod news;
mod outbox;
mod pacer;
mod pack;
mod path;
mod queue;
mod states;

use core::time::Duration;

use heapless::Vec;

use super::config::Config;
use super::context::Context;
use super::index::NeighbourIndex;
use crate::Instant;
use crate::base::bucket::{Bucket, Rate};
use crate::wall::Wall;
use crate::wire::size;
pub(super) use answers::Request;
use answers::Requests;
use listing::Listing;
use news::{Feed, NewsClock};
pub(super) use outbox::Outbox;
pub(super) use pacer::Pacer;
use path::Path;
use queue::{Backlog, Marks, SendQueue};

/// Batches of older Node States that are answered with ours. A neighbour that does the same, and
/// compares seqnos wrongly, would otherwise loop with us.
const CORRECTIONS: Rate = Rate::every(Duration::from_secs(1), 8);

/// The memory of a [`Sender`] for a wall of up to `N` entries.
pub(super) type Tables<const N: usize> = Vec<Marks, N>;

/// What is kept for one neighbour.
pub(super) struct SendState {
    pub backlog: Backlog,
    pub listing: Listing,
    pub requests: Requests,
    pub feed: Feed,
    pub path: Path,
    tokens: Bucket,
    transferred_at: Instant,
    /// Whether the list or the ranges go before the states in the next datagram that cannot hold
    /// both.
    transfer_first: bool,
    /// When it last sent a datagram that was full of requests, if that was its latest.
    pub asked_in_bulk_at: Option<Instant>,
    /// When it was last sent a datagram of states that was not full.
    answered_at: Option<Instant>,
    corrections: Bucket,
    corrected_at: Instant,
}

impl SendState {
    pub fn new(sender: &Sender<'_>, context: &mut Context) -> Self {
        Self {
            backlog: Backlog::default(),
            listing: Listing::default(),
            requests: Requests::default(),
            feed: Feed::new(),
            path: Path::new(sender.max_datagram, &mut context.random),
            tokens: Bucket::FULL,
            transferred_at: Instant::MIN,
            transfer_first: false,
            asked_in_bulk_at: None,
            answered_at: None,
            corrections: Bucket::FULL,
            corrected_at: Instant::MIN,
        }
    }

    /// When it was last reading our wall, by its list or by ranges.
    pub fn read_at(&self, now: Instant) -> Instant {
        if self.listing.is_pending() || !self.requests.is_empty() {
            now
        } else {
            self.transferred_at
        }
    }

    /// Whether an older Node State that has just arrived may be answered with ours.
    pub fn may_correct(&mut self, now: Instant) -> bool {
        let allowed = self.corrected_at == now || self.corrections.take(CORRECTIONS, now);
        if allowed {
            self.corrected_at = now;
        }
        allowed
    }

    /// Starts again from the ceiling of a new pace.
    pub fn forget_rate(&mut self) {
        self.path.forget_rate();
        self.tokens = Bucket::FULL;
    }
}

/// What is shared by all neighbours.
pub(super) struct Sender<'a> {
    pub queue: SendQueue<'a>,
    pub pacer: Pacer,
    pub news: NewsClock,
    pub max_datagram: usize,
}

impl<'a> Sender<'a> {
    pub fn new<const N: usize>(marks: &'a mut Tables<N>, config: &Config, wall: &Wall<'_>) -> Self {
        Self {
            queue: SendQueue::new(marks, wall),
            pacer: Pacer::new(config.pace, config.burst, wall),
            news: NewsClock::new(),
            max_datagram: config.max_datagram,
        }
    }

    /// The bytes that a neighbour is owed.
    pub fn backlog(&self, index: NeighbourIndex, state: &SendState, wall: &Wall<'_>) -> usize {
        self.queue.bytes(index, &state.backlog, wall)
            + state.listing.bytes(wall)
            + state.requests.bytes(wall, size::MAX_SENT)
    }

    /// An entry has been stored.
    pub fn follow(&mut self, wall: &Wall<'_>) {
        self.queue.follow(wall);
        self.pacer.follow(wall);
    }
}
