//! A newcomer fetches a whole wall over a slow line.

use std::time::{Duration, Instant};

use dazibao::wire::size::{HEADER, MAX_SENT, NODE_HASH};
use testkit::bench::{Entries, Network, Table, entries, rounded, start_with_peers, together};

use crate::emulator::{HEADERS, Path, Traffic};
use crate::scene::{Scene, deadline, patience, within};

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
