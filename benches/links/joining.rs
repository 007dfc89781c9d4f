//! Newcomers fetch a whole wall, where the link or the other node makes that hard.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use dazibao::wire::size::{HEADER, MAX_SENT, NODE_HASH};
use testkit::Node;
use testkit::bench::{Entries, Network, Table, entries, rounded, start_with_peers, together};

use crate::emulator::{HEADERS, Path, Traffic};
use crate::scene::{Authors, Scene, agree, deadline, patience, ticks, within};

/// Starts a node at `index` that names the first host, and waits until it has the `size` entries
/// of that host's wall. If it gives up, it says how many came.
fn join(scene: &Scene, index: usize, size: u64, target: f64) -> Result<Duration, String> {
    let start = Instant::now();
    let newcomer = start_with_peers(scene.empty(index), &[0]);
    let fetched = || newcomer.status().entries - 1;
    match within(patience(target), || fetched() >= size) {
        true => Ok(start.elapsed()),
        false => Err(format!("{} in {} s", fetched(), start.elapsed().as_secs())),
    }
}

fn join_over(path: Path, entries: &Entries, target: f64) -> (Result<Duration, String>, Traffic) {
    let scene = Scene::new(path);
    let source = scene.holding(0, entries).start();
    (join(&scene, 1, source.status().entries, target), scene.link.traffic())
}

pub fn slow_links(table: &mut Table) {
    if !Network::is_possible(table, "joining over slow links") {
        return;
    }
    let entries = entries(1000, 20..=192);
    // The ideal is the time that the line takes for the Node States alone, in full datagrams.
    let states: usize = entries.iter().map(|(_, data)| NODE_HASH + data.len()).sum();
    let bits = 8 * (states + states.div_ceil(MAX_SENT - HEADER) * (HEADER + HEADERS));
    let runs = together([128, 32, 10], |kilobits| {
        let ideal = bits as f64 / (1000 * kilobits) as f64;
        let path = Path { bits_per_second: Some(1000 * kilobits), ..Path::default() };
        let target = 1.5 * ideal + 5.0;
        (kilobits, ideal, target, join_over(path, &entries, target))
    });
    for (kilobits, ideal, target, (took, traffic)) in runs {
        let figure = format!("join 1,000 entries of 20 to 192 bytes at {kilobits} kbit/s");
        deadline(table, &figure, took, target);
        table.note("  the ideal", rounded(ideal, " s"));
        table.detail(traffic);
    }
}

pub fn narrow_paths(table: &mut Table) {
    const TARGET: f64 = 30.0;
    if !Network::is_possible(table, "joining over paths that drop large packets") {
        return;
    }
    let entries = entries(500, 16..=16);
    let runs = together([1000, 576], |largest| {
        let path = Path { largest_packet: Some(largest), ..Path::default() };
        (largest, join_over(path, &entries, TARGET))
    });
    for (largest, (took, traffic)) in runs {
        let figure = format!("join 500 entries where packets above {largest} bytes vanish");
        deadline(table, &figure, took, TARGET);
        table.detail(traffic);
    }
}

/// The relay's pushes alone would fill its pace twice over.
pub fn busy_relay(table: &mut Table) {
    const NEIGHBOURS: usize = 9;
    const POSTS_PER_SECOND: u32 = 120;
    const TARGET: f64 = 20.0;
    let figure = "join 6,500 entries from a relay of 120 long posts a second to nine";
    if !Network::is_possible(table, figure) {
        return;
    }
    let scene = Scene::new(Path::default());
    // Left alone, the others would find each other and relieve the relay.
    scene.link.drop_if(|datagram| datagram.from != 0 && datagram.to != 0);
    let entries = entries(6500, 16..=16);
    let start = |index| start_with_peers(scene.holding(index, &entries), &[0][..index.min(1)]);
    let nodes = Vec::from_iter((0..=NEIGHBOURS).map(start));
    assert!(within(Duration::from_secs(120), || agree(&nodes)), "the walls never agreed");
    let size = nodes[0].status().entries;

    let (mut authors, done) = (Authors::new(&scene, &entries[..600], 192), AtomicBool::new(false));
    let took = thread::scope(|scope| {
        let busy = ticks(POSTS_PER_SECOND).take_while(|_| !done.load(Ordering::Relaxed));
        scope.spawn(|| busy.for_each(|_| authors.post(&nodes[1])));
        thread::sleep(Duration::from_secs(5));
        scene.link.reset_counts();
        let took = join(&scene, NEIGHBOURS + 1, size, TARGET);
        done.store(true, Ordering::Relaxed);
        took
    });
    deadline(table, figure, took, TARGET);
    table.detail(scene.link.traffic());
}

/// The relay has room for 15 neighbours, so most of the crowd must get the wall from each other.
pub fn crowd(table: &mut Table) {
    const CROWD: usize = 40;
    const TARGET: f64 = 30.0;
    let figure = "40 nodes that name only one relay all have its 1,500 entries";
    if !Network::is_possible(table, figure) {
        return;
    }
    let (scene, entries) = (Scene::new(Path::default()), entries(1500, 16..=16));
    let _relay = scene.holding(0, &entries).start();
    let start = Instant::now();
    let nodes = Vec::from_iter((1..=CROWD).map(|index| start_with_peers(scene.empty(index), &[0])));

    // The count alone could be made up by the entries of the other newcomers.
    let has_the_wall = |node: &Node| {
        let is_long_enough = node.status().entries > entries.len() as u64;
        let is_original = |data: &[u8]| data.len() == 16;
        is_long_enough
            && node.wall().iter().filter(|entry| is_original(&entry.data)).count() == entries.len()
    };
    let mut waiting = Vec::from_iter(&nodes);
    let all_in = within(patience(TARGET), || {
        waiting.retain(|node| !has_the_wall(node));
        waiting.is_empty()
    });
    let progress = format!("{} do", CROWD - waiting.len());
    deadline(table, figure, all_in.then(|| start.elapsed()).ok_or(progress), TARGET);
    table.detail(scene.link.traffic());
}
