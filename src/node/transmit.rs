//! Runs the timers, and builds each datagram from what the parts of the node owe one neighbour.

use core::time::Duration;

use heapless::Vec;

use super::Node;
use super::index::NeighbourIndex;
use super::neighbours::Neighbour;
use super::send::fill::Draft;
use super::timing::Earliest;
use crate::Instant;
use crate::base::route::Transmit;
use crate::wire::extension::Extension;
use crate::wire::{MAX_DATAGRAM, Tlv, Writer, size};

/// How long a neighbour counts as reading our wall after it has asked for the list or a range.
const READING: Duration = Duration::from_secs(30);

impl Node<'_> {
    /// Runs the timers that are due, and writes the next datagram to send into `buffer`.
    ///
    /// Call it until it returns `None`, or stop when the socket is full: what is owed keeps.
    pub fn poll_transmit(
        &mut self,
        now: Instant,
        buffer: &mut [u8; MAX_DATAGRAM],
    ) -> Option<Transmit> {
        if self.timers_at <= now {
            self.run_timers(now);
        }
        let to_stranger =
            self.strangers_ready_at().and_then(|_| self.write_to_stranger(buffer, now));
        let transmit = to_stranger.or_else(|| self.next_in_turn(now, buffer))?;
        self.context.stats.datagrams_out += 1;
        self.context.stats.bytes_out += transmit.len as u64;
        Some(transmit)
    }

    /// When to call [`Node::poll_transmit`] if nothing arrives. A time in the past means at once,
    /// and [`Instant::MAX`] means never. Any call that takes `&mut self` may change it.
    pub fn poll_at(&self) -> Instant {
        let mut next = Earliest(Some(self.timers_at));
        next.add(self.outbox.ready_at());
        next.add(self.strangers_ready_at());
        next.0.unwrap_or(Instant::MAX)
    }

    /// Does whatever is due. Each duty has its own deadline, and adds it to `next`.
    ///
    /// | timer | of | is run by |
    /// | --- | --- | --- |
    /// | expiry; renewal of the proof | a neighbour | `run_upkeep` |
    /// | the next greeting; expiry | an absent peer or a contact | `run_upkeep` |
    /// | Neighbour Request; search; tour; being alone; own addresses | the node | `run_upkeep` |
    /// | the next step of our seqno | the node | `overtake` |
    /// | lost requests; the end of a list | a neighbour | `advance_comparison` |
    /// | calm; the allowance; turns | a neighbour | `compare_if_different` |
    /// | Trickle | a neighbour | `schedule_hashes` |
    /// | tokens; news; linger; lost probes; pings | a neighbour | `compose`, through the outbox |
    fn run_timers(&mut self, now: Instant) {
        let mut next = Earliest::default();
        next.add(self.overtake(now));
        if self.upkeep_at <= now {
            self.upkeep_at = self.run_upkeep(now);
        }
        next.add(self.upkeep_at);
        let neighbours = self.table.indices();
        for index in neighbours.iter() {
            self.advance_comparison(index, now, &mut next);
        }
        for index in neighbours.iter_after(self.sync.turn) {
            self.compare_if_different(index, now, &mut next);
        }
        self.schedule_hashes(now, &mut next);

        for (index, neighbour) in self.table.iter() {
            if self.sync.fetcher.is_unwatched(index, &neighbour.sync.source) {
                next.add(now);
            }
            if self.has_control(index, neighbour) {
                self.outbox.wake(index);
            }
        }
        let is_reading = |it: &Neighbour| it.is_live() && now < it.send.read_at(now) + READING;
        let readers = self.table.iter().filter(|(_, it)| is_reading(it));
        self.outbox.newcomer = readers.max_by_key(|(_, it)| it.since).map(|(index, _)| index);
        self.timers_at = next.0.unwrap_or(Instant::MAX);
    }

    /// Whether a neighbour is owed any of the short TLVs, which never wait for tokens.
    #[inline]
    fn has_control(&self, index: NeighbourIndex, neighbour: &Neighbour) -> bool {
        neighbour.has_notices()
            || neighbour.sync.hash_due
            || neighbour.sync.list_request_due
            || self.sync.fetcher.has_requests(index)
            || self.sync.ranges.has_requests(index)
    }

    fn next_in_turn(&mut self, now: Instant, buffer: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        self.outbox.ready_at().filter(|&at| at <= now)?;
        let mut earliest = Earliest::default();
        for index in self.outbox.line() {
            let mut next = Earliest::default();
            if let Some(transmit) = self.compose(index, now, buffer, &mut next) {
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

    /// One datagram for a neighbour. If there is none, it adds to `next` when there may be.
    fn compose(
        &mut self,
        index: NeighbourIndex,
        now: Instant,
        buffer: &mut [u8; MAX_DATAGRAM],
        next: &mut Earliest,
    ) -> Option<Transmit> {
        let has_control = self.has_control(index, self.table.get(index)?);
        let neighbour = self.table.get_mut(index)?;
        let (link, round_trip) = (neighbour.link(now), neighbour.sync.round_trip.latest());
        next.add(neighbour.send.path.poll(|| self.sender.pacer.rate(&self.wall), now));
        let limit = link.limit.min(neighbour.send.path.limit(link.extended, now));
        let body_limit = limit.saturating_sub(if link.is_probed() { size::NODE_HASH } else { 0 });
        let mut writer = Writer::with_limit(buffer, body_limit);

        // Between two nodes that speak the extension, every packet begins by announcing it.
        if link.extended && !writer.push(&self.announcement()) {
            return None;
        }
        let empty = writer.len();
        let mut draft = Draft {
            index,
            link,
            writer: &mut writer,
            now,
            leaving: false,
            round_trip,
            needs_announcement: false,
            has_names: false,
        };
        let has_hash =
            has_control && self.write_control(&mut draft, body_limit, next) == Some(true);
        draft.leaving = draft.writer.len() > empty;
        draft.writer.set_limit(body_limit.min(draft.link.bulk_limit));
        let neighbour = self.table.get_mut(index)?;
        let paced =
            self.sender.fill(&mut draft, &mut neighbour.send, &self.wall, &mut self.context, next);
        if has_hash && !paced && link.reads_ages && link.takes_extension {
            // An empty list shows that we tell ages.
            let _ = Extension::Ages(Vec::new()).write(draft.writer);
        }
        if draft.has_names && neighbour.sync.trickle.may_piggyback(now) {
            self.write_hash(&mut draft, &mut Earliest::default());
        }

        let neighbour = self.table.get_mut(index)?;
        if draft.needs_announcement {
            next.add(neighbour.send.path.prompt(neighbour.last_heard, now));
        }
        draft.writer.set_limit(limit);
        self.sender.finish(&mut draft, &mut neighbour.send, paced);
        if writer.len() == empty {
            return None;
        }
        if paced {
            self.outbox.served(index);
        }
        let len = writer.finish().len();
        neighbour.sent(len);
        Some(Transmit { route: link.route, len })
    }

    /// Writes our Network Hash, unless the wall may not be hashed yet. Returns whether it did.
    fn write_hash(&mut self, draft: &mut Draft<'_, '_>, next: &mut Earliest) -> bool {
        let Some(neighbour) = self.table.get_mut(draft.index) else { return false };
        let to_dial = neighbour.is_yet_to_be_dialled().then(|| neighbour.address());
        let (sync, hashes) = (&mut neighbour.sync, &mut self.sync.hashes);
        if !next.is_due(hashes.ready_at(&self.wall, &self.context), draft.now) {
            return false;
        }
        let hash = hashes.ours(&mut self.wall, sync.order, draft.now, &mut self.context);
        let written = draft.writer.push(&Tlv::NetworkHash(hash));
        if written {
            sync.hash_due = false;
            sync.trickle.told(draft.now, &mut self.context.random);
            self.timers_at = self.timers_at.min(sync.trickle.due_at());
            // Until it agrees, our packets may not be getting out from the address that it dialled.
            if let Some(address) = to_dial.filter(|_| !sync.trickle.has_heard_consistent()) {
                self.strangers.greet(address, None);
            }
        }
        written
    }

    /// Writes the short TLVs into a datagram of up to `limit` bytes. Returns whether our hash is
    /// one.
    #[inline(never)] // Keeps the path of a plain answer small.
    fn write_control(
        &mut self,
        draft: &mut Draft<'_, '_>,
        limit: usize,
        next: &mut Earliest,
    ) -> Option<bool> {
        let Draft { index, link, now, .. } = *draft;
        let (empty, announcement) = (draft.writer.len(), self.announcement());
        if !link.extended {
            draft.writer.set_limit(limit.saturating_sub(size::NODE_STATE_REQUEST));
        }
        let neighbour = self.table.get_mut(index)?;
        let hash_due = neighbour.sync.hash_due;
        if hash_due && self.sync.hashes.ready_at(&self.wall, &self.context) <= now {
            neighbour.repeat_challenge();
        }
        let challenged = neighbour.write_proofs(draft.writer);
        let told = hash_due && self.write_hash(draft, next);

        let (neighbour, writer) = (self.table.get_mut(index)?, &mut *draft.writer);
        let asked = writer.push_if(&mut neighbour.sync.list_request_due, &Tlv::NetworkStateRequest);
        self.context.stats.rounds += u64::from(asked);
        if self.sync.ranges.has_requests(index) && next.is_due(self.context.work.scans_at(), now) {
            match link.takes_extension {
                true => self.sync.ranges.write(writer, now),
                false => draft.needs_announcement = true,
            }
        }
        self.sync.fetcher.write(index, &mut neighbour.sync.source, writer, now);
        // A slow reader's queue is kept free for our requests while we wait for its answers.
        if writer.len() > empty || neighbour.sync.reconciler.comparison().is_none() {
            neighbour.write_notices(writer);
        }

        // A body of two bytes is padded with the announcement too, because some peers drop such
        // packets. It comes last, because others answer only the first request of a packet.
        writer.set_limit(limit);
        let reminded = told && neighbour.count_hash_for_reminder();
        if !link.extended && (challenged || reminded || writer.len() == size::HEADER + 2) {
            let _ = writer.push(&announcement);
            // If it turns out to read ages, it would take states without them for new ones.
            draft.link.bulk_limit = 0;
        }
        Some(told)
    }
}
