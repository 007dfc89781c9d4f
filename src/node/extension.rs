//! What each TLV of the sync extension does.

use core::time::Duration;

use heapless::Vec;

use super::Node;
use super::index::NeighbourIndex;
use super::packet::Packet;
use super::send::Request;
use super::sync::rules::{self, Standing};
use crate::wall::{Entry, Slot};
use crate::wire::NodeHash;
use crate::wire::extension::{Extension, FAN_OUT, IdRange, Item, Name};

impl Node<'_> {
    /// A neighbour has begun to announce the extension, or has stopped.
    #[cold]
    pub(super) fn on_extension_change(&mut self, index: NeighbourIndex) {
        let Some(neighbour) = self.table.get_mut(index) else { return };
        if neighbour.is_extended() {
            // Either side may be the one that has to ask, so each needs the other's hash.
            neighbour.sync.hash_due = true;
            // Loopback is sent no challenge, whose answer would measure the round trip.
            if neighbour.address().ip().is_loopback() {
                neighbour.sync.round_trip.measure(Duration::ZERO);
            }
        } else {
            neighbour.send.requests.clear();
            self.sync.ranges.stop(index);
        }
        self.run_timers_soon();
    }

    /// One TLV of the extension, of `size` bytes.
    pub(super) fn on_extension(&mut self, packet: &mut Packet<'_>, tlv: Extension, size: usize) {
        let Packet { from, now, .. } = *packet;
        let Some(neighbour) = self.table.get_mut(from) else { return };
        neighbour.tells_ages |= matches!(tlv, Extension::Ages(_));
        // A name puts off comparisons, and a range request can cost a scan of the wall.
        if !neighbour.is_live() {
            return;
        }
        let (ranges, sync) = (&mut self.sync.ranges, &mut neighbour.sync);
        let mut answered = |tag| ranges.answered(from, tag, size, &mut sync.round_trip, now);
        match tlv {
            Extension::News(names) => names.into_iter().for_each(|name| self.on_name(packet, name)),
            Extension::RangeRequest { tag, range, salt } => {
                neighbour.send.requests.push(Request { tag, range, salt: Some(salt) });
            }
            Extension::EntriesRequest { tag, range } => {
                neighbour.send.requests.push(Request { tag, range, salt: None });
                sync.reconciler.hear_entries_request(now);
            }
            Extension::RangeSplit { tag, count, parts } => {
                if let Some(open) = answered(tag)
                    && let Some(comparison) = sync.reconciler.comparison_mut()
                {
                    comparison.wanted +=
                        ranges.split(open, count, &parts, &self.wall, now, &mut self.context);
                }
            }
            Extension::RangeList { tag, items } => {
                if let Some(open) = answered(tag) {
                    self.on_range_list(packet, open.range(), &items);
                }
            }
            Extension::Entries { tag, last } => {
                packet.in_entries = true;
                if let Some(open) = answered(tag) {
                    ranges.fetched(open, last);
                }
            }
            // Ages are read with their Node States.
            Extension::Ages(_) | Extension::Alias { .. } | Extension::Leave(_) => {}
        }
    }

    /// A name in a News TLV. One that is older than ours has crossed our own news.
    fn on_name(&mut self, packet: &Packet<'_>, name: Name) {
        let is_same = |ours: &Entry| ours.seqno() == name.seqno;
        match rules::judge(&self.wall, name.id, name.seqno, is_same, || false) {
            Standing::Same(slot) => self.sender.queue.set_informed(packet.from, slot),
            Standing::Wanted => {
                if let Some(neighbour) = self.table.get_mut(packet.from) {
                    self.sync.fetcher.want(packet.from, &mut neighbour.sync.source, name);
                }
                self.sync.on_news(packet.now + self.sender.news.period());
            }
            _ => {}
        }
    }

    /// A list of all that a neighbour holds in `range`. It also shows what the neighbour lacks, of
    /// which it is sent one list's worth: for more, it is cheaper that it asks.
    fn on_range_list(&mut self, packet: &Packet<'_>, range: IdRange, items: &[Item]) {
        let (from, salt) = (packet.from, self.sync.ranges.salt());
        let mut given = 0;
        for &Item { name, check } in items {
            let is_same =
                |ours: &Entry| ours.seqno() == name.seqno && salt.check(ours.hash()) == check;
            let is_blank = || salt.check(NodeHash::of(name.id, name.seqno, &[])) == check;
            match rules::judge(&self.wall, name.id, name.seqno, is_same, is_blank) {
                Standing::Same(slot) => self.sender.queue.set_informed(from, slot),
                Standing::Wanted => self.fetch(packet, name),
                // With both versions of one seqno at hand, the neighbour can break the tie.
                Standing::TheirsOlder(slot) | Standing::Unordered(slot) => {
                    given += self.give(from, slot)
                }
                Standing::NoRoom => self.refuse_entry(packet.now),
                Standing::Unwanted => {}
            }
        }
        let is_unlisted = |ours: &Entry| items.iter().all(|item| item.name.id != ours.id());
        let ours = self.wall.slots_in(range).iter().copied();
        let lacking = ours.filter(|&slot| self.wall.at(slot).is_some_and(is_unlisted));
        for slot in Vec::<Slot, FAN_OUT>::from_iter(lacking.take(FAN_OUT)) {
            given += self.give(from, slot);
        }
        self.sync.ranges.charge(given);
    }
}
