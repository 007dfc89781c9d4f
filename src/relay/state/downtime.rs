//! The time that the saved entries spent on disk, which counts towards their ages.
//!
//! A machine without a clock learns the date only some time after it has booted. So the ages that
//! were restored are corrected whenever the date jumps, until a time server has vouched for it.

use std::time::Duration;

use super::stamp::{BootId, Stamp};
use crate::Instant;
use crate::node::Node;
use crate::os::clock;
use crate::wall::{Age, Cursor};
use crate::wire::NodeId;

/// The date is looked at no more often than the first, and while ages depend on it, no less often
/// than the second.
const CHECKS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(10));

/// The least change of the date that counts as a jump.
const JUMP: Duration = Duration::from_secs(2);

/// Follows the date on behalf of the saved wall.
pub struct Downtime {
    boot: Option<BootId>,
    /// The date at the latest check, and when that was.
    date: Duration,
    checked_at: Instant,
    unsettled: Option<Restored>,
    corrections: u64,
}

/// The entries that came from the disk, and have not changed since.
pub struct Restored {
    /// The clocks at the save.
    pub saved: Stamp,
    /// When they were restored. They alone have an earlier `changed_at`.
    pub at: Instant,
    /// The downtime that their ages include.
    pub credited: Duration,
    /// In order, those whose ages will be exact if the downtime turns out to be.
    pub exact: Vec<NodeId>,
}

impl Downtime {
    pub fn new(now: Instant) -> Self {
        let (boot, date) = (clock::boot_id(), clock::date());
        Self { boot, date, checked_at: now, unsettled: None, corrections: 0 }
    }

    pub fn stamp(&self) -> Stamp {
        Stamp::now(self.boot)
    }

    /// Keeps the ages of `restored` in step with the date from now on.
    pub fn follow(&mut self, restored: Restored) {
        self.unsettled = Some(restored);
    }

    /// How often the restored ages have been corrected.
    pub fn corrections(&self) -> u64 {
        self.corrections
    }

    /// Returns whether the date has jumped, so that the one in the wall's file may be wrong.
    pub fn poll(&mut self, now: Instant, node: &mut Node) -> bool {
        if now < self.checked_at + CHECKS.0 {
            return false;
        }
        let date = clock::date();
        let has_jumped = date.abs_diff(self.date + now.since(self.checked_at)) >= JUMP;
        (self.date, self.checked_at) = (date, now);
        if self.unsettled.is_some() {
            self.correct(now, &self.stamp(), node);
        }
        has_jumped
    }

    pub fn poll_at(&self) -> Instant {
        if self.unsettled.is_some() { self.checked_at + CHECKS.1 } else { Instant::MAX }
    }

    fn correct(&mut self, now: Instant, stamp: &Stamp, node: &mut Node) {
        let Some(restored) = &mut self.unsettled else { return };
        let since_save = stamp.since(&restored.saved);
        let downtime = since_save.duration().saturating_sub(now.since(restored.at));
        if since_save.is_exact() || downtime.abs_diff(restored.credited) >= JUMP {
            restored.credit(now, Age::new(downtime, since_save.is_exact()), node);
            self.corrections += 1;
        }
        self.unsettled.take_if(|restored| stamp.settles(&restored.saved));
    }
}

impl Restored {
    /// Puts `downtime` in each age, in place of what was credited before.
    fn credit(&mut self, now: Instant, downtime: Age, node: &mut Node) {
        let mut cursor = Cursor::START;
        while let Some(entry) = node.wall().next_change(&mut cursor)
            && entry.changed_at() < self.at
        {
            let (id, age) = (entry.id(), entry.age(now).duration());
            let is_exact = downtime.is_exact() && self.exact.binary_search(&id).is_ok();
            let age = (age + downtime.duration()).saturating_sub(self.credited);
            node.set_age(now, id, Age::new(age, is_exact));
        }
        self.credited = downtime.duration();
    }
}

#[cfg(test)]
mod tests {
    use super::super::stamp::YEAR;
    use super::*;
    use crate::relay::test_relay::TestRelay;
    use crate::wire::Seqno;

    #[test]
    fn restored_ages_follow_the_date_until_a_time_server_has_set_it() {
        let secs = Duration::from_secs;
        let mut node = TestRelay::new().node;
        let [exact, bound] = [1, 2].map(|byte| NodeId([byte; 8]));
        for id in [exact, bound] {
            node.restore(id, Seqno(1), b"old", Instant::ZERO - secs(72)).unwrap();
        }
        let saved = Stamp { date: 57 * YEAR, is_synchronised: true, ..Stamp::default() };
        let mut downtime = Downtime::new(Instant::ZERO);
        downtime.follow(Restored {
            saved,
            at: Instant::ZERO,
            credited: secs(0),
            exact: vec![exact],
        });

        let now = Instant::ZERO + secs(100);
        let mut ages_at = |date, is_synchronised| {
            downtime.correct(now, &Stamp { date, is_synchronised, ..saved }, &mut node);
            [exact, bound, node.id()].map(|id| {
                let age = node.wall().get(id).unwrap().age(now);
                (age.duration().as_secs_f64().round() as u64, age.is_exact())
            })
        };
        let bounds = |age| [(age, false), (age, false), (100, true)];
        assert_eq!(ages_at(secs(100), false), bounds(172));
        assert_eq!(ages_at(saved.date + secs(100), false), bounds(172));
        assert_eq!(ages_at(saved.date + secs(900_000), false), bounds(900_072));
        assert_eq!(ages_at(99 * YEAR, false), bounds(172));
        let settled = [(259_272, true), (259_272, false), (100, true)];
        assert_eq!(ages_at(saved.date + secs(259_200), true), settled);
        assert_eq!(ages_at(saved.date + YEAR, true), settled);
        assert_eq!((downtime.corrections(), downtime.poll_at()), (3, Instant::MAX));
    }
}
