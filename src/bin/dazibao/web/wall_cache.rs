//! A copy of the node's wall in order of change, so that all that a viewer costs is a cursor.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use dazibao::Instant;
use dazibao::members::Member;
use dazibao::os::clock::Clock;
use dazibao::relay::control::{Entry, EntryJson};
use dazibao::wall::Age;
use dazibao::wire::NodeId;

/// Removals that are remembered. Beyond that they are forgotten, and every viewer starts again.
const MAX_REMOVALS: usize = 4096;

/// One version of an entry, or its removal.
pub struct Change {
    /// Higher than that of every earlier change. A cursor is the number of the last one seen.
    pub number: u64,
    pub id: NodeId,
    entry: Option<Entry>,
    /// Started when the change was received.
    clock: Clock,
    superseded: Cell<bool>,
}

impl Change {
    /// The entry, with the age that it has now. `None` if it was removed.
    pub fn entry(&self) -> Option<EntryJson<'_>> {
        let entry = self.entry.as_ref()?;
        let elapsed = self.clock.now().since(Instant::ZERO);
        Some(EntryJson { age: entry.age_after(elapsed), ..entry.json() })
    }

    /// The member whose report this is, and its age now.
    pub fn member(&self) -> Option<(Member<'_>, Age)> {
        let entry = self.entry()?;
        Member::parse(entry.data).zip(entry.age)
    }
}

pub struct WallCache {
    /// Oldest first. At most half of them have been superseded.
    changes: Vec<Rc<Change>>,
    /// Each id's latest change, by id.
    latest: Vec<Rc<Change>>,
    /// How many of those are removals.
    removals: usize,
    /// The cursor before the first change, and the one after the last.
    start: u64,
    end: u64,
}

impl WallCache {
    /// With a random `start`, cursors that an earlier process gave out are not taken for ours.
    pub fn new(start: u64) -> Self {
        Self { changes: Vec::new(), latest: Vec::new(), removals: 0, start, end: start }
    }

    /// Forgets every entry and every cursor: a restarted node may have quite another wall.
    pub fn clear(&mut self) {
        *self = Self::new(self.end + 1);
    }

    pub fn put(&mut self, entry: Entry) {
        self.record(entry.id, Some(entry), Clock::start());
    }

    pub fn remove(&mut self, id: NodeId) {
        self.record(id, None, Clock::start());
        if self.removals > MAX_REMOVALS {
            let old = std::mem::replace(self, Self::new(self.end + 1));
            for change in old.after(old.start).filter(|change| change.entry.is_some()) {
                self.record(change.id, change.entry.clone(), change.clock);
            }
        }
    }

    fn record(&mut self, id: NodeId, entry: Option<Entry>, clock: Clock) {
        self.end += 1;
        self.removals += usize::from(entry.is_none());
        let superseded = Cell::new(false);
        let change = Rc::new(Change { number: self.end, id, entry, clock, superseded });
        self.changes.push(change.clone());
        match self.latest.binary_search_by_key(&id, |change| change.id) {
            Ok(index) => {
                let old = std::mem::replace(&mut self.latest[index], change);
                old.superseded.set(true);
                self.removals -= usize::from(old.entry.is_none());
            }
            Err(index) => self.latest.insert(index, change),
        }
        if self.changes.len() > 2 * self.latest.len() {
            self.changes.retain(|change| !change.superseded.get());
        }
    }

    /// Each id's latest change, by id.
    pub fn latest(&self) -> &[Rc<Change>] {
        &self.latest
    }

    /// The age of the newest post of another node, which arrived no longer ago than that. A blank may
    /// have been made here, by erasing.
    pub fn age_of_news(&self) -> Option<Duration> {
        let entries = self.latest.iter().filter_map(|change| change.entry());
        let foreign = entries.filter(|entry| !entry.own && !entry.data.is_empty());
        foreign.filter_map(|entry| entry.age).map(Age::duration).min()
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    /// The latest version of each entry that has changed since `cursor`, oldest first.
    pub fn after(&self, cursor: u64) -> impl Iterator<Item = &Rc<Change>> {
        let seen = self.changes.partition_point(|change| change.number <= cursor);
        self.changes[seen..].iter().filter(|change| !change.superseded.get())
    }
}

#[cfg(test)]
mod tests {
    use dazibao::wire::Seqno;

    use super::*;

    fn entry(id: u8, seqno: u16) -> Entry {
        Entry { id: NodeId([id; 8]), seqno: Seqno(seqno), data: vec![], age: None, own: false }
    }

    fn after(cache: &WallCache, cursor: u64) -> Vec<Entry> {
        cache.after(cursor).filter_map(|change| change.entry.clone()).collect()
    }

    #[test]
    fn a_slow_viewer_skips_versions_and_misses_no_entry() {
        let mut cache = WallCache::new(7);
        cache.put(entry(1, 0));
        let cursor = cache.end();
        cache.put(entry(2, 0));
        for seqno in 0..1000 {
            cache.put(entry(3, seqno));
            assert!(cache.changes.len() <= 6);
        }
        assert_eq!(after(&cache, cursor), [entry(2, 0), entry(3, 999)]);
        assert_eq!(after(&cache, cache.start()).len(), 3);
        assert_eq!(after(&cache, cache.end()), []);
    }

    #[test]
    fn removals_reach_viewers_and_do_not_pile_up() {
        let mut cache = WallCache::new(0);
        (1..=2).for_each(|id| cache.put(entry(id, 0)));
        let cursor = cache.end();
        for n in 1..=MAX_REMOVALS as u64 {
            cache.remove(NodeId(n.to_be_bytes()));
        }
        assert_eq!(cache.after(cursor).count(), MAX_REMOVALS);
        cache.remove(entry(1, 0).id);
        assert!(cursor < cache.start() && cache.latest().len() == 1);
        assert_eq!(after(&cache, cache.start()), [entry(2, 0)]);
    }

    #[test]
    fn clearing_puts_every_cursor_out_of_range() {
        let mut cache = WallCache::new(0);
        cache.put(entry(1, 0));
        let cursor = cache.end();
        cache.clear();
        assert!(cursor < cache.start());
        assert_eq!(after(&cache, cache.start()), []);
    }
}
