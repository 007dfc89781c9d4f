//! What each datagram and each base TLV does (sections 4.2 to 4.4). Nothing is sent from here: a
//! TLV only changes the wall, or what a neighbour is owed.

use core::net::SocketAddr;

use defmt_or_log::warn;

use super::Node;
use super::index::NeighbourIndex;
use super::neighbours::{Announcement, Neighbour};
use super::packet::Packet;
use super::stats::Cause;
use super::sync::rules::{self, Offer, Standing};
use crate::Instant;
use crate::base::address;
use crate::base::route::Route;
use crate::base::text::Escaped;
use crate::wall::{Entry, Slot};
use crate::wire::extension::{Extension, Name};
use crate::wire::{self, Error, NodeId, Summary, Tlv, Tlvs, size};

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
        if let Some(from) = self.find_or_admit_sender(route, &tlvs, datagram.len(), now) {
            self.on_packet(from, route.remote, tlvs, datagram.len(), now);
        }
    }

    /// Counts and logs a datagram that cannot be passed to [`Node::handle_datagram`], such as one
    /// that the socket cut short.
    pub fn handle_malformed(&mut self, now: Instant, route: Route, error: Error) {
        self.context.stats.datagrams_in += 1;
        self.reject(address::canonical(route.remote), Cause::BadPacket, error, now);
    }

    /// Section 4.2: the sender of a good packet counts as heard. Then each TLV is acted on.
    #[inline(always)]
    fn on_packet(
        &mut self,
        from: NeighbourIndex,
        sender: SocketAddr,
        tlvs: Tlvs<'_>,
        length: usize,
        now: Instant,
    ) {
        let Some(neighbour) = self.table.get_mut(from) else { return };
        neighbour.received(length, now);
        let is_request = |tlv| matches!(tlv, Ok(Tlv::NodeStateRequest(_)));
        let full = length + size::NODE_STATE_REQUEST > size::MAX_SENT;
        neighbour.send.asked_in_bulk_at = (full && tlvs.clone().all(is_request)).then_some(now);
        self.outbox.wake(from);

        let mut packet = Packet {
            from,
            sender,
            now,
            tlvs: tlvs.clone(),
            announcement: None,
            in_entries: false,
            states: 0,
        };
        for tlv in tlvs {
            match tlv {
                // The commonest TLV is also the only one that cannot move a timer.
                Ok(Tlv::NodeStateRequest(id)) => self.on_node_state_request(&mut packet, id),
                Ok(tlv) => self.on_tlv(&mut packet, tlv),
                Err(error) => self.reject(sender, Cause::BadTlv, error, now),
            }
        }
        if self.table.get_mut(from).is_some_and(|it| it.set_announcement(packet.announcement)) {
            self.on_extension_change(from);
        }
    }

    #[cold]
    pub(super) fn reject(&mut self, sender: SocketAddr, cause: Cause, error: Error, now: Instant) {
        self.context.stats.count_drop(cause);
        if self.context.log.malformed(now) {
            warn!("malformed input from {}: {}", sender, error);
        }
        // What lacks our magic and version is not our protocol, and gets no answer of any kind.
        let ours = !matches!(error, Error::ShortHeader | Error::Magic | Error::Version);
        if self.send_warnings
            && ours
            && let Some(index) = self.table.find(sender)
            && let Some(neighbour) = self.table.get_mut(index)
        {
            neighbour.warn(error, now);
            self.outbox.wake(index);
        }
    }

    #[inline(never)] // Keeps the loop over Node State Requests small.
    fn on_tlv(&mut self, packet: &mut Packet<'_>, tlv: Tlv<'_>) {
        let Packet { from, sender, now, .. } = *packet;
        self.run_timers_soon();
        match tlv {
            Tlv::NeighbourRequest => self.on_neighbour_request(from, now),
            Tlv::Neighbour(named) => self.on_neighbour(named, sender, now),
            Tlv::NetworkHash(hash) => self.on_network_hash(from, hash, now),
            Tlv::NetworkStateRequest => self.on_network_state_request(from, now),
            Tlv::NodeHash(summary) if summary.is_challenge() => {
                self.on_challenge(from, summary.id, now)
            }
            Tlv::NodeHash(summary) => self.on_node_hash(packet, summary),
            Tlv::NodeState(summary, data) => {
                self.on_node_state(packet, summary, data);
                packet.states += 1;
            }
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
            // `on_packet` has taken the requests.
            Tlv::NodeStateRequest(_)
            | Tlv::Warning(_)
            | Tlv::Pad1
            | Tlv::PadN(_)
            | Tlv::Unknown(..) => {}
        }
    }

    /// Section 4.3: a Network State Request is owed one Node Hash for each entry.
    fn on_network_state_request(&mut self, from: NeighbourIndex, now: Instant) {
        let Some(neighbour) = self.table.get_mut(from) else { return };
        neighbour.send.listing.request();
        if neighbour.sync.trickle.hear_list_request(now) {
            neighbour.sync.reconciler.hint(now);
        }
        // Some implementations read Node Hashes only when they have asked for them.
        neighbour.repeat_challenge();
    }

    /// Section 4.3: a Node State Request is owed the entry, if we have it.
    #[inline(always)]
    fn on_node_state_request(&mut self, packet: &mut Packet<'_>, id: NodeId) {
        match (self.wall.find(id), self.table.get_mut(packet.from)) {
            (Some((slot, entry)), Some(neighbour)) => {
                self.sender.queue.owe(packet.from, &mut neighbour.send.backlog, slot, entry);
            }
            _ => self.on_unknown_request(packet, id),
        }
    }

    /// A request for an id that is not on the wall may be an announcement, or the answer to our
    /// challenge or to a probe.
    #[inline(never)]
    fn on_unknown_request(&mut self, packet: &mut Packet<'_>, id: NodeId) {
        let announcement = Announcement::parse(id);
        // A base peer may still be asking for an entry that we listed and have since blocked.
        if announcement.is_some() && !self.wall.filter.is_blocked(id) {
            packet.announcement = announcement;
        } else if let Some(neighbour) = self.table.get_mut(packet.from) {
            neighbour.send.path.on_request(id, self.sender.pacer.rate(&self.wall), packet.now);
            self.on_proof(packet.from, id, packet.announcement.is_some(), packet.now);
        }
    }

    /// Section 4.3: a Node Hash that differs from our entry draws a Node State Request, if its
    /// seqno would win. If ours is newer, the neighbour is sent that.
    fn on_node_hash(&mut self, packet: &Packet<'_>, theirs: Summary) {
        let is_same = |ours: &Entry| ours.hash() == theirs.hash;
        let standing =
            rules::judge(&self.wall, theirs.id, theirs.seqno, is_same, || theirs.is_blank());
        self.count_listed(packet.from, theirs.hash, standing, packet.now);
        match standing {
            Standing::Same(slot) => self.sender.queue.set_informed(packet.from, slot),
            Standing::Wanted => self.fetch(packet, Name { id: theirs.id, seqno: theirs.seqno }),
            Standing::TheirsOlder(slot) => _ = self.give(packet.from, slot),
            Standing::NoRoom => self.refuse_entry(packet.now),
            Standing::Unordered(_) | Standing::Unwanted => {}
        }
    }

    /// Asks a neighbour for a version that it has offered. Outside a comparison, that is news.
    pub(super) fn fetch(&mut self, packet: &Packet<'_>, name: Name) {
        let Some(neighbour) = self.table.get_mut(packet.from) else { return };
        self.sync.fetcher.want(packet.from, &mut neighbour.sync.source, name);
        if let Some(comparison) = neighbour.sync.reconciler.comparison_mut() {
            comparison.wanted += 1;
        } else if neighbour.is_live() {
            self.sync.on_news(packet.now + self.sender.news.period());
        }
    }

    /// Sends a neighbour an entry that it has not asked for, but is known to lack. Returns its
    /// size.
    pub(super) fn give(&mut self, to: NeighbourIndex, slot: Slot) -> usize {
        let (Some(entry), Some(neighbour)) = (self.wall.at(slot), self.table.get_mut(to)) else {
            return 0;
        };
        self.sender.queue.owe(to, &mut neighbour.send.backlog, slot, entry);
        entry.state().size().into()
    }

    /// A neighbour's Node State. If it is stored, it is passed on.
    fn on_node_state(&mut self, packet: &Packet<'_>, summary: Summary, data: &[u8]) {
        let Packet { from, sender, now, .. } = *packet;
        let is_new = self.wall.get(summary.id).is_none();
        let offer = Offer { summary, data, sender, breaks_ties: packet.announcement.is_some() };
        let (standing, stored) = self.take_state(&offer, now);
        match standing {
            Standing::Same(slot) => self.sender.queue.set_informed(from, slot),
            Standing::TheirsOlder(slot) => self.correct(from, slot, now),
            _ => {}
        }

        let Some(Neighbour { sync, tells_ages, .. }) = self.table.get_mut(from) else { return };
        let name = Name { id: summary.id, seqno: summary.seqno };
        let asked = self.sync.fetcher.arrived(
            from,
            &mut sync.source,
            &mut sync.round_trip,
            name,
            &self.wall,
            now,
        );
        let Some(slot) = stored else { return };
        self.wall.set_age(slot, packet.age_of_state(*tells_ages), now);
        match sync.reconciler.comparison_mut() {
            Some(comparison) if asked || packet.in_entries => {
                comparison.gain(is_new, now);
                // A wall that is being copied is not passed on: our hash tells of it afterwards.
                if !comparison.is_copying() {
                    self.spread(slot, Some(from), now);
                }
            }
            _ => self.spread_news(slot, Some(from), now),
        }
    }

    /// Answers an older Node State with ours, at a bounded rate.
    fn correct(&mut self, from: NeighbourIndex, slot: Slot, now: Instant) {
        if self.table.get_mut(from).is_some_and(|it| it.send.may_correct(now)) {
            self.give(from, slot);
        } else {
            self.context.stats.count_drop(Cause::RateLimited);
        }
    }
}
