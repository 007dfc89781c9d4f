//! Processor time on the largest walls.
//!
//! Nothing here asks a node for its status while it is measured, since that makes it hash its wall.

use std::thread;
use std::time::{Duration, Instant};

use dazibao::wire::size::NODE_HASH;
use dazibao::wire::{NetworkHash, Seqno, Summary, Tlv};
use testkit::bench::{
    Entries, Network, Table, cpu_time, entries, median, millis, rounded, start_with_peers,
};
use testkit::{Node, Peer};

use crate::emulator::Path;
use crate::scene::{Authors, Scene, ticks, within};

const LARGE: usize = 65_000;
const POSTS_PER_SECOND: u32 = 20;
const SPAN_SECONDS: u32 = 20;

pub fn differing_hash(table: &mut Table) {
    let figure = "65,000 entries, 20 posts a second: CPU after one differing hash";
    if !Network::is_possible(table, figure) {
        return;
    }
    let (scene, entries) = (Scene::new(Path::default()), entries(LARGE, 16..=16));
    let node = scene.holding(0, &entries).start();
    let neighbour = scene.network.peer(&Network::address(1).to_string());
    let mut authors = Authors::new(&scene, &entries[..100], 16);
    let mut share_of_a_core = |seconds: u32| {
        let (start, before) = (Instant::now(), cpu_time(node.pid()));
        for tick in ticks(POSTS_PER_SECOND).take((seconds * POSTS_PER_SECOND) as usize) {
            authors.post(&node);
            if tick % (20 * POSTS_PER_SECOND) == 0 {
                neighbour.send(node.address, &[Tlv::NeighbourRequest]);
            }
            answer(&neighbour, &node, &entries[..1000].to_vec());
        }
        100.0 * (cpu_time(node.pid()) - before).div_duration_f64(start.elapsed())
    };
    share_of_a_core(2);
    assert!(node.peers().iter().all(|peer| peer.proven));
    let before = share_of_a_core(SPAN_SECONDS);
    neighbour.send(node.address, &[Tlv::NetworkHash(NetworkHash([7; 16]))]);
    let after = share_of_a_core(SPAN_SECONDS);
    table.at_most(figure, after / before, 2.0, " x");
    table.note("  before", rounded(before, "% of a core"));
    table.note("  after", rounded(after, "% of a core"));
}

/// Has `neighbour` pass the challenge, and list `wall` whenever it is asked to.
fn answer(neighbour: &Peer, node: &Node, wall: &Entries) {
    neighbour.listen(Duration::from_millis(5), |tlv, _| {
        match tlv {
            Tlv::NodeHash(summary) if summary.is_challenge() => {
                neighbour.send(node.address, &[Tlv::NodeStateRequest(summary.id)]);
            }
            Tlv::NetworkStateRequest => {
                let list = wall.iter().map(|(id, data)| Summary::of(*id, Seqno(1), data));
                neighbour.send(node.address, &Vec::from_iter(list.map(Tlv::NodeHash)));
            }
            _ => {}
        }
        None::<()>
    });
}

pub fn join(table: &mut Table) {
    let figure = "CPU to join 65,000 entries, over 6,500";
    if !Network::is_possible(table, figure) {
        return;
    }
    // What a wake-up costs varies twofold with the load of the machine, so the small joins are made
    // one after another while the large one runs.
    let (small, large) = thread::scope(|scope| {
        let large = scope.spawn(|| join_once(LARGE));
        let mut small = vec![join_once(LARGE / 10)];
        while !large.is_finished() {
            small.push(join_once(LARGE / 10));
        }
        (median(small), large.join().unwrap())
    });
    table.at_most(figure, large / small, 12.0, " x");
    table.note("  6,500 entries", rounded(small, " ms"));
    table.note("  65,000 entries", rounded(large, " ms"));
}

/// The milliseconds of processor time that a new node takes, from its start until it has the wall.
fn join_once(size: usize) -> f64 {
    const QUIET: Duration = Duration::from_millis(500);
    const PATIENCE: Duration = Duration::from_secs(300);
    let scene = Scene::new(Path::default());
    let _source = scene.holding(0, &entries(size, 16..=16)).start();
    let newcomer = start_with_peers(scene.empty(1), &[0]);
    let mut used = Duration::ZERO;
    let joined = within(PATIENCE, || {
        let before = scene.link.traffic().payload;
        thread::sleep(QUIET);
        used = cpu_time(newcomer.pid());
        let is_quiet = scene.link.traffic().payload - before < 10 * NODE_HASH;
        is_quiet && newcomer.status().entries == size as u64 + 2
    });
    assert!(joined, "the newcomer never got {size} entries");
    millis(used)
}
