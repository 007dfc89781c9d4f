//! Each promise of the watcher, with the readings that would tempt it to break it.

use std::ops::Range;

use dazibao::Instant;
use dazibao::relay::control::Entry;
use dazibao::wall::Age;
use dazibao::wire::{NodeId, Seqno};
use testkit::world::secs;

use super::NOTHING;
use super::fleet::Log;
use crate::alert::watcher::Reading;
use crate::contact::Neighbour;

/// The version of a member's entry that the watcher's node holds.
#[derive(Clone)]
struct Version {
    seqno: Seqno,
    text: String,
    posted_at: Instant,
    is_exact: bool,
}

/// A node that has run for a day, with the members m0, m1 and so on. It is m0 itself.
struct Stage {
    now: Instant,
    started_at: Instant,
    period: u64,
    wall: Vec<Version>,
    /// When a neighbour last spoke, and whether it was in sync.
    neighbour: Option<(Instant, bool)>,
    log: Log,
}

impl Stage {
    fn new(count: usize, period: u64) -> Self {
        let now = Instant::ZERO + secs(86_400);
        let blank = Version { seqno: Seqno(0), text: "".into(), posted_at: now, is_exact: true };
        let mut stage = Self {
            now,
            started_at: Instant::ZERO,
            period,
            wall: vec![blank; count],
            neighbour: Some((now, true)),
            log: Log::new(now),
        };
        (0..count).for_each(|member| stage.post(member));
        stage.tick();
        stage
    }

    fn post(&mut self, member: usize) {
        let version = &mut self.wall[member];
        version.text = format!("host=m{member} every={}s", self.period);
        version.seqno = version.seqno.next();
        version.posted_at = self.now;
    }

    /// Replaces a member's entry with a version from 11 days ago, whose seqno looks newer.
    fn go_stale(&mut self, member: usize) {
        self.post(member);
        self.wall[member].seqno.0 = self.wall[member].seqno.0.wrapping_add(30_000);
        self.wall[member].posted_at = self.now - secs(11 * 86_400);
    }

    fn erase(&mut self, member: usize) {
        self.post(member);
        self.wall[member].text.clear();
    }

    /// The watcher reads the node, and a second passes.
    fn tick(&mut self) {
        let entries = self.wall.iter().zip(0..).map(|(version, number)| {
            let age = if version.is_exact { Age::Exactly } else { Age::AtLeast };
            Entry {
                id: NodeId([number; 8]),
                seqno: version.seqno,
                data: version.text.clone().into(),
                age: Some(age(self.now.since(version.posted_at))),
                own: number == 0,
            }
        });
        let neighbour =
            self.neighbour.map(|(at, in_sync)| Neighbour { heard: self.now.since(at), in_sync });
        let neighbours = Vec::from_iter(neighbour.filter(|it| it.heard < secs(70)));
        let (uptime, is_alone) = (self.now.since(self.started_at), neighbours.is_empty());
        let reading = Reading { uptime, is_alone, neighbours, wall: entries.collect() };
        self.log.observe(self.now, Some(&reading));
        self.now += secs(1);
    }

    /// For `seconds`, the members in `alive` post on time. Their posts bring a neighbour's word.
    fn run(&mut self, seconds: u64, alive: Range<usize>) -> Vec<String> {
        for _ in 0..seconds {
            for member in alive.clone() {
                if self.now.since(self.wall[member].posted_at) >= secs(self.period) {
                    self.post(member);
                    self.hear_if(member > 0);
                }
            }
            let is_keep_alive_due =
                self.neighbour.is_some_and(|(at, _)| self.now.since(at) >= secs(23));
            self.hear_if(alive.end > 1 && is_keep_alive_due);
            self.tick();
        }
        self.log.take()
    }

    fn hear_if(&mut self, condition: bool) {
        if let Some((heard_at, _)) = self.neighbour.as_mut().filter(|_| condition) {
            *heard_at = self.now;
        }
    }

