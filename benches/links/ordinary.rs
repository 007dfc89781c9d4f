//! What a status board costs on an ordinary day.

use std::thread;
use std::time::{Duration, Instant};

use testkit::bench::{Network, Table, rounded, start_with_peers};
use testkit::private::keys;

use crate::scene::{agree, within};

const NODES: usize = 12;

/// Each node posts once in this time.
const ROUND: Duration = Duration::from_secs(30);

pub fn board(table: &mut Table) {
    let figure = "12 keyed nodes post 70 bytes twice a minute: bytes a second each";
    let Some(network) = Network::make(table, figure) else { return };
    let launcher = |index| network.launcher(index).keys(&keys(1, &[]));
    let start = |index| start_with_peers(launcher(index), &[0][..index.min(1)]);
    let nodes = Vec::from_iter((0..NODES).map(start));
    let post = |round: u32| {
        for node in &nodes {
            node.post(format!("{round:070}"));
            thread::sleep(ROUND / NODES as u32);
        }
    };
    // The nodes find each other during the first round.
    post(0);
    network.0.filter("meta l4proto udp counter");
    let start = Instant::now();
    (1..=2).for_each(post);
    let [datagrams, bytes] = network.0.counter().map(|total| total as f64 / NODES as f64);
    let seconds = start.elapsed().as_secs_f64();
    assert!(within(ROUND, || agree(&nodes)), "the walls never agreed");

    table.at_most(figure, bytes / seconds, 300.0, "");
    table.note("  datagrams a second each", rounded(datagrams / seconds, ""));
    let neighbours: u64 = nodes.iter().map(|node| node.status().live_neighbours).sum();
    table.note("  neighbours each", rounded(neighbours as f64 / NODES as f64, ""));
}
