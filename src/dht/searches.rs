//! The caller's searches: starting them, moving them on, and reporting what they find.

use core::fmt;
use core::net::SocketAddr;

use heapless::Vec;

use super::bencode::is_canonical;
use super::contact::{Family, PerFamily};
use super::lookup::Evidence;
use super::queries::Purpose;
use super::search::{Goal, Outcome, Search, Stage};
use super::store::Item;
use super::table::Health;
use super::upkeep::UPKEEP_SLOT;
use super::{Dht, Id, K};
use crate::Instant;
use crate::base::address;

/// The caller's searches that may exist at once.
pub const MAX_SEARCHES: usize = 4;

/// Names a search until it is done or cancelled. After that it may name another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SearchId(usize);

/// News of a search.
pub enum Event<'a> {
    /// A peer of the swarm, other than ourselves. Each is reported once, as the pass ends, and
    /// those from the closest nodes come first.
    Peer(SearchId, SocketAddr),
    /// A pass is over. An announcement or a put has another in due course; the rest are done.
    Done(SearchId, Outcome<'a>),
}

/// Why a search cannot start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SearchError {
    /// There are [`MAX_SEARCHES`] already.
    Busy,
    /// The item is not bencode, or is longer than [`MAX_ITEM`](super::MAX_ITEM).
    BadItem,
}

impl fmt::Display for SearchError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Busy => "too many searches are under way",
            Self::BadItem => "an item must be at most 1000 bytes of bencode",
        })
    }
}

