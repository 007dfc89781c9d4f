//! When the command is run for each notice, and run again after a failure.
//!
//! The notices of one member keep their order, and no member waits for another's.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use dazibao::Instant;
use dazibao::wire::NodeId;

use super::watcher::Notice;

/// How many commands run at once. Half of the places are kept for first attempts.
pub const MAX_RUNNING: usize = 32;

/// How often the command is tried for one notice. The attempts span about an hour.
pub const MAX_ATTEMPTS: u32 = 20;

/// The gaps between attempts double from the first of these to the second.
const GAPS: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(300));

/// Beyond this many waiting notices, the oldest is dropped.
const MAX_WAITING: usize = 4096;

/// A notice on its way to being told.
#[derive(Debug)]
pub struct Job {
    pub notice: Notice,
    failures: u32,
    due_at: Instant,
}

#[derive(Debug, Default)]
pub struct Queue {
    /// Those of one id are in the order of their events.
    waiting: VecDeque<Job>,
    running: HashSet<NodeId>,
}

impl Queue {
    /// Returns the notice that had to make room, if any.
    pub fn push(&mut self, notice: Notice) -> Option<Notice> {
        self.waiting.push_back(Job { notice, failures: 0, due_at: Instant::MIN });
        let is_over = self.waiting.len() > MAX_WAITING;
        is_over.then(|| self.waiting.pop_front()).flatten().map(|job| job.notice)
    }

    /// A job to start now, which must come back through [`Self::succeeded`] or [`Self::failed`].
    pub fn next(&mut self, now: Instant) -> Option<Job> {
        let mut counts = HashMap::<NodeId, usize>::new();
        self.waiting.iter().for_each(|job| *counts.entry(job.notice.id).or_default() += 1);
        let index = self.waiting.iter().position(|job| {
            // Only the first of each id finds its count.
            let Some(count) = counts.remove(&job.notice.id) else { return false };
            // A retry does not keep later news waiting: it has its last attempt at once.
            let is_urgent = job.failures == 0 || count > 1;
            let places = if is_urgent { MAX_RUNNING } else { MAX_RUNNING / 2 };
            let can_run = self.running.len() < places && !self.running.contains(&job.notice.id);
            can_run && (is_urgent || job.due_at <= now)
        })?;
        let job = self.waiting.remove(index)?;
        self.running.insert(job.notice.id);
        Some(job)
    }

    pub fn succeeded(&mut self, job: Job) {
        self.running.remove(&job.notice.id);
    }

    /// Returns how soon it is tried again, or `None` if it is given up.
    pub fn failed(&mut self, now: Instant, mut job: Job) -> Option<Duration> {
        self.running.remove(&job.notice.id);
        let gap = GAPS.1.min(GAPS.0 * (1 << job.failures));
        job.failures += 1;
        let is_outdated = self.waiting.iter().any(|later| later.notice.id == job.notice.id);
        if is_outdated && job.failures > 1 || job.failures == MAX_ATTEMPTS {
            return None;
        }
        job.due_at = now + gap;
        self.waiting.push_front(job);
        Some(if is_outdated { Duration::ZERO } else { gap })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Instant = Instant::ZERO;

    fn notice(id: usize, state: &'static str) -> Notice {
        Notice {
            id: NodeId((id as u64).to_be_bytes()),
            name: id.to_string(),
            state,
            text: "".into(),
        }
    }

    fn started(queue: &mut Queue, now: Instant) -> Vec<Job> {
        std::iter::from_fn(|| queue.next(now)).collect()
    }

    fn told(jobs: &[Job]) -> Vec<String> {
        jobs.iter().map(|job| job.notice.to_string()).collect()
    }

    #[test]
    fn a_command_that_always_fails_is_tried_at_growing_gaps_for_an_hour() {
        let (mut queue, mut attempts) = (Queue::default(), Vec::new());
        queue.push(notice(1, "down"));
        for second in 0..10_000 {
            let now = START + Duration::from_secs(second);
            if let Some(job) = queue.next(now) {
                attempts.push(second);
                queue.failed(now, job);
            }
        }
        assert_eq!(attempts[..5], [0, 2, 6, 14, 30]);
        assert_eq!((attempts.len(), attempts.last()), (MAX_ATTEMPTS as usize, Some(&3810)));
    }

    #[test]
    fn one_members_notices_keep_their_order_and_hold_up_no_other() {
        let mut queue = Queue::default();
        for (id, state) in [(1, "down"), (1, "up"), (2, "down")] {
            queue.push(notice(id, state));
        }
        let jobs = started(&mut queue, START);
        assert_eq!(told(&jobs), ["1 is down", "2 is down"]);
        jobs.into_iter().for_each(|job| queue.succeeded(job));
        assert_eq!(told(&started(&mut queue, START)), ["1 is up"]);
    }

    #[test]
    fn later_news_gives_a_failing_notice_one_last_attempt() {
        let mut queue = Queue::default();
        queue.push(notice(1, "alone"));
        let job = queue.next(START).unwrap();
        assert_eq!(queue.failed(START, job), Some(GAPS.0));
        assert!(queue.next(START).is_none());

        queue.push(notice(1, "up"));
        let job = queue.next(START).unwrap();
        assert_eq!(job.notice.state, "alone");
        assert_eq!(queue.failed(START, job), None);
        assert_eq!(told(&started(&mut queue, START)), ["1 is up"]);
    }

    #[test]
    fn retries_that_hang_leave_places_for_new_notices() {
        let mut queue = Queue::default();
        (0..MAX_RUNNING).for_each(|id| _ = queue.push(notice(id, "down")));
        for job in started(&mut queue, START) {
            queue.failed(START, job);
        }
        let later = START + GAPS.0;
        assert_eq!(started(&mut queue, later).len(), MAX_RUNNING / 2);
        queue.push(notice(99, "down"));
        assert_eq!(told(&started(&mut queue, later)), ["99 is down"]);
    }

    #[test]
    fn the_waiting_and_the_running_are_bounded() {
        let mut queue = Queue::default();
        let dropped = (0..=MAX_WAITING).filter_map(|id| queue.push(notice(id, "down")));
        assert_eq!(Vec::from_iter(dropped), [notice(0, "down")]);
        assert_eq!(started(&mut queue, START).len(), MAX_RUNNING);
    }
}
