//! What the scenarios are built from: a network, nodes that start with a wall, and steady posts.

use std::time::{Duration, Instant};
use std::{fs, thread};

use dazibao::wire::{NodeId, Seqno, Summary, Tlv};
use testkit::bench::{Entries, Network, Table, rounded};
use testkit::{Launcher, Node, Peer};

use crate::emulator::{Emulator, Path};

/// Above the largest wall of any scenario.
const CAPACITY: &str = "--max-entries=65535";

/// How often a scenario looks at its nodes.
const POLL: Duration = Duration::from_millis(50);

/// A scenario gives up this long after its target.
const GRACE: Duration = Duration::from_secs(15);

pub fn patience(target_seconds: f64) -> Duration {
    Duration::from_secs_f64(target_seconds) + GRACE
}

/// A namespace whose hosts reach each other over one kind of path.
pub struct Scene {
    pub link: Emulator,
    pub network: Network,
}

impl Scene {
    pub fn new(path: Path) -> Self {
        let network = Network::new();
        Self { link: Emulator::start(&network, path), network }
    }

    /// How to start the node at `index`, with an empty wall.
    pub fn empty(&self, index: usize) -> Launcher {
        self.network.launcher(index).args(&[CAPACITY])
    }

    /// How to start the node at `index`, with `entries` on its wall.
    pub fn holding(&self, index: usize, entries: &Entries) -> Launcher {
        let node = self.empty(index).start();
        self.feeder().fill(node.address, entries.iter().cloned());
        forget_neighbours(node)
    }

    /// A neighbour on loopback, whose traffic goes around the emulator.
    pub fn feeder(&self) -> Peer {
        self.network.peer("127.0.0.1:0")
    }
}

/// Stops a node, so that it starts again with its wall and with no neighbour.
pub fn forget_neighbours(node: Node) -> Launcher {
    let launcher = node.stop();
    // There is no such file if it never had one.
    let _ = fs::remove_file(launcher.state_dir.join("neighbours"));
    launcher
}

/// Whether `condition` comes to hold within `limit`.
pub fn within(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > limit {
            return false;
        }
        thread::sleep(POLL);
    }
    true
}

pub fn agree(nodes: &[Node]) -> bool {
    let first = nodes[0].status().network_hash;
    nodes[1..].iter().all(|node| node.status().network_hash == first)
}

/// A row for something that must end within `target` seconds. `Err` says how far it had come when
/// the scenario gave up.
pub fn deadline(table: &mut Table, figure: &str, took: Result<Duration, String>, target: f64) {
    let target_text = format!("at most {}", rounded(target, " s"));
    match took.map(|took| took.as_secs_f64()) {
        Ok(took) => table.check(figure, rounded(took, " s"), &target_text, took <= target),
        Err(progress) => table.check(figure, progress, &target_text, false),
    }
}

/// Counts from 0, and sleeps so that it yields `per_second` numbers a second.
pub fn ticks(per_second: u32) -> impl Iterator<Item = u32> {
    let start = Instant::now();
    (0..).inspect(move |&tick| {
        let due = Duration::from_secs(tick.into()) / per_second;
        thread::sleep(due.saturating_sub(start.elapsed()));
    })
}

/// Authors elsewhere in the network, who post in turn. Their posts reach one node as pushes.
pub struct Authors {
    feeder: Peer,
    ids: Vec<NodeId>,
    length: usize,
    posts: usize,
}

impl Authors {
    /// The authors of `entries`, whose posts will be `length` bytes long.
    pub fn new(scene: &Scene, entries: &[(NodeId, Vec<u8>)], length: usize) -> Self {
        let ids = entries.iter().map(|(id, _)| *id).collect();
        Self { feeder: scene.feeder(), ids, length, posts: 0 }
    }

    pub fn post(&mut self, node: &Node) {
        let (turn, author) = (self.posts / self.ids.len(), self.posts % self.ids.len());
        let data = format!("{:01$}", self.posts, self.length).into_bytes();
        // A wall is filled under seqno 1.
        let summary = Summary::of(self.ids[author], Seqno(2 + turn as u16), &data);
        self.feeder.send(node.address, &[Tlv::NodeState(summary, &data)]);
        self.posts += 1;
    }
}
