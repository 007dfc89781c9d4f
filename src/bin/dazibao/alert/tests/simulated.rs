//! The watcher on real nodes, in the simulator.

use dazibao::Instant;
use dazibao::node::Agreement;
use dazibao::relay::control::Entry;
use dazibao::wire::Seqno;
use testkit::sim::Link;
use testkit::world::{Entries, World, secs};

use super::{Log, NOTHING};
use crate::alert::contact::Neighbour;
use crate::alert::watcher::Reading;

/// Members named m0, m1 and so on, which all join through m0.
struct Fleet {
    world: World,
    period: u64,
    /// When each member posts next.
    posts_at: Vec<Instant>,
    /// The watchers, each with the number of its host.
    logs: Vec<(usize, Log)>,
}

impl Fleet {
    fn new(seed: u64, count: usize, period: u64, loss: f64, watchers: &[usize]) -> Self {
        let mut world = World::new(seed, Link::perfect(20).lossy(loss));
        for host in 0..count {
            world.add_ours(128, &Entries::new());
            if host > 0 {
                world.connect(host, 0);
            }
        }
        let logs = watchers.iter().map(|&host| (host, Log::new(world.now()))).collect();
        Self { posts_at: vec![world.now(); count], world, period, logs }
    }

    /// Runs for `seconds`, and returns what each watcher has told.
    fn run(&mut self, seconds: u64) -> Vec<Vec<String>> {
        (0..seconds).for_each(|_| self.step());
        self.logs.iter_mut().map(|(_, log)| log.take()).collect()
    }

    fn step(&mut self) {
        const STEPS: u32 = 10;
        for _ in 0..STEPS {
            (0..self.posts_at.len()).for_each(|host| self.post_if_due(host));
            self.world.run_for(secs(1) / STEPS);
        }
        for (host, log) in &mut self.logs {
            log.observe(self.world.now(), Some(&read(&self.world, *host)));
        }
    }

    fn post_if_due(&mut self, host: usize) {
        let (now, period) = (self.world.now(), secs(self.period));
        if self.world.hosts()[host].up && self.posts_at[host] <= now {
            let figures = "load=0.42 mem=41% disk=52% temp=51C up=12d";
            let line = format!("host=m{host} {figures} every={}s", self.period);
            self.world.post(host, line.as_bytes());
            self.posts_at[host] = now + self.world.random.between(period * 3 / 4, period * 9 / 10);
        }
    }
}

/// What the control socket of `host` would say.
fn read(world: &World, host: usize) -> Reading {
    let (node, now) = (world.node(host), world.now());
    let settled = node.neighbours().filter(|it| it.live && it.agreement != Agreement::Syncing);
    let neighbours = settled.filter_map(|it| {
        let in_sync = it.agreement == Agreement::InSync;
        Some(Neighbour { heard: now.since(it.last_heard?), in_sync })
    });
    let wall = node.wall().iter().map(|entry| Entry {
        id: entry.id(),
        seqno: entry.seqno(),
        data: entry.data().into(),
        age: Some(entry.age(now)),
        own: entry.id() == node.id(),
    });
    Reading {
        uptime: now.since(Instant::ZERO),
        is_alone: node.alone_since().is_some(),
        neighbours: neighbours.collect(),
        wall: wall.collect(),
    }
}

#[test]
fn a_death_at_the_default_period_is_told_within_two_minutes() {
    for seed in 0..3 {
        let mut fleet = Fleet::new(seed, 12, 30, 0.05, &[0, 1]);
        assert_eq!(fleet.run(100 + 10 * seed), [NOTHING; 2]);
        fleet.world.host_mut(7).up = false;
        assert_eq!(fleet.run(60), [NOTHING; 2]);
        assert_eq!(fleet.run(60), [["m7 is down"]; 2], "seed {seed}");
        fleet.world.host_mut(7).up = true;
        assert_eq!(fleet.run(90), [["m7 is up"]; 2], "seed {seed}");
    }
}

#[test]
fn a_hub_or_a_member_that_is_cut_off_tells_of_no_death() {
    for (period, length) in [(2, 10), (2, 30), (2, 55), (5, 20), (5, 200), (30, 50), (30, 400)] {
        for watcher in [0, 3] {
            let mut fleet = Fleet::new(length, 6, period, 0.0, &[watcher]);
            fleet.run(40);
            fleet.world.host_mut(watcher).side = 1;
            let mut told = fleet.run(length).concat();
            fleet.world.host_mut(watcher).side = 0;
            told.extend(fleet.run(120).concat());
            let spell = ["alone", "up"].map(|state| format!("m{watcher} is {state}"));
            let expected = if length < 70 { &[][..] } else { &spell };
            assert_eq!(told, expected, "m{watcher} for {length} s, at a period of {period} s");
        }
    }
}

#[test]
fn a_node_that_hears_but_is_not_heard_tells_of_no_death() {
    for period in [2, 30] {
        let mut fleet = Fleet::new(1, 6, period, 0.0, &[0]);
        fleet.run(40);
        (1..6).for_each(|host| fleet.world.set_link(0, host, Some(Link::CUT)));
        assert_eq!(fleet.run(600), [["m0 is alone"]], "at a period of {period} s");
    }
}

#[test]
fn a_script_that_dies_beside_a_live_node_is_down_on_a_wall_of_two() {
    for period in [1, 30] {
        let mut fleet = Fleet::new(1, 2, period, 0.0, &[0]);
        fleet.run(40);
        fleet.posts_at[1] = Instant::MAX;
        assert_eq!(fleet.run(3 * period + 35), [["m1 is down"]], "at a period of {period} s");
    }
}

#[test]
fn a_laptop_that_returns_with_seqnos_half_a_circle_ahead_raises_nothing() {
    let mut fleet = Fleet::new(1, 8, 30, 0.05, &[0, 1]);
    fleet.run(100);
    let mut stale = fleet.world.entries(0);
    stale.values_mut().for_each(|(seqno, _)| *seqno = Seqno(seqno.0 + 32_000));
    let laptop = fleet.world.add_ours(128, &stale);
    fleet.world.connect(laptop, 0);
    assert_eq!(fleet.run(300), [NOTHING; 2]);
    let seqno = fleet.world.node(5).own().seqno();
    assert!(seqno.0 > 32_000, "the stale version has not spread: {seqno}");
}

#[test]
#[ignore = "takes minutes"]
fn an_hour_of_100_members_at_5_percent_loss_raises_no_alert() {
    let mut fleet = Fleet::new(1, 100, 30, 0.05, &[0, 1, 50, 99]);
    assert_eq!(fleet.run(3600), [NOTHING; 4]);
    assert_eq!(fleet.world.len(99), 100);
}
