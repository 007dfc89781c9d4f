//! What is remembered while one packet is being read.

use core::net::SocketAddr;
use core::time::Duration;

use super::index::NeighbourIndex;
use super::neighbours::Announcement;
use crate::Instant;
use crate::wall::Age;
use crate::wire::extension::{AGES, AgeRecord, Extension};
use crate::wire::{Tlv, Tlvs};

pub(super) struct Packet<'a> {
    pub from: NeighbourIndex,
    pub sender: SocketAddr,
    pub now: Instant,
    /// All its TLVs.
    pub tlvs: Tlvs<'a>,
    /// Its announcement of the extension, once that has been read.
    pub announcement: Option<Announcement>,
    /// Whether the Node States that follow answer an Entries Request.
    pub in_entries: bool,
    /// How many Node States have been read.
    pub states: usize,
}

impl Packet<'_> {
    /// The age of the Node State that is being read. The time that it spent on its way is not
    /// known. A sender that `tells_ages` may leave them out for what has just been posted.
    pub fn age_of_state(&self, tells_ages: bool) -> Age {
        let unknown = Age::AtLeast(Duration::ZERO);
        if !self.announcement.is_some_and(Announcement::reads_ages) {
            return unknown;
        }
        let ages = self.tlvs.clone().find_map(|tlv| match tlv {
            Ok(Tlv::Unknown(AGES, body)) => Extension::parse(AGES, body),
            _ => None,
        });
        let record = match ages {
            None => tells_ages.then_some(AgeRecord::FRESH),
            Some(Ok(Extension::Ages(ages))) => ages.get(self.states).copied(),
            Some(_) => None,
        };
        record.map_or(unknown, |it| Age::new(it.duration(), it.is_exact()))
    }
}