    /// For `seconds`, the node does not answer.
    fn stop_node(&mut self, seconds: u64) -> Vec<String> {
        for _ in 0..seconds {
            self.log.observe(self.now, None);
            self.now += secs(1);
        }
        self.started_at = self.now;
        self.log.take()
    }
}

/// Only the node's own member posts, and nothing is heard.
const CUT_OFF: Range<usize> = 0..1;

#[test]
fn a_death_is_told_once_after_a_few_seconds_and_so_is_the_return() {
    let mut stage = Stage::new(4, 2);
    assert_eq!(stage.run(10, 0..3), NOTHING, "it is down at 6 s, but not believed yet");
    assert_eq!(stage.run(5, 0..3), ["m3 is down"]);
    assert_eq!(stage.run(600, 0..3), NOTHING);
    assert_eq!(stage.run(1, 0..4), ["m3 is up"]);
    assert_eq!(stage.run(600, 0..4), NOTHING);
}

#[test]
fn a_post_that_is_a_few_seconds_late_raises_nothing() {
    let mut stage = Stage::new(3, 2);
    assert_eq!(stage.run(9, 0..2), NOTHING);
    assert_eq!(stage.run(100, 0..3), NOTHING);
}

#[test]
fn at_its_start_it_tells_only_of_those_that_are_down() {
    let mut stage = Stage::new(5, 2);
    stage.run(100, 0..3);
    stage.log = Log::new(stage.now);
    assert_eq!(stage.run(10, 0..3), ["m3 is down", "m4 is down"]);
    assert_eq!(stage.run(100, 0..3), NOTHING);
}

#[test]
fn a_cut_of_any_length_is_no_death_whatever_the_period() {
    for period in [1, 2, 8, 30, 300] {
        for length in [3, 10, 24, 40, 69, 100, 2000] {
            let mut stage = Stage::new(4, period);
            let mut told = stage.run(length, CUT_OFF);
            // The others' next posts come only after a neighbour has been heard again.
            told.extend(stage.run(period.min(30), 0..2));
            told.extend(stage.run(1000, 0..4));
            let expected: &[&str] = if length < 70 { &[] } else { &["m0 is alone", "m0 is up"] };
            assert_eq!(told, expected, "a cut of {length} s, at a period of {period} s");
        }
    }
}

#[test]
fn a_death_during_a_cut_is_told_once_the_others_have_had_time_to_rejoin() {
    let mut stage = Stage::new(4, 2);
    assert_eq!(stage.run(300, CUT_OFF), ["m0 is alone"]);
    assert_eq!(stage.run(130, 0..2), ["m0 is up"]);
    assert_eq!(stage.run(15, 0..3), ["m3 is down"]);
}

#[test]
fn one_packet_that_gets_through_a_cut_proves_nothing() {
    let mut stage = Stage::new(4, 2);
    stage.neighbour = None;
    assert_eq!(stage.run(20, CUT_OFF), NOTHING);
    assert_eq!(stage.run(1, 0..2), NOTHING);
    assert_eq!(stage.run(20, CUT_OFF), NOTHING);
    assert_eq!(stage.run(3, 0..2), NOTHING);
    assert_eq!(stage.run(100, 0..4), NOTHING);
}

#[test]
fn a_moment_of_contact_between_two_long_cuts_proves_nothing() {
    let mut stage = Stage::new(4, 2);
    for _ in 0..3 {
        assert_eq!(stage.run(300, CUT_OFF), ["m0 is alone"]);
        assert_eq!(stage.run(20, 0..2), ["m0 is up"]);
    }
    assert_eq!(stage.run(300, 0..4), NOTHING);
}

