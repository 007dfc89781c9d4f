//! Writes Node States into a datagram, with their ages for a neighbour that reads them.

use heapless::Vec;

use crate::Instant;
use crate::wall::Entry;
use crate::wire::Writer;
use crate::wire::extension::{AgeRecord, Extension, MAX_AGES};

/// The type and the length of an Ages TLV.
const AGES_HEADER: usize = 2;

/// The most bytes that the age of an entry takes in its first year.
const USUAL_AGE_SIZE: u8 = 4;

/// A packet in which room is kept for the Ages TLV that will follow its Node States.
pub(super) struct StateWriter<'w, 'b> {
    pub writer: &'w mut Writer<'b>,
    /// The length that the packet may have with that TLV.
    limit: usize,
    /// `None` if they are not to be sent.
    ages: Option<Vec<AgeRecord, MAX_AGES>>,
    now: Instant,
}

impl<'w, 'b> StateWriter<'w, 'b> {
    #[inline]
    pub fn new(writer: &'w mut Writer<'b>, with_ages: bool, now: Instant) -> Self {
        let limit = writer.len() + writer.room();
        if with_ages {
            writer.set_limit(limit - AGES_HEADER);
        }
        Self { writer, limit, ages: with_ages.then(Vec::new), now }
    }

    /// The room that `entry` takes.
    pub fn size_of(&self, entry: &Entry) -> usize {
        let age = self.ages.as_ref().map_or(0, |_| entry.age(self.now).record().size());
        usize::from(entry.state().size()) + age
    }

    /// What to allow for each state's age before it has been looked at.
    #[inline]
    pub fn allowance(&self) -> u8 {
        if self.ages.is_some() { USUAL_AGE_SIZE } else { 0 }
    }

    /// Returns false if there is no room.
    #[inline]
    pub fn push(&mut self, entry: &Entry) -> bool {
        let Some(ages) = &mut self.ages else { return self.writer.push_state(entry.state()) };
        let age = entry.age(self.now).record();
        let room = self.writer.room();
        if room < usize::from(entry.state().size()) + age.size() || ages.push(age).is_err() {
            return false;
        }
        self.writer.set_limit(self.writer.len() + room - age.size());
        self.writer.push_state(entry.state())
    }

    /// Writes the ages, if there are any.
    #[inline]
    pub fn finish(self) {
        self.writer.set_limit(self.limit);
        if let Some(ages) = self.ages.filter(|ages| !ages.is_empty()) {
            let written = Extension::Ages(ages).write(self.writer);
            debug_assert!(written, "room was kept for the ages");
        }
    }
}
