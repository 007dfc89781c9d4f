//! The `wall` file: when it was saved, then the entries, oldest change first.

use std::fs::File;
use std::time::Duration;

use super::downtime::{Downtime, Restored};
use super::folder::{Folder, Loaded};
use super::format::{Kind, Records};
use super::stamp::{Stamp, YEAR};
use crate::Instant;
use crate::os::error::Result;
use crate::wall::{Age, Cursor, Wall};
use crate::wire::{NodeId, Seqno};

pub static FILE: Kind = Kind { name: c"wall", version: 2 };

/// The bit of a saved age that says that it is exact. The others are seconds.
const EXACT: u32 = 1 << 31;

/// A greater age comes from a date of 1970, which releases that wrote format 1 believed.
const OLDEST: Duration = YEAR.saturating_mul(30);

/// One entry of the file.
pub struct SavedEntry<'a> {
    pub id: NodeId,
    pub seqno: Seqno,
    pub data: &'a [u8],
    pub age: Age,
}

/// Gives `found` each entry that is intact, with the age that it has `now` and a time of change
/// that keeps the order of the file. `downtime` is left to correct those ages.
pub fn load(
    folder: &Folder,
    now: Instant,
    downtime: &mut Downtime,
    mut found: impl FnMut(SavedEntry, Instant),
) -> Result<Loaded> {
    let (stamp, mut saved) = (downtime.stamp(), Stamp::default());
    let (mut exact, mut changed_at) = (Vec::new(), Instant::MIN);
    let loaded = folder.load(&FILE, &mut |record| {
        if !saved.read(record)
            && let Some(entry) = parse(record)
        {
            if entry.age.is_exact() && saved.is_synchronised && !stamp.settles(&saved) {
                exact.push(entry.id);
            }
            let stopped = stamp.since(&saved);
            let age = entry.age.duration() + stopped.duration();
            // A millisecond holds a nanosecond for every entry, so all stay before `now`.
            changed_at =
                (now - age.max(Duration::from_millis(1))).max(changed_at + Duration::from_nanos(1));
            let age = Age::new(age, entry.age.is_exact() && stopped.is_exact());
            found(SavedEntry { age, ..entry }, changed_at);
        }
    })?;
    if loaded != Loaded::Absent && !stamp.settles(&saved) {
        exact.sort_unstable();
        let credited = stamp.since(&saved).duration();
        downtime.follow(Restored { saved, at: now, credited, exact });
    }
    Ok(loaded)
}

fn parse(record: &[u8]) -> Option<SavedEntry<'_>> {
    let (id, rest) = record.split_first_chunk()?;
    let (seqno, rest) = rest.split_first_chunk()?;
    let (age, data) = rest.split_first_chunk()?;
    let age = decode_age(u32::from_be_bytes(*age));
    Some(SavedEntry { id: NodeId(*id), seqno: Seqno(u16::from_be_bytes(*seqno)), data, age })
}

fn decode_age(field: u32) -> Age {
    match Duration::from_secs((field & !EXACT).into()) {
        age if age > OLDEST => Age::AtLeast(Duration::ZERO),
        age => Age::new(age, field & EXACT != 0),
    }
}

/// An exact age is rounded to the nearest second, so that restarts do not wear it down.
fn encode_age(age: Age) -> u32 {
    match age {
        Age::Exactly(age) => {
            (age + Duration::from_millis(500)).min(OLDEST).as_secs() as u32 | EXACT
        }
        Age::AtLeast(age) => age.min(OLDEST).as_secs() as u32,
    }
}

/// One state of a wall.
#[derive(Clone, Copy)]
pub struct Version {
    end: Cursor,
    removals: u64,
}

impl Version {
    pub fn of(wall: &Wall) -> Self {
        Self { end: wall.end(), removals: wall.removals() }
    }

    /// Whether `wall` is still in this state, apart from the entry of `ignored`.
    pub fn is_current(mut self, wall: &Wall, ignored: Option<NodeId>) -> bool {
        let mut changes = std::iter::from_fn(|| wall.next_change(&mut self.end));
        changes.all(|entry| Some(entry.id()) == ignored) && self.removals == wall.removals()
    }
}

/// A save of the wall, which goes a buffer at a time while the wall goes on changing.
pub struct Saving {
    cursor: Cursor,
    began_at: Instant,
    stamp: Stamp,
    /// An entry that changes meanwhile is written again. This many more end the save even so.
    budget: usize,
    /// The file so far.
    pub draft: Option<File>,
    /// The wall's count of removals at the start. An entry that leaves later may be in the file.
    removals: u64,
    /// The state of the wall that the file will hold, if it catches up with the changes.
    pub complete_to: Option<Version>,
}

impl Saving {
    pub fn new(now: Instant, stamp: Stamp, wall: &Wall) -> Self {
        let budget = 2 * wall.len().max(wall.capacity());
        let removals = wall.removals();
        Self {
            cursor: Cursor::START,
            began_at: now,
            stamp,
            budget,
            removals,
            draft: None,
            complete_to: None,
        }
    }

    /// Whether the latest piece was the last.
    pub fn is_written(&self) -> bool {
        self.budget == 0 || self.complete_to.is_some()
    }

    /// Writes the next piece of the file.
    pub fn fill(&mut self, wall: &Wall, records: &mut Records) {
        records.clear();
        if self.draft.is_none() {
            records.begin(&FILE);
            self.stamp.write(records);
        }
        while self.budget > 0 {
            if !records.has_room() {
                return;
            }
            let Some(entry) = wall.next_change(&mut self.cursor) else {
                self.complete_to = Some(Version { removals: self.removals, ..Version::of(wall) });
                break;
            };
            let seqno = entry.seqno().0.to_be_bytes();
            let age = encode_age(entry.age(self.began_at)).to_be_bytes();
            records.push(&[&entry.id().0, &seqno, &age, entry.data()]);
            self.budget -= 1;
        }
        records.end();
    }
}
