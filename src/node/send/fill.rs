//! Fills one datagram with what a neighbour is owed, once the pace allows it.

use core::time::Duration;

use super::path::PROBED;
use super::states::StateWriter;
use super::{SendState, Sender};
use crate::Instant;
use crate::base::bucket::Bucket;
use crate::node::context::Context;
use crate::node::index::NeighbourIndex;
use crate::node::link::Link;
use crate::node::timing::Earliest;
use crate::wall::Wall;
use crate::wire::{Writer, size};

/// The least time for which an answer that would leave half empty waits for more requests, when
/// more seem to be on their way.
const LINGER: Duration = Duration::from_millis(3);

/// One datagram that is being written to a neighbour.
pub(in crate::node) struct Draft<'w, 'b> {
    pub index: NeighbourIndex,
    pub link: Link,
    pub writer: &'w mut Writer<'b>,
    pub now: Instant,
    /// Whether it holds something that must go now, so that anything else may as well go with it.
    pub leaving: bool,
    /// How long the neighbour takes to answer.
    pub round_trip: Duration,
    /// Set when something waits for the neighbour to announce the extension again.
    pub needs_announcement: bool,
    /// Set when names have been written.
    pub has_names: bool,
}

/// The bytes that a neighbour may be sent now, each counted at least as far as one datagram.
#[derive(Clone, Copy, Default)]
struct Owed {
    states: usize,
    /// The answers to its range requests.
    answers: usize,
    list: usize,
}

impl Owed {
    fn transfer(self) -> usize {
        self.answers + self.list
    }

    fn total(self) -> usize {
        self.states + self.transfer()
    }
}

impl SendState {
    /// Until when a datagram that is not full waits. More requests are probably on their way after
    /// a datagram that was full of them, and after one that has only just been answered.
    fn held_until(&self, round_trip: Duration) -> Option<Instant> {
        let after_bulk = self.asked_in_bulk_at.map(|at| at + LINGER);
        after_bulk.max(self.answered_at.map(|at| at + LINGER.max(round_trip / 4)))
    }

    /// What the neighbour has asked for, or is being pushed, as far as it may be sent now.
    #[inline]
    fn owed(
        &self,
        draft: &mut Draft<'_, '_>,
        wall: &Wall<'_>,
        context: &Context,
        next: &mut Earliest,
    ) -> Owed {
        let Draft { link, now, .. } = *draft;
        let mut owed = Owed { states: self.backlog.queued_bytes(), ..Owed::default() };
        if self.listing.is_pending() {
            owed.list = self.listing.bytes(wall);
        }
        if link.takes_extension {
            if next.is_due(self.requests.ready_at(context), now) {
                owed.answers = self.requests.bytes(wall, draft.writer.room());
            }
        } else if link.extended {
            if !wall.all_at(self.backlog.slots()).all(|entry| link.can_carry(entry, now)) {
                owed.states = 0;
                draft.needs_announcement = true;
            }
            draft.needs_announcement |= !self.requests.is_empty();
        }
        owed
    }
}

impl Sender<'_> {
    /// Fills a datagram with what a neighbour is owed, or adds to `next` when it could be. It waits
    /// for the tokens of a full datagram rather than send a short one. Returns whether it wrote.
    pub fn fill(
        &mut self,
        draft: &mut Draft<'_, '_>,
        state: &mut SendState,
        wall: &Wall<'_>,
        context: &mut Context,
        next: &mut Earliest,
    ) -> bool {
        let Draft { index, link, now, .. } = *draft;
        let (used, room) = (draft.writer.len(), draft.writer.room());
        let mut owed = state.owed(draft, wall, context, next);

        // News waits behind a backlog of states, and meanwhile later versions replace earlier ones.
        let going = draft.leaving || owed.total() > 0;
        let has_news = state.feed.is_pending()
            && owed.states < room
            && state.feed.has_news(index, &self.queue, wall)
            && (going || next.is_due(state.feed.due_at(&self.news), now));
        let has_names = has_news && link.extended;
        if has_news && !has_names {
            context.stats.pushes +=
                state.feed.queue_states(index, &mut state.backlog, &mut self.queue, wall, now);
            owed.states = state.backlog.queued_bytes();
        }
        if (owed.total() == 0 && !has_names) || room < size::NODE_HASH {
            return false;
        }

        let length = used + room.min(owed.total() + usize::from(has_names) * size::NODE_HASH);
        let part_filled = owed.total() < room && owed.transfer() == 0;
        let lingers = part_filled && !draft.leaving;
        let held_until = if lingers { state.held_until(draft.round_trip) } else { None };
        let tokens_at = self.pacer.ready_at(&state.tokens, state.path.slowed(), length);
        if !next.is_due(held_until.max(Some(tokens_at)), now) {
            return false;
        }
        if link.is_probed() && used < PROBED && length >= PROBED && state.path.probe_first(now) {
            return false;
        }

        if has_names {
            context.stats.pushes +=
                state.feed.write_names(index, &link, &mut self.queue, wall, draft.writer, now);
            draft.has_names = true;
        }
        if has_news && !going && !state.feed.is_pending() {
            self.news.take_turn(now);
        }
        let mut states =
            StateWriter::new(draft.writer, link.reads_ages && link.takes_extension, now);
        // A transfer and a backlog of states take turns, so that neither starves the other.
        state.transfer_first =
            owed.transfer() > 0 && owed.states >= states.writer.room() && !state.transfer_first;
        if !state.transfer_first && owed.states > 0 {
            self.queue.pay(index, &mut state.backlog, wall, &mut states);
        }
        if owed.answers > 0 {
            state.requests.write(wall, &mut states, now, context);
        }
        state.listing.write(wall, states.writer);
        states.finish();
        if owed.transfer() > 0 {
            state.transferred_at = now;
        }
        if part_filled && owed.states > 0 && self.pacer.is_limited() {
            state.answered_at = Some(now);
        }
        draft.writer.len() > used
    }

    /// Ends a datagram with a probe, if one is due, and charges it to the buckets if it is `paced`.
    #[inline]
    pub fn finish(&mut self, draft: &mut Draft<'_, '_>, state: &mut SendState, paced: bool) {
        state.path.write_probe(draft.writer, draft.link.is_probed(), draft.now);
        if paced {
            let (length, slowed) = (draft.writer.len(), state.path.slowed());
            // A trial will probably vanish, so it must not leave a slow line idle.
            let is_trial = slowed.is_some() && length > state.path.max_datagram();
            let tokens = if is_trial { &mut { Bucket::FULL } } else { &mut state.tokens };
            self.pacer.spend(tokens, slowed, draft.now, length);
        }
    }
}