impl Dht<'_> {
    /// Starts a search. [`Self::poll_event`] tells how it goes.
    pub fn search(&mut self, goal: Goal<'_>) -> Result<SearchId, SearchError> {
        // A slot's memory is touched only once it is needed.
        if self.searches.iter().skip(UPKEEP_SLOT + 1).all(|search| search.stage != Stage::Free) {
            let _ = self.searches.push(Search::FREE);
        }
        let mut slots = self.searches.iter_mut().enumerate().skip(UPKEEP_SLOT + 1);
        let (slot, search) =
            slots.find(|(_, search)| search.stage == Stage::Free).ok_or(SearchError::Busy)?;
        search.item.clear();
        search.goal = match goal {
            Goal::Ping(address) => Goal::Ping(address::canonical(address)),
            Goal::FindNode(target) => Goal::FindNode(target),
            Goal::GetPeers(info_hash) => Goal::GetPeers(info_hash),
            Goal::Announce { info_hash, port, implied_port } => {
                Goal::Announce { info_hash, port, implied_port }
            }
            Goal::Get(key) => Goal::Get(key),
            Goal::Put(item) => {
                let item = Item::from_slice(item).ok().filter(|item| is_canonical(item));
                search.item = item.ok_or(SearchError::BadItem)?;
                Goal::Put(&[])
            }
        };
        (search.stage, self.wake_at) = (Stage::Due(Instant::MIN), Instant::MIN);
        Ok(SearchId(slot))
    }

    /// Starts the next pass of an announcement or a put now, unless one is under way.
    pub fn hurry(&mut self, SearchId(slot): SearchId) {
        if let Some(Stage::Due(at) | Stage::Over(at)) =
            self.searches.get_mut(slot).map(|search| &mut search.stage)
        {
            (*at, self.wake_at) = (Instant::MIN, Instant::MIN);
        }
    }

    /// Ends a search without a report. What it stored lasts until it expires.
    pub fn cancel(&mut self, SearchId(slot): SearchId) {
        self.end_pass(slot, Stage::Free);
        self.searches.get_mut(slot).into_iter().for_each(|search| search.forget_peers());
    }

    /// The next piece of news. Call it after [`Self::poll_transmit`], until it gives `None`.
    pub fn poll_event(&mut self) -> Option<Event<'_>> {
        for (slot, search) in self.searches.iter_mut().enumerate() {
            if let Some(peer) = search.next_peer() {
                return Some(Event::Peer(SearchId(slot), peer));
            }
            if let Stage::Over(next_at) = search.stage {
                search.stage = search.period().map_or(Stage::Free, |_| Stage::Due(next_at));
                search.forget_peers();
                self.wake_at = self.wake_at.min(next_at);
                return Some(Event::Done(SearchId(slot), Outcome(search)));
            }
        }
        None
    }

    /// Whether [`Self::poll_event`] has anything to give.
    pub fn has_event(&self) -> bool {
        self.searches
            .iter()
            .any(|search| search.has_peer() || matches!(search.stage, Stage::Over(_)))
    }

    /// Moves every search as far as it can go, and says when the next pass is due.
    pub(super) fn advance_searches(&mut self, now: Instant) -> Instant {
        let mut next_at = Instant::MAX;
        for slot in 0..self.searches.len() {
            let Some(search) = self.searches.get(slot) else { break };
            match search.stage {
                Stage::Due(at) if at <= now => {
                    let target = search.target();
                    self.begin_pass(now, slot, PerFamily::from_fn(|_| Some(target)));
                }
                Stage::Running => {}
                Stage::Due(at) => next_at = next_at.min(at),
                Stage::Free | Stage::Over(_) => {}
            }
            self.advance(now, slot);
        }
        next_at
    }

    /// Starts a pass from what we know ourselves: the table, and the store.
    pub(super) fn begin_pass(&mut self, now: Instant, slot: usize, targets: PerFamily<Option<Id>>) {
        let Some(search) = self.searches.get_mut(slot) else { return };
        let targets =
            PerFamily::from_fn(|family| targets[family].filter(|_| self.families[family]));
        search.begin(targets);
        for family in Family::ALL {
            let Some(target) = targets[family] else { continue };
            let table = &self.tables[family];
            // After an outage of ours, every node looks bad.
            let stranded = table.contacts(now, Health::Questionable).next().is_none();
            let mut closest = Vec::<_, { 4 * K }>::new();
            table.closest(
                now,
                &target,
                if stranded { Health::Bad } else { Health::Questionable },
                &mut closest,
            );
            closest.into_iter().for_each(|&contact| search.offer(contact, Evidence::Firsthand));
            if search.seeks_peers(target) {
                search.add_own_peers(self.store.peers(now, target, family));
            }
            self.store.item(now, target).into_iter().for_each(|item| search.add_item(item));
        }
    }

    fn advance(&mut self, now: Instant, slot: usize) {
        for family in Family::ALL {
            while self.ask_next(slot, family) || self.complete_step(slot, family) {}
        }
        let Some(search) = self.searches.get(slot) else { return };
        if search.stage == Stage::Running && search.is_done() {
            let next_at =
                search.period().map_or(Instant::MAX, |period| now + self.random.jitter(period));
            self.end_pass(
                slot,
                if slot == UPKEEP_SLOT { Stage::Free } else { Stage::Over(next_at) },
            );
        }
    }

    fn ask_next(&mut self, slot: usize, family: Family) -> bool {
        let search = self.searches.get_mut(slot).filter(|_| !self.pending.is_full());
        let next = search.and_then(|search| search.next_to_ask(family));
        next.map(|(address, id)| self.ask(address, id, Purpose::Search(slot))).is_some()
    }

    fn complete_step(&mut self, slot: usize, family: Family) -> bool {
        let Some(search) = self.searches.get_mut(slot) else { return false };
        let bootstrapping = || self.pending.iter().any(|query| query.purpose == Purpose::Bootstrap);
        let waits = search.is_looking(family)
            && (search.awaits_other_family(family) || search.is_short() && bootstrapping());
        let completed = !waits && search.complete_step(family);
        if completed {
            self.abandon(slot, family);
        }
        completed
    }

    pub(super) fn end_pass(&mut self, slot: usize, stage: Stage) {
        if let Some(search) = self.searches.get_mut(slot) {
            search.halt();
            search.stage = stage;
        }
        Family::ALL.into_iter().for_each(|family| self.abandon(slot, family));
    }
}