#[test]
fn a_watch_that_begins_during_a_cut_waits_for_the_others_too() {
    let mut stage = Stage::new(4, 2);
    stage.run(300, CUT_OFF);
    stage.log = Log::new(stage.now);
    assert_eq!(stage.run(5, CUT_OFF), NOTHING);
    assert_eq!(stage.run(45, 0..2), NOTHING);
    assert_eq!(stage.run(100, 0..4), NOTHING);
}

#[test]
fn on_a_wall_of_two_the_others_death_is_told_as_being_alone() {
    let mut stage = Stage::new(2, 30);
    assert_eq!(stage.run(1000, CUT_OFF), ["m0 is alone"]);
    assert_eq!(stage.run(1000, 0..2), ["m0 is up"]);
}

#[test]
fn a_member_that_stops_reporting_is_down_although_its_node_is_the_only_neighbour() {
    for in_sync in [true, false] {
        let mut stage = Stage::new(2, 30);
        for second in 0..200 {
            stage.neighbour = stage.neighbour.map(|(at, _)| (at, in_sync));
            stage.hear_if(second % 23 == 0);
            stage.post(0);
            stage.tick();
        }
        assert_eq!(stage.log.take(), ["m1 is down"], "in sync: {in_sync}");
    }
}

#[test]
fn one_word_from_a_neighbour_in_sync_is_enough_to_believe_a_death() {
    let mut stage = Stage::new(2, 30);
    for second in 0..100 {
        stage.hear_if(second % 23 == 0);
        stage.post(0);
        stage.tick();
    }
    assert_eq!(stage.log.take(), ["m1 is down"]);
}

#[test]
fn a_member_that_has_reported_since_the_node_started_gets_no_time_to_rejoin() {
    let mut stage = Stage::new(4, 2);
    stage.started_at = stage.now;
    stage.log = Log::new(stage.now);
    assert_eq!(stage.run(3, 0..3), NOTHING);
    assert_eq!(stage.run(15, 0..2), ["m2 is down"]);
    assert_eq!(stage.run(125, 0..2), ["m3 is down"]);
}

#[test]
fn a_node_with_no_other_member_is_not_alone() {
    assert_eq!(Stage::new(1, 30).run(1000, CUT_OFF), NOTHING);
}

#[test]
fn a_restart_from_an_old_checkpoint_raises_nothing_and_repeats_nothing() {
    let mut stage = Stage::new(4, 2);
    let checkpoint = stage.wall.clone();
    stage.run(300, 0..4);
    assert_eq!(stage.run(100, 0..3), ["m3 is down"]);
    assert_eq!(stage.stop_node(5), NOTHING);
    stage.wall = checkpoint;
    assert_eq!(stage.run(30, 0..2), NOTHING);
    assert_eq!(stage.run(300, 0..3), NOTHING);
}

#[test]
fn a_restart_that_loses_the_wall_or_the_time_brings_nobody_back() {
    let mut stage = Stage::new(4, 30);
    assert_eq!(stage.run(200, 0..3), ["m3 is down"]);
    stage.stop_node(5);
    let dead = stage.wall.pop().unwrap();
    assert_eq!(stage.run(10, 0..3), NOTHING);
    stage.wall.push(Version { posted_at: stage.now, is_exact: false, ..dead });
    assert_eq!(stage.run(300, 0..3), NOTHING);
}

#[test]
fn a_node_that_stays_stopped_is_alone() {
    let mut stage = Stage::new(4, 30);
    assert_eq!(stage.stop_node(1000), ["m0 is alone"]);
    assert_eq!(stage.run(1000, 0..4), ["m0 is up"]);
}

#[test]
fn a_machine_that_has_slept_raises_nothing_while_it_wakes() {
    for slept in [10, 60, 100_000] {
        let mut stage = Stage::new(4, 30);
        stage.now += secs(slept);
        // Its own script still has most of its sleep(1) to do, and the Wi-Fi is not up yet.
        assert_eq!(stage.run(8, 0..0), NOTHING);
        assert_eq!(stage.run(20, 1..2), NOTHING);
        assert_eq!(stage.run(1000, 0..4), NOTHING, "after {slept} s");
    }
}

