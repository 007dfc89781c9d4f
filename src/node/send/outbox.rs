//! The order in which neighbours are served.
//!
//! The neighbour that was sent entries longest ago goes first. Every second turn goes to the
//! newcomer instead, if there is one, so that no amount of news can starve it.

use crate::Instant;
use crate::node::index::{MAX_NEIGHBOURS, NeighbourIndex, NeighbourSet};

pub(in crate::node) struct Outbox {
    /// The neighbours that may have something to be sent.
    waiting: NeighbourSet,
    /// Every index, the one served longest ago first.
    order: [NeighbourIndex; MAX_NEIGHBOURS],
    /// The youngest neighbour that is reading our wall.
    pub newcomer: Option<NeighbourIndex>,
    newcomer_next: bool,
    ready_at: Option<Instant>,
}

impl Outbox {
    pub fn new() -> Self {
        let mut indices = NeighbourSet::ALL.iter();
        let order = core::array::from_fn(|_| indices.next().unwrap_or_default());
        Self {
            waiting: NeighbourSet::NONE,
            order,
            newcomer: None,
            newcomer_next: false,
            ready_at: None,
        }
    }

    /// A neighbour may have something to be sent.
    #[inline]
    pub fn wake(&mut self, index: NeighbourIndex) {
        self.waiting.insert(index);
        self.ready_at = Some(Instant::MIN);
    }

    /// A neighbour has nothing to be sent, and no timer.
    pub fn rest(&mut self, index: NeighbourIndex) {
        self.waiting.remove(index);
    }

    /// When a neighbour may next be ready.
    #[inline]
    pub fn ready_at(&self) -> Option<Instant> {
        self.ready_at
    }

    /// No neighbour is ready before `at`.
    pub fn sleep_until(&mut self, at: Option<Instant>) {
        self.ready_at = at;
    }

    /// The waiting neighbours, in the order in which to try them.
    #[inline]
    pub fn line(&self) -> impl Iterator<Item = NeighbourIndex> + use<> {
        let mut others = self.waiting;
        let first = self.newcomer.filter(|&index| self.newcomer_next && others.remove(index));
        let others = self
            .order
            .into_iter()
            .filter(move |&it| others.contains(it))
            .take(others.len() as usize);
        first.into_iter().chain(others)
    }

    /// A neighbour has been sent entries or hashes.
    #[inline]
    pub fn served(&mut self, index: NeighbourIndex) {
        let position = self.order.iter().position(|&at| at == index).unwrap_or_default();
        self.order.copy_within(position + 1.., position);
        self.order[MAX_NEIGHBOURS - 1] = index;
        self.newcomer_next = self.newcomer != Some(index);
    }
}
