//! What each datagram and each TLV does (sections 4.2 to 4.4). Nothing is sent from here: a TLV
//! only changes the wall, or what a neighbour is owed.

use core::net::SocketAddr;
use core::time::Duration;

use defmt_or_log::warn;

use super::Node;
use super::neighbours::Announcement;
use super::send::Request;
use super::stats::Cause;
use super::sync::rules::{self, Standing};
use super::sync::{Arrived, Effect, Provenance};
use super::table::{NeighbourIndex, NeighbourSet};
use crate::Instant;
use crate::base::address;
use crate::base::route::Route;
use crate::base::text::Escaped;
use crate::wall::{Age, Entry, Slot};
use crate::wire::extension::{Extension, FAN_OUT, IdRange, Item, Name, Salt};
use crate::wire::{self, Error, NodeHash, NodeId, Summary, Tlv, Tlvs, size};

/// The packet that is being read.
struct Packet {
    from: NeighbourIndex,
    sender: SocketAddr,
    now: Instant,
    /// Its announcement of the extension, once that has been read.
    announcement: Option<Announcement>,
    /// Whether it has answered our challenge so far.
    answers_us: bool,
    /// Whether the Node States that follow answer an Entries Request.
    in_entries: bool,
}

impl Node<'_> {
    /// Takes one received datagram. Any bytes at all are safe to pass.
    ///
    /// Pass every datagram at hand before calling [`Node::poll_transmit`], so that the answers
    /// share datagrams.
    pub fn handle_datagram(&mut self, now: Instant, mut route: Route, datagram: &[u8]) {
        self.context.stats.bytes_in += datagram.len() as u64;
        let tlvs = match wire::parse(datagram) {
            Ok(tlvs) => tlvs,
            Err(error) => return self.handle_malformed(now, route, error),
        };
        self.context.stats.datagrams_in += 1;
        route.remote = address::canonical(route.remote);
        let admitted =
            self.neighbours.admit(route, (&tlvs, datagram.len()), now, &mut self.context);
        self.follow_table(now);
        match admitted {
            Some(from) => self.on_packet(from, route.remote, tlvs, datagram.len(), now),
            None if self.neighbours.poll_at().is_some_and(|at| at <= now) => self.review(),
            None => {}
        }
    }

    /// Counts and logs a datagram that cannot be passed to [`Node::handle_datagram`], such as one
    /// that the socket cut short.
    pub fn handle_malformed(&mut self, now: Instant, route: Route, error: Error) {
        self.context.stats.datagrams_in += 1;
        self.reject(address::canonical(route.remote), Cause::BadPacket, error, now);
    }

    #[inline(always)]
    fn on_packet(
        &mut self,
        from: NeighbourIndex,
        sender: SocketAddr,
        tlvs: Tlvs<'_>,
        length: usize,
        now: Instant,
    ) {
        if let Some(neighbour) = self.neighbours.get_mut(from) {
            neighbour.received(length, now);
        }
        let is_request = |tlv| matches!(tlv, Ok(Tlv::NodeStateRequest(_)));
        let full = length + size::NODE_STATE_REQUEST > size::MAX_SENT;
        self.sender.on_datagram(from, full && tlvs.clone().all(is_request), now);
        self.outbox.wake(from);

        let mut packet =
            Packet { from, sender, now, announcement: None, answers_us: false, in_entries: false };
        for tlv in tlvs {
            match tlv {
                // The commonest TLV is also the only one that cannot move a timer.
                Ok(Tlv::NodeStateRequest(id)) => self.on_node_state_request(&mut packet, id),
                Ok(tlv) => self.on_tlv(&mut packet, tlv),
                Err(error) => self.reject(sender, Cause::BadTlv, error, now),
            }
        }
        if self.neighbours.on_announcement(from, packet.announcement) {
            self.sync.on_extension(from, packet.announcement.is_some());
            self.review();
        }
    }

    #[cold]
    fn reject(&mut self, sender: SocketAddr, cause: Cause, error: Error, now: Instant) {
        self.context.stats.count_drop(cause);
        if self.context.log.malformed(now) {
            warn!("malformed input from {}: {}", sender, error);
        }
        // What lacks our magic and version is not our protocol, and gets no answer of any kind.
        let ours = !matches!(error, Error::ShortHeader | Error::Magic | Error::Version);
        if self.send_warnings
            && ours
            && let Some(index) = self.neighbours.find(sender)
            && let Some(neighbour) = self.neighbours.get_mut(index)
        {
            neighbour.warn(error, now);
            self.outbox.wake(index);
        }
    }

    #[inline(never)] // Keeps the loop over Node State Requests small.
    fn on_tlv(&mut self, packet: &mut Packet, tlv: Tlv<'_>) {
        let Packet { from, sender, now, .. } = *packet;
        self.review();
        match tlv {
            Tlv::NeighbourRequest => self.neighbours.on_request(from, now, &mut self.context),
            Tlv::Neighbour(named) => {
                self.neighbours.on_named(named, sender, now, &mut self.context)
            }
            Tlv::NetworkHash(hash) => {
                self.neighbours.get_mut(from).into_iter().for_each(|it| it.on_network_hash());
                let owed = self.sender.is_backlogged(from);
                self.sync.on_network_hash(from, (hash, owed), now, &mut self.context);
            }
            Tlv::NetworkStateRequest => self.on_network_state_request(packet),
            Tlv::NodeHash(summary) if summary.is_challenge() => {
                self.neighbours.on_challenge(from, summary.id, now, &mut self.context);
                self.follow_table(now);
            }
            Tlv::NodeHash(summary) => self.on_node_hash(packet, summary),
            Tlv::NodeStateRequest(id) => self.on_node_state_request(packet, id),
            Tlv::NodeState(summary, data) => self.on_node_state(packet, summary, data),
            Tlv::Warning(text) if self.context.log.warning(now) => {
                warn!("Warning from {}: {}", sender, Escaped(text))
            }
            Tlv::Unknown(kind, body) if packet.announcement.is_some() => {
                match Extension::parse(kind, body) {
                    Some(Ok(tlv)) => self.on_extension(packet, tlv, 2 + body.len()),
                    Some(Err(error)) => self.reject(sender, Cause::BadTlv, error, now),
                    None => {}
                }
            }
            Tlv::Warning(_) | Tlv::Pad1 | Tlv::PadN(_) | Tlv::Unknown(..) => {}
        }
    }

    fn on_network_state_request(&mut self, packet: &Packet) {
        self.sender.on_list_request(packet.from);
        self.sync.on_list_request(packet.from, packet.now);
        // Some implementations read Node Hashes only when they have asked for them.
        if let Some(neighbour) = self.neighbours.get_mut(packet.from) {
            neighbour.repeat_challenge();
        }
    }

    #[inline(always)]
    fn on_node_state_request(&mut self, packet: &mut Packet, id: NodeId) {
        match self.wall.find(id) {
            Some((slot, entry)) => self.sender.owe(packet.from, slot, entry),
            None => self.on_unknown_request(packet, id),
        }
    }

    /// A request for an id that is not on the wall may be an announcement, or the answer to our
    /// challenge or to a probe.
    #[inline(never)]
    fn on_unknown_request(&mut self, packet: &mut Packet, id: NodeId) {
        // A base peer may still be asking for an entry that we listed and have since blocked.
        if let Some(announcement) =
            Announcement::parse(id).filter(|_| !self.wall.filter.is_blocked(id))
        {
            packet.announcement = Some(announcement);
        } else if self.neighbours.prove(packet.from, id, packet.now) {
            packet.answers_us = true;
            self.review();
        } else {
            self.sender.on_unknown_request(packet.from, id, &self.wall, packet.now);
        }
    }

    fn on_node_hash(&mut self, packet: &Packet, theirs: Summary) {
        let is_same = |ours: &Entry| ours.hash() == theirs.hash;
        let standing =
            rules::judge(&self.wall, theirs.id, theirs.seqno, is_same, || theirs.is_blank());
        let passed_over = matches!(standing, Standing::Older(_) | Standing::Unordered(_));
        self.sync.on_listed(packet.from, theirs.hash, passed_over, packet.now);
        self.on_offer(packet, Name { id: theirs.id, seqno: theirs.seqno }, standing);
    }

    /// Acts on a version that a neighbour has listed.
    fn on_offer(&mut self, packet: &Packet, name: Name, standing: Standing) {
        match standing {
            Standing::Same(slot) => self.sender.on_held(packet.from, slot),
            Standing::Older(slot) => self.give(packet, slot),
            Standing::Wanted => self.sync.want_listed(packet.from, name),
            Standing::NoRoom => self.refuse_entry(packet.now),
            Standing::Unordered(_) | Standing::Unwanted => {}
        }
    }

    /// Sends a neighbour an entry that it has not asked for, but is known to lack.
    fn give(&mut self, packet: &Packet, slot: Slot) {
        if let Some(entry) = self.wall.at(slot) {
            self.sender.owe(packet.from, slot, entry);
            self.sync.on_push(NeighbourSet::from_iter([packet.from]), packet.now);
        }
    }

    fn on_node_state(&mut self, packet: &Packet, theirs: Summary, data: &[u8]) {
        let Packet { from, now, .. } = *packet;
        let is_same = |ours: &Entry| ours.hash() == theirs.hash;
        let (new_id, mut stored) = (self.wall.get(theirs.id).is_none(), None);
        let standing =
            match rules::judge(&self.wall, theirs.id, theirs.seqno, is_same, || data.is_empty()) {
                Standing::Unordered(slot) if packet.announcement.is_some() => {
                    rules::break_tie(&self.wall, slot, theirs, data)
                }
                standing => standing,
            };
        match standing {
            Standing::Same(slot) => self.sender.on_held(from, slot),
            Standing::Older(slot) if self.sender.may_correct(from, now, &mut self.context) => {
                self.give(packet, slot);
            }
            Standing::Wanted if NodeHash::of(theirs.id, theirs.seqno, data) != theirs.hash => {
                self.reject(packet.sender, Cause::WrongHash, Error::WrongHash, now);
            }
            Standing::Wanted if theirs.id == self.id() && !self.is_unsaved_post(theirs, now) => {
                self.on_rival(theirs.seqno, data, now)
            }
            Standing::Wanted => stored = self.store(theirs, data, now),
            Standing::NoRoom => self.refuse_entry(now),
            Standing::Older(_) | Standing::Unordered(_) | Standing::Unwanted => {}
        }
        let effect =
            stored.map_or(Effect::None, |_| if new_id { Effect::NewId } else { Effect::Update });
        let name = Name { id: theirs.id, seqno: theirs.seqno };
        let arrived = Arrived { name, in_entries: packet.in_entries, effect };
        let (provenance, mut holders) = self.sync.on_state(from, arrived, &self.wall, now);
        if let Some(slot) = stored {
            let is_news = provenance == Provenance::Pushed && packet.announcement.is_some();
            self.wall.set_age(slot, Age::new(Duration::ZERO, is_news), now);
            holders.insert(from);
            self.spread(slot, provenance, holders, now);
        }
    }

    /// One TLV of the extension, of `size` bytes.
    fn on_extension(&mut self, packet: &mut Packet, tlv: Extension, size: usize) {
        let Packet { from, now, .. } = *packet;
        let proven = self.neighbours.table().get(from).is_some_and(|it| it.is_proven());
        match tlv {
            // A name puts off comparisons, and a range request can cost a scan of the wall.
            Extension::News(_)
            | Extension::RangeRequest { .. }
            | Extension::EntriesRequest { .. }
                if !proven => {}
            Extension::News(names) => names.into_iter().for_each(|name| self.on_name(packet, name)),
            Extension::RangeRequest { tag, range, salt } => {
                self.on_range_request(packet, Request { tag, range, salt: Some(salt) });
            }
            Extension::EntriesRequest { tag, range } => {
                self.on_range_request(packet, Request { tag, range, salt: None });
            }
            Extension::RangeSplit { tag, count, parts } => {
                self.sync.on_range_split(from, (tag, size), (count, &parts), &self.wall, now);
            }
            Extension::RangeList { tag, items } => {
                if let Some((range, salt)) = self.sync.on_range_list(from, (tag, size), now) {
                    self.on_range_list(packet, range, salt, &items);
                }
            }
            Extension::Alias { id, address } if packet.answers_us => {
                self.neighbours.on_alias(from, (id, address), now, &mut self.context);
                self.follow_table(now);
            }
            Extension::Alias { .. } | Extension::Ages(_) => {}
            Extension::Leave(id) => {
                self.neighbours.on_leave(from, id, now, &mut self.context);
                self.follow_table(now);
            }
            Extension::Entries { tag, last } => {
                packet.in_entries = true;
                self.sync.on_entries(from, (tag, size), last, now);
            }
        }
    }

    /// A name in a News TLV. One that is older than ours has crossed our own news.
    fn on_name(&mut self, packet: &Packet, name: Name) {
        match rules::judge(
            &self.wall,
            name.id,
            name.seqno,
            |ours| ours.seqno() == name.seqno,
            || false,
        ) {
            Standing::Same(slot) => self.sender.on_held(packet.from, slot),
            Standing::Wanted => {
                self.sync.want_news(packet.from, name);
                self.sync.on_news(packet.now + self.sender.news_period());
            }
            _ => {}
        }
    }

    fn on_range_request(&mut self, packet: &Packet, request: Request) {
        let first = request.salt.filter(|_| request.range == IdRange::ALL);
        // A wall that fits one list has little to give and may have much to fetch, so it never waits.
        if self.wall.len() > FAN_OUT {
            self.sync.on_range_request(packet.from, first, packet.now);
        }
        self.sender.on_range_request(packet.from, request);
    }

    /// A list of all that a neighbour holds in `range`. It also shows what the neighbour lacks, which
    /// is sent to it unless that is much: then it is cheaper for it to ask.
    fn on_range_list(&mut self, packet: &Packet, range: IdRange, salt: Salt, items: &[Item]) {
        for &Item { name, check } in items {
            let is_same =
                |ours: &Entry| ours.seqno() == name.seqno && salt.check(ours.hash()) == check;
            let is_blank = || salt.check(NodeHash::of(name.id, name.seqno, &[])) == check;
            match rules::judge(&self.wall, name.id, name.seqno, is_same, is_blank) {
                // With both versions at hand, the neighbour can break the tie.
                Standing::Unordered(slot) => self.give(packet, slot),
                standing => self.on_offer(packet, name, standing),
            }
        }
        let ours = heapless::Vec::<Slot, { 2 * FAN_OUT }>::from_slice(self.wall.slots_in(range));
        for slot in ours.unwrap_or_default() {
            if self.wall.at(slot).is_some_and(|ours| items.iter().all(|it| it.name.id != ours.id()))
            {
                self.give(packet, slot);
            }
        }
    }

    fn refuse_entry(&mut self, now: Instant) {
        self.context.stats.count_drop(Cause::WallFull);
        self.report_if_full(now);
    }
}