#[test]
fn the_nodes_own_member_is_down_when_its_script_stops() {
    let mut stage = Stage::new(3, 30);
    assert_eq!(stage.run(100, 1..3), ["m0 is down"]);
    assert_eq!(stage.run(1, 0..3), ["m0 is up"]);
}

#[test]
fn a_node_that_only_visits_its_hub_tells_of_the_dead_and_of_no_other() {
    for period in [2, 30] {
        let mut stage = Stage::new(4, period);
        stage.neighbour = None;
        let mut told = Vec::new();
        for visit in 0..40 {
            told.extend(stage.run(42, CUT_OFF));
            told.extend(stage.run(2, 0..2));
            told.extend(stage.run(1, 0..if visit < 30 { 4 } else { 3 }));
            assert!(visit >= 30 || told.is_empty(), "{told:?} at a period of {period} s");
        }
        assert_eq!(told, ["m3 is down"]);
    }
}

#[test]
fn stale_versions_raise_nothing_until_their_authors_overtake_them() {
    let mut stage = Stage::new(4, 2);
    (0..4).for_each(|member| stage.go_stale(member));
    assert_eq!(stage.run(2, 0..0), NOTHING);
    assert_eq!(stage.run(45, 0..2), NOTHING);
    assert_eq!(stage.run(100, 0..4), NOTHING);
}

#[test]
fn a_stale_version_neither_revives_the_dead_nor_kills_them_again() {
    let mut stage = Stage::new(4, 2);
    assert_eq!(stage.run(100, 0..3), ["m3 is down"]);
    stage.go_stale(3);
    assert_eq!(stage.run(100, 0..3), NOTHING);
    // Through an earlier release it comes with no age.
    stage.wall[3].is_exact = false;
    for _ in 0..2 {
        stage.post(3);
        assert_eq!(stage.run(100, 0..3), NOTHING);
    }
}

#[test]
fn a_member_that_is_erased_while_down_raises_nothing_until_it_reports_again() {
    let mut stage = Stage::new(4, 2);
    assert_eq!(stage.run(100, 0..3), ["m3 is down"]);
    stage.erase(3);
    assert_eq!(stage.run(100, 0..3), NOTHING);
    assert_eq!(stage.run(5, 0..4), ["m3 is up"]);
}

#[test]
fn a_member_that_is_retired_in_time_is_never_told_of_even_if_its_old_text_returns() {
    let mut stage = Stage::new(4, 2);
    assert_eq!(stage.run(8, 0..3), NOTHING);
    stage.erase(3);
    assert_eq!(stage.run(100, 0..3), NOTHING);
    stage.go_stale(3);
    assert_eq!(stage.run(300, 0..3), NOTHING);
}

#[test]
fn neither_an_erasure_made_here_nor_a_restored_wall_ends_a_spell_alone() {
    let mut stage = Stage::new(4, 2);
    let checkpoint = stage.wall.clone();
    stage.run(10, 0..4);
    assert_eq!(stage.run(100, CUT_OFF), ["m0 is alone"]);
    stage.erase(3);
    assert_eq!(stage.run(100, CUT_OFF), NOTHING);
    stage.wall = checkpoint;
    assert_eq!(stage.run(100, CUT_OFF), NOTHING);
}

#[test]
fn an_unknown_member_is_told_of_when_it_stops_and_when_it_has_posted_twice_more() {
    let mut stage = Stage::new(4, 30);
    stage.wall[3].is_exact = false;
    for _ in 0..2 {
        assert_eq!(stage.run(300, 0..4), NOTHING);
        assert_eq!(stage.run(300, 0..3), ["m3 is down"]);
        assert_eq!(stage.run(30, 0..4), NOTHING);
        assert_eq!(stage.run(1, 0..4), ["m3 is up"]);
    }
}
