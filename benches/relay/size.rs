//! Memory, the size of the binary, and what joining and idling cost.

use std::time::{Duration, Instant};
use std::{fs, thread};

use testkit::bench::{
    Table, cpu_time, entries, idle_cpu, median, millis, node_with, private_memory, rounded,
};
use testkit::{Node, wait_until};

/// For the node's start to be over, and the pages that it needs to be touched.
pub const SETTLE: Duration = Duration::from_millis(500);

fn empty_memory() -> f64 {
    let node = Node::start(&[]);
    thread::sleep(SETTLE);
    private_memory(node.pid())
}

pub fn memory(table: &mut Table) {
    const ENTRIES: usize = 15_000;
    let empty = empty_memory();
    table.at_most("private memory (RssAnon), empty", empty, 400.0, " KiB");
    let node = node_with(&entries(ENTRIES, 191..=191), &[]);
    thread::sleep(SETTLE);
    let each = (private_memory(node.pid()) - empty) * 1024.0 / ENTRIES as f64;
    table.at_most("  per 191-byte entry, over 15,000 entries", each, 260.0, " B");
}

pub fn binary(table: &mut Table) {
    program_size(table, "stripped binary", &testkit::program("dazibao"));
}

pub fn program_size(table: &mut Table, figure: &str, path: &str) {
    table.at_most(figure, fs::metadata(path).unwrap().len() as f64 / 1024.0, 1792.0, " KiB");
}

/// The milliseconds, CPU milliseconds and KiB that a new node takes to get a wall.
fn join_once(source: &Node, entries: usize) -> [f64; 3] {
    let start = Instant::now();
    let node = Node::start(&["--rate", "unlimited", "--peer", &source.address.to_string()]);
    wait_until("the join", || node.status().entries >= entries as u64 + 2);
    [millis(start.elapsed()), millis(cpu_time(node.pid())), private_memory(node.pid())]
}

pub fn join(table: &mut Table) {
    let empty = empty_memory();
    let [small, large] = [1500, 15_000].map(|count| {
        let entries = entries(count, 16..=16);
        let runs =
            [(); 5].map(|()| join_once(&node_with(&entries, &["--rate", "unlimited"]), count));
        let [time, cpu, memory] = [0, 1, 2].map(|field| median(runs.map(|run| run[field])));
        table.note(&format!("a new node joins {count} entries, unpaced"), rounded(time, " ms"));
        table.note("  its CPU time", rounded(cpu, " ms"));
        table.note("  its private memory", rounded(memory, " KiB"));
        [time, cpu, memory - empty]
    });
    // Linear growth is ten times, and a fifth more is left for noise.
    for (field, name) in ["time", "CPU time", "memory"].into_iter().enumerate() {
        let figure = format!("{name} for ten times the entries");
        table.at_most(&figure, large[field] / small[field], 12.0, " x");
    }
}

pub fn idle(table: &mut Table) {
    let first = node_with(&entries(1500, 16..=16), &[]);
    let others = [(); 4].map(|()| Node::start(&["--peer", &first.address.to_string()]));
    wait_until("the walls to agree", || others.iter().all(|node| node.status().entries == 1505));
    let share = idle_cpu(others.iter().chain([&first]), Duration::from_secs(30));
    table.at_most("CPU of the busiest of five idle nodes, over 30 s", share, 0.1, "% of a core");
}
