//! Runs the timers, and builds each datagram from what the parts of the node owe one neighbour.

use super::Node;
use super::neighbours::Neighbour;
use super::send::fill::{Draft, is_probed};
use super::sync::Roster;
use super::table::NeighbourIndex;
use super::timing::Earliest;
use crate::Instant;
use crate::base::route::Transmit;
use crate::wire::{MAX_DATAGRAM, Tlv, Writer, size};

impl Node<'_> {
    /// Runs the timers that are due, and writes the next datagram to send into `buffer`.
    ///
    /// Call it until it returns `None`, or stop when the socket is full: what is owed keeps.
    pub fn poll_transmit(
        &mut self,
        now: Instant,
        buffer: &mut [u8; MAX_DATAGRAM],
    ) -> Option<Transmit> {
        if self.timers_at.is_some_and(|at| at <= now) {
            self.run_timers(now);
        }
        let transmit =
            self.next_to_stranger(now, buffer).or_else(|| self.next_in_turn(now, buffer))?;
        self.context.stats.datagrams_out += 1;
        self.context.stats.bytes_out += transmit.len as u64;
        Some(transmit)
    }

    /// When to call [`Node::poll_transmit`] if nothing arrives. A time in the past means at once,
    /// and [`Instant::MAX`] means never. Any call that takes `&mut self` may change it.
    pub fn poll_at(&self) -> Instant {
        let mut next = Earliest(self.timers_at);
        next.add(self.outbox.ready_at());
        next.add(self.neighbours.has_messages().then_some(Instant::MIN));
        next.0.unwrap_or(Instant::MAX)
    }

    fn run_timers(&mut self, now: Instant) {
        let mut next = Earliest::default();
        self.neighbours.poll(now, &mut self.context);
        self.follow_table(now);
        if self.neighbours.alone_since().is_none() {
            self.rival.on_contact(now);
        }
        next.add(self.overtake(now));

        let table = self.neighbours.table();
        let roster = Roster {
            proven: table.select(Neighbour::is_proven),
            extended: table.select(Neighbour::is_extended),
        };
        let told = self.sync.poll(&mut self.wall, &roster, now, &mut self.context, &mut next);
        told.iter().for_each(|index| self.neighbours.on_hash_due(index, now, &mut self.context));
        next.add(self.neighbours.poll_at());

        for (index, neighbour) in self.neighbours.table().iter() {
            if neighbour.has_notices() || self.sync.has_output(index) {
                self.outbox.wake(index);
            }
        }
        self.timers_at = next.0;
    }

    /// The request that announces the extension. Base peers ignore it, as they do any request for
    /// an id that they lack, so its id must not be on the wall.
    fn announcement(&mut self) -> Tlv<'static> {
        Tlv::NodeStateRequest(self.neighbours.announcement(|id| self.wall.get(id).is_some()))
    }

    fn next_to_stranger(
        &mut self,
        now: Instant,
        buffer: &mut [u8; MAX_DATAGRAM],
    ) -> Option<Transmit> {
        let announcement = self.neighbours.has_messages().then(|| self.announcement())?;
        let (id, hash) = (self.id(), || self.sync.network_hash(&mut self.wall));
        self.neighbours.write_message(buffer, (id, announcement, hash), now, &mut self.context)
    }

    fn next_in_turn(&mut self, now: Instant, buffer: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        self.outbox.ready_at().filter(|&at| at <= now)?;
        let mut earliest = Earliest::default();
        let favourite = self.sender.favourite(now);
        for index in self.outbox.line(favourite) {
            let mut next = Earliest::default();
            if let Some((transmit, paced)) = self.compose(index, now, buffer, &mut next) {
                if paced {
                    self.outbox.served(index, favourite == Some(index));
                }
                return Some(transmit);
            }
            match next.0 {
                Some(at) => earliest.add(at),
                None => self.outbox.rest(index),
            }
        }
        self.outbox.sleep_until(earliest.0);
        None
    }

    /// One datagram for a neighbour, and whether it took tokens. If there is none, it adds to `next`
    /// when there may be.
    fn compose(
        &mut self,
        index: NeighbourIndex,
        now: Instant,
        buffer: &mut [u8; MAX_DATAGRAM],
        next: &mut Earliest,
    ) -> Option<(Transmit, bool)> {
        let neighbour = self.neighbours.table().get(index)?;
        let link = neighbour.link(now);
        let has_control = neighbour.has_notices() || self.sync.has_output(index);
        let limit = link.limit.min(self.sender.poll_path(index, &self.wall, now, next));
        let body_limit = limit.saturating_sub(if is_probed(&link) { size::NODE_HASH } else { 0 });
        let mut writer = Writer::with_limit(buffer, body_limit);

        // Between two nodes that speak the extension, every packet begins by announcing it.
        if link.extended && !writer.push(&self.announcement()) {
            return None;
        }
        let (empty, round_trip) = (writer.len(), self.sync.round_trip(index));
        let mut draft = Draft { index, link, writer: &mut writer, leaving: false, round_trip };
        if has_control {
            self.write_control(&mut draft, body_limit, now);
            draft.leaving = draft.writer.len() > empty;
        }
        draft.writer.set_limit(body_limit.min(link.bulk_limit));
        let paced = self.sender.write(&mut draft, &self.wall, now, &mut self.context, next);
        draft.writer.set_limit(limit);
        self.sender.finish(&mut draft, paced, now);
        if writer.len() == empty {
            return None;
        }

        let len = writer.finish().len();
        self.neighbours.get_mut(index)?.sent(len);
        self.sync.on_sent(index, now);
        Some((Transmit { route: link.route, len }, paced))
    }

    /// Writes the short TLVs, which never wait for tokens, into a datagram of up to `limit` bytes.
    #[inline(never)] // Keeps the path of a plain answer small.
    fn write_control(&mut self, draft: &mut Draft<'_, '_>, limit: usize, now: Instant) {
        let (index, link, announcement) = (draft.index, draft.link, self.announcement());
        let (empty, writer) = (draft.writer.len(), &mut *draft.writer);
        if !link.extended {
            writer.set_limit(limit.saturating_sub(size::NODE_STATE_REQUEST));
        }
        let challenged = self.neighbours.write_proofs(index, writer, now);
        let told = self.sync.write((index, &link), writer, &mut self.wall, now, &mut self.context);
        // A slow reader's queue is kept free for our requests while we wait for its answers.
        if (writer.len() > empty || !self.sync.is_comparing(index))
            && let Some(neighbour) = self.neighbours.get_mut(index)
        {
            neighbour.write_notices(writer);
        }
        if self.sync.take_ping(index, &link) {
            self.sender.ping(index);
        }
        // One implementation drops a packet whose body is two bytes, so that is announced in too.
        // The announcement comes last, because another answers only the first request of a packet.
        writer.set_limit(limit);
        let told = told && self.neighbours.get_mut(index).is_some_and(Neighbour::take_announcement);
        if !link.extended && (challenged || told || writer.len() == size::HEADER + 2) {
            let _ = writer.push(&announcement);
        }
    }
}
