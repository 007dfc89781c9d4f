//! Every way in which the wall changes, and what the other parts of the node are told of it.

use core::time::Duration;

use defmt_or_log::{info, warn};

use super::Node;
use super::index::{NeighbourIndex, NeighbourSet};
use super::neighbours::Neighbour;
use super::stats::Cause;
use super::sync::rules::{self, Offer, Standing};
use crate::Instant;
use crate::base::text::Escaped;
use crate::members::Member;
use crate::wall::{Age, BlockError, Entry, OWN, Slot, StoreError};
use crate::wire::{Error, MAX_DATA, NodeHash, NodeId, Seqno, Summary};

impl Node<'_> {
    /// Puts back an entry that was saved earlier, ours included, whatever the wall holds for that
    /// id. Call it before anything else, oldest change first. An id that is blocked or filtered out
    /// is passed over. Its age is a lower bound, counted from `changed_at`, until
    /// [`Node::set_age`].
    ///
    /// It may go past [`Config::max_entries`](super::Config::max_entries), up to the size of the
    /// storage, so that lowering the limit loses nothing.
    pub fn restore(
        &mut self,
        id: NodeId,
        seqno: Seqno,
        data: &[u8],
        changed_at: Instant,
    ) -> Result<(), StoreError> {
        if id == self.id() || self.wall.filter.admits(id) {
            let slot = self.wall.restore(Summary::of(id, seqno, data), data, changed_at)?;
            self.sender.follow(&self.wall);
            self.sender.queue.set_audience(slot, NeighbourSet::NONE);
            self.run_timers_soon();
        }
        Ok(())
    }

    /// Corrects the age of the version of `id` that the wall holds, as when the time that a
    /// restored entry spent on disk has become known. That is no change of the wall.
    pub fn set_age(&mut self, now: Instant, id: NodeId, age: Age) {
        if let Some((slot, _)) = self.wall.find(id) {
            self.wall.set_age(slot, age, now);
        }
    }

    /// Tells the node that its last run may have made posts that were not saved. It then takes a
    /// later version of its own entry from the network, where it would otherwise publish the older
    /// text again. That ends with the next post, or three minutes after it has met the network.
    #[doc(hidden)]
    pub fn recover_own_entry(&mut self) {
        self.rival.begin_recovery();
    }

    /// The seqno that [`Node::post`] would use now, for a caller that saves a post first.
    pub fn next_seqno(&self) -> Seqno {
        self.rival.next_seqno(self.own().seqno())
    }

    /// Publishes `data` under the next seqno, in place of our last post. This works on a full wall
    /// too.
    pub fn post(&mut self, now: Instant, data: &[u8]) -> Result<Seqno, StoreError> {
        let summary = Summary::of(self.id(), self.next_seqno(), data);
        self.publish(summary, data, now)?;
        self.rival.posted(summary.seqno);
        Ok(summary.seqno)
    }

    /// Blanks the entry of `id` on every node, by publishing an empty version under the next seqno.
    /// If its author is alive, it takes the entry back. Returns whether there was a text to erase.
    pub fn erase(&mut self, now: Instant, id: NodeId) -> bool {
        match self.wall.get(id).filter(|entry| !entry.data().is_empty()) {
            Some(_) if id == self.id() => self.post(now, &[]).is_ok(),
            Some(entry) => {
                self.publish(Summary::of(id, entry.seqno().next(), &[]), &[], now).is_ok()
            }
            None => false,
        }
    }

    /// Stores and spreads a version that is made here.
    fn publish(&mut self, summary: Summary, data: &[u8], now: Instant) -> Result<(), StoreError> {
        let slot = self.wall.store(summary, data, now)?;
        self.wall.set_age(slot, Age::Exactly(Duration::ZERO), now);
        self.sender.follow(&self.wall);
        self.spread_news(slot, None, now);
        self.discovery.posted_at = now;
        self.run_upkeep_soon();
        Ok(())
    }

    /// Whether another live node seems to be using our id.
    pub fn is_cloned(&self, now: Instant) -> bool {
        self.rival.is_clone(now)
    }

    /// Takes the entry of `id` off the wall, and refuses that id from now on. Up to
    /// [`MAX_BLOCKED`](crate::wall::MAX_BLOCKED) ids can be blocked.
    pub fn block(&mut self, id: NodeId) -> Result<(), BlockError> {
        if id == self.id() {
            return Err(BlockError::Myself);
        }
        self.wall.filter.block(id)?;
        if let Some((slot, _)) = self.wall.find(id) {
            self.remove_entry(slot);
            // The wall has room again.
            self.reconsider();
        }
        Ok(())
    }

    /// Takes `id` again, from the neighbours that still hold it. Returns whether it was blocked.
    pub fn unblock(&mut self, id: NodeId) -> bool {
        let was_blocked = self.wall.filter.unblock(id);
        if was_blocked {
            self.reconsider();
        }
        was_blocked
    }

    /// The blocked ids, in order.
    pub fn blocked(&self) -> impl Iterator<Item = NodeId> {
        self.wall.filter.blocked().iter().copied()
    }

    /// Section 4.3: a Node State is stored if its id is new or its seqno is newer. If the id is our
    /// own, we overtake it instead. Returns how it stood to our wall, and its slot if it was
    /// stored.
    pub(super) fn take_state(
        &mut self,
        state: &Offer<'_>,
        now: Instant,
    ) -> (Standing, Option<Slot>) {
        let &Offer { summary: theirs, data, sender, breaks_ties } = state;
        let is_same = |ours: &Entry| ours.hash() == theirs.hash;
        let standing =
            match rules::judge(&self.wall, theirs.id, theirs.seqno, is_same, || data.is_empty()) {
                Standing::Unordered(slot) if breaks_ties => {
                    rules::break_tie(&self.wall, slot, theirs, data)
                }
                standing => standing,
            };
        match standing {
            Standing::Wanted if NodeHash::of(theirs.id, theirs.seqno, data) != theirs.hash => {
                self.reject(sender, Cause::WrongHash, Error::WrongHash, now);
            }
            Standing::Wanted if theirs.id == self.id() && !self.is_unsaved_post(theirs, now) => {
                self.on_rival(theirs.seqno, data, now);
            }
            Standing::Wanted => return (standing, self.store(theirs, data, now)),
            Standing::NoRoom => self.refuse_entry(now),
            Standing::Same(_)
            | Standing::TheirsOlder(_)
            | Standing::Unordered(_)
            | Standing::Unwanted => {}
        }
        (standing, None)
    }

    pub(super) fn refuse_entry(&mut self, now: Instant) {
        self.context.stats.count_drop(Cause::WallFull);
        self.report_if_full(now);
    }

    /// Stores another node's entry, in place of a blank one if the wall is full.
    fn store(&mut self, summary: Summary, data: &[u8], now: Instant) -> Option<Slot> {
        if self.wall.is_full() && self.wall.get(summary.id).is_none() {
            let blank = self.wall.find_blank()?;
            self.remove_entry(blank);
        }
        let slot = self.wall.store(summary, data, now).ok()?;
        self.sender.follow(&self.wall);
        self.sender.queue.set_audience(slot, NeighbourSet::NONE);
        self.report_if_full(now);
        Some(slot)
    }

    fn remove_entry(&mut self, slot: Slot) {
        self.wall.remove(slot);
        let backlogs = self.table.iter_mut().map(|(index, it)| (index, &mut it.send.backlog));
        self.sender.queue.remove(slot, backlogs, &self.wall);
    }

    /// Passes on a change that is new to the whole network. Hashes will differ until it has spread.
    pub(super) fn spread_news(&mut self, slot: Slot, source: Option<NeighbourIndex>, now: Instant) {
        let leaves_at = self.spread(slot, source, now);
        self.sync.on_news(leaves_at);
    }

    /// Passes the change of the entry in `slot` on to the live neighbours but its `source`, and
    /// returns by when it will have left. `send::news` says why there are two ways.
    pub(super) fn spread(
        &mut self,
        slot: Slot,
        source: Option<NeighbourIndex>,
        now: Instant,
    ) -> Instant {
        let Some(entry) = self.wall.at(slot) else { return now };
        let audience = self.table.select(Neighbour::is_live).without(source.into_iter().collect());
        let at_once = self.sender.news.may_skip_queue(slot == OWN, now);
        self.sender.queue.set_audience(slot, audience);
        for (index, neighbour) in self.table.iter_mut() {
            // A lost name is made good by the other neighbours' and by the hashes that go with
            // news. A push has only the hash that follows it, and some base peers ignore pushes.
            if at_once || !neighbour.is_extended() {
                neighbour.sync.trickle.reset(now, &mut self.context.random);
            }
            if !audience.contains(index) {
                continue;
            }
            if at_once && neighbour.link(now).can_carry(entry, now) {
                self.sender.queue.owe(index, &mut neighbour.send.backlog, slot, entry);
                self.sender.queue.set_informed(index, slot);
                self.context.stats.pushes += 1;
            } else {
                neighbour.send.feed.add(slot, &self.wall);
            }
            self.outbox.wake(index);
        }
        self.run_timers_soon();
        if at_once { now } else { now + self.sender.news.period() }
    }

    /// Whether another version of our entry is one that our last run posted and did not save.
    fn is_unsaved_post(&self, theirs: Summary, now: Instant) -> bool {
        self.rival.is_recovering(now) && theirs.seqno.is_newer_than(self.own().seqno())
    }

    /// Section 4.3: the network holds another version of our entry, whose seqno is not older than
    /// ours. We post our data again under the seqno after it.
    fn on_rival(&mut self, seqno: Seqno, data: &[u8], now: Instant) {
        // After an old identity is restored, this line is all that remains of the author's post.
        // A member's report is outdated anyway.
        let is_lost =
            !data.is_empty() && data != self.own().data() && Member::parse(data).is_none();
        if is_lost && self.context.log.replaced(now) {
            warn!("our post replaces a later one under this id: {}", Escaped(data));
        }
        self.rival.hear(seqno, now);
        if self.is_cloned(now) && self.context.log.cloned(now) {
            warn!(
                "another node is posting under our id {}, as after copying a state folder; give one of the two a new id, with --id or an empty state folder",
                self.id()
            );
        }
        self.overtake(now);
    }

    /// Posts our data again under a seqno that wins, if that is due. Returns when it will be.
    pub(super) fn overtake(&mut self, now: Instant) -> Option<Instant> {
        if self.rival.steps_at(now)? <= now {
            let data =
                heapless::Vec::<u8, MAX_DATA>::from_slice(self.own().data()).unwrap_or_default();
            self.rival.step(now);
            if let Ok(seqno) = self.post(now, &data)
                && !self.is_cloned(now)
            {
                info!("the network held another version of our entry; our seqno is now {}", seqno);
            }
        }
        self.rival.steps_at(now)
    }

    fn report_if_full(&mut self, now: Instant) {
        if self.wall.is_full() && self.context.log.full(now) {
            warn!(
                "the wall is full at {} entries: new ids are refused until --max-entries is raised",
                self.wall.len()
            );
        }
    }
}
