//! Turns a fuzzer's bytes into choices and values. A script that has run out yields zeros.

use std::net::SocketAddr;
use std::time::Duration;

use dazibao::wire::extension::{
    self, AgeRecord, Extension, FAN_OUT, IdRange, Item, MAX_AGES, MAX_NAMES, Name, Part, Salt,
};
use dazibao::wire::{NodeId, Seqno, Summary, Tlv};

pub struct Script<'a>(pub &'a [u8]);

impl<'a> Script<'a> {
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn below(&mut self, bound: usize) -> usize {
        usize::from(self.byte()) % bound
    }

    pub fn bytes(&mut self) -> &'a [u8] {
        let length = usize::from(self.byte()).min(self.0.len());
        self.0.split_off(..length).unwrap_or_default()
    }

    pub fn address(&mut self) -> SocketAddr {
        let hosts = [
            "[::1]",
            "192.0.2.1",
            "[::ffff:192.0.2.1]",
            "[2001:db8::1]",
            "[fe80::1%2]",
            "[ff02::1]",
        ];
        let which = self.below(36);
        format!("{}:{}", hosts[which % 6], which / 6).parse().expect("an address")
    }

    /// Entries with right hashes, which a fuzzer could not find by itself.
    pub fn entries(&mut self) -> impl Iterator<Item = (Summary, &'static [u8])> + use<> {
        let (first, count, data) = (self.byte(), 1 + self.below(40), &[7; 192][..self.below(193)]);
        let seqno = self.seqno();
        (first..=u8::MAX)
            .take(count)
            .map(move |id| (Summary::of(NodeId([id; 8]), seqno, data), data))
    }

    /// An id that [`Self::entries`] may have given.
    pub fn id(&mut self) -> NodeId {
        NodeId([self.byte(); 8])
    }

    fn name(&mut self) -> Name {
        Name { id: self.id(), seqno: self.seqno() }
    }

    fn seqno(&mut self) -> Seqno {
        Seqno(u16::from(self.byte()).rotate_right(2))
    }

    fn range(&mut self) -> IdRange {
        IdRange { first: self.id(), last: self.id() }
    }

    /// An announcement of the sync extension, with any flags.
    pub fn announcement(&mut self) -> Tlv<'static> {
        Tlv::NodeStateRequest(extension::announcement([self.byte(), 0]))
    }

    /// An Ages TLV with any number of records, from fresh to absurd.
    pub fn ages(&mut self) -> Extension {
        let count = self.below(MAX_AGES + 1);
        let record = |byte: u8| {
            AgeRecord::new(Duration::from_secs(u64::from(byte / 2).pow(5)), byte.is_multiple_of(2))
        };
        Extension::Ages((0..count).map(|_| record(self.byte())).collect())
    }

    /// A TLV of the sync extension that expects no request before it.
    pub fn unsolicited(&mut self) -> Extension {
        let tag = self.byte().into();
        match self.below(5) {
            3 => Extension::Alias { id: self.id(), address: self.address() },
            4 => Extension::Leave(self.id()),
            0 => Extension::News((0..self.below(MAX_NAMES + 1)).map(|_| self.name()).collect()),
            1 => Extension::RangeRequest { tag, range: self.range(), salt: Salt([self.byte(); 8]) },
            _ => Extension::EntriesRequest { tag, range: self.range() },
        }
    }

    /// A reply that bears `tag`. If its ids are in order, they end where `range` does, which a
    /// fuzzer would seldom get right by itself.
    pub fn reply(&mut self, tag: u16, range: IdRange) -> Extension {
        let mut ids = Vec::from_iter((0..self.below(FAN_OUT)).map(|_| self.id()));
        if self.below(4) > 0 {
            ids.retain(|&id| range.contains(id));
            ids.push(range.last);
            ids.sort();
            ids.dedup();
        }
        match self.below(3) {
            0 => {
                let count = u16::from(self.byte()).pow(2);
                let part = |last| Part { last, fingerprint: self.byte().into() };
                Extension::RangeSplit { tag, count, parts: ids.into_iter().map(part).collect() }
            }
            1 => {
                let item = |id| Item { name: Name { id, seqno: self.seqno() }, check: 0 };
                Extension::RangeList { tag, items: ids.into_iter().map(item).collect() }
            }
            _ => Extension::Entries { tag, last: ids.first().copied().unwrap_or(range.last) },
        }
    }
}
