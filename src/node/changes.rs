//! Every way in which the wall changes, and what the other parts of the node are told of it.

use core::time::Duration;

use defmt_or_log::{info, warn};

use super::Node;
use super::neighbours::Neighbour;
use super::sync::Provenance;
use super::table::NeighbourSet;
use crate::Instant;
use crate::base::text::Escaped;
use crate::wall::{Age, BlockError, Slot, StoreError};
use crate::wire::{MAX_DATA, NodeId, Seqno, Summary};

impl Node<'_> {
    /// Puts back an entry that was saved earlier, ours included, whatever the wall holds for that
    /// id. Call it before anything else, oldest change first. An id that is blocked or filtered out
    /// is passed over. Its age is a lower bound, counted from `changed_at`, until [`Node::set_age`].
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
            self.sender.keep_quiet(slot, NeighbourSet::NONE);
            self.review();
        }
        Ok(())
    }

    /// Corrects the age of the version of `id` that the wall holds, as when the time that a restored
    /// entry spent on disk has become known. That is no change of the wall.
    pub fn set_age(&mut self, now: Instant, id: NodeId, age: Age) {
        if let Some((slot, _)) = self.wall.find(id) {
            self.wall.set_age(slot, age, now);
        }
    }

    /// Tells the node that its last run may have made posts that were not saved. It then takes a
    /// later version of its own entry from the network, where it would otherwise publish the older
    /// text again. That ends with the next post, or three minutes after it has met the network.
    pub fn recover_own_entry(&mut self) {
        self.rival.begin_recovery();
    }

    /// The seqno that [`Node::post`] would use now, for a caller that saves a post first.
    pub fn next_seqno(&self) -> Seqno {
        self.rival.next_seqno(self.own().seqno())
    }

    /// Publishes `data` in place of our last post. This works on a full wall too.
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
        self.spread(slot, Provenance::Pushed, NeighbourSet::NONE, now);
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
            self.sync.reconsider();
            self.review();
        }
        Ok(())
    }

    /// Takes `id` again, from the neighbours that still hold it. Returns whether it was blocked.
    pub fn unblock(&mut self, id: NodeId) -> bool {
        let was_blocked = self.wall.filter.unblock(id);
        if was_blocked {
            self.sync.reconsider();
            self.review();
        }
        was_blocked
    }

    /// The blocked ids, in order.
    pub fn blocked(&self) -> impl Iterator<Item = NodeId> {
        self.wall.filter.blocked().iter().copied()
    }

    /// Stores another node's entry, in place of a blank one if the wall is full.
    pub(super) fn store(&mut self, summary: Summary, data: &[u8], now: Instant) -> Option<Slot> {
        if self.wall.is_full() && self.wall.get(summary.id).is_none() {
            let blank = self.wall.find_blank()?;
            self.remove_entry(blank);
        }
        let slot = self.wall.store(summary, data, now).ok()?;
        self.report_if_full(now);
        Some(slot)
    }

    fn remove_entry(&mut self, slot: Slot) {
        self.wall.remove(slot);
        self.sender.follow_removal(slot, &self.wall);
    }

    /// The entry in `slot` has changed. Unless it is part of a wall that is being copied, it is
    /// passed on to the good neighbours that are not among its `holders`.
    pub(super) fn spread(
        &mut self,
        slot: Slot,
        provenance: Provenance,
        holders: NeighbourSet,
        now: Instant,
    ) {
        self.sender.follow(&self.wall);
        self.sync.on_change(now, &mut self.context);
        self.review();
        if provenance == Provenance::Copied {
            return self.sender.keep_quiet(slot, NeighbourSet::NONE);
        }
        let audience = self.neighbours.table().select(Neighbour::is_good).without(holders);
        let leaves_at = self.sender.spread(slot, audience, &self.wall, now, &mut self.context);
        self.sync.on_push(audience, leaves_at);
        if provenance == Provenance::Pushed {
            self.sync.on_news(leaves_at);
        }
        audience.iter().for_each(|index| self.outbox.wake(index));
    }

    /// Whether another version of our entry is one that our last run posted and did not save.
    pub(super) fn is_unsaved_post(&self, theirs: Summary, now: Instant) -> bool {
        self.rival.is_recovering(now) && theirs.seqno.is_newer_than(self.own().seqno())
    }

    /// The network holds another version of our entry, whose seqno is not older than ours.
    pub(super) fn on_rival(&mut self, seqno: Seqno, data: &[u8], now: Instant) {
        // After an old identity is restored, this line is all that remains of the author's post.
        if !data.is_empty() && data != self.own().data() && self.context.log.replaced(now) {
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

    pub(super) fn report_if_full(&mut self, now: Instant) {
        if self.wall.is_full() && self.context.log.full(now) {
            warn!(
                "the wall is full at {} entries: new ids are refused until --max-entries is raised",
                self.wall.len()
            );
        }
    }
}
