//! Watchers on real nodes in the simulator, for the tests here and for `benches/alerts.rs`.

use dazibao::Instant;
use dazibao::node::Agreement;
use dazibao::relay::control::Entry;
use testkit::sim::Link;
use testkit::world::{Entries, World, secs};

use crate::alert::watcher::{Reading, Watcher};
use crate::contact::Neighbour;

/// A watcher, and what it has told.
pub struct Log {
    watcher: Watcher,
    told: Vec<String>,
}

impl Log {
    pub fn new(now: Instant) -> Self {
        Self { watcher: Watcher::new(now), told: Vec::new() }
    }

    pub fn observe(&mut self, now: Instant, reading: Option<&Reading>) {
        let notices = self.watcher.observe(now, reading);
        self.told.extend(notices.iter().map(ToString::to_string));
    }

    /// What has been told since the last call.
    pub fn take(&mut self) -> Vec<String> {
        std::mem::take(&mut self.told)
    }
}

/// Members named m0, m1 and so on, which all join through m0.
pub struct Fleet {
    pub world: World,
    period: u64,
    /// When each member posts next.
    pub posts_at: Vec<Instant>,
    /// The watchers, each with the number of its host.
    logs: Vec<(usize, Log)>,
}

impl Fleet {
    pub fn new(seed: u64, count: usize, period: u64, loss: f64, watchers: &[usize]) -> Self {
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
    pub fn run(&mut self, seconds: u64) -> Vec<Vec<String>> {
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
            self.posts_at[host] =
                now + self.world.random.between(period * 85 / 100, period * 95 / 100);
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
