//! What the benchmarks on real nodes share: the table, readings from /proc, walls and networks.

use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use dazibao::base::random::Random;
use dazibao::wire::{NodeId, PORT};

use crate::lab::Host;
use crate::{Launcher, Node, Peer};

/// A named group of figures.
pub type Group = (&'static str, fn(&mut Table));

/// Runs the groups whose names contain one of the arguments, or all. Fails if a target is missed.
pub fn main(groups: &[Group]) -> ExitCode {
    main_in_lanes(&[groups])
}

/// Like [`main`], but the lanes run at the same time. A group's rows are printed when it ends.
pub fn main_in_lanes<const N: usize>(lanes: &[&[Group]; N]) -> ExitCode {
    let filters = Vec::from_iter(env::args().skip(1).filter(|word| !word.starts_with('-')));
    let chosen = |name: &str| filters.is_empty() || filters.iter().any(|part| name.contains(part));
    // `cargo test --benches` passes no `--bench`, and builds without optimisation.
    if !env::args().any(|word| word == "--bench") {
        return ExitCode::SUCCESS;
    }
    print!("{}", row("figure", "measured", "target"));
    let run_lane = |groups: &[Group]| {
        let mut table = Table::default();
        for (_, group) in groups.iter().filter(|(name, _)| chosen(name)) {
            group(&mut table);
            print!("{}", std::mem::take(&mut table.rows));
        }
        table.missed
    };
    // A lone lane stays on the main thread, whose id is the one that pins the process to a core.
    let missed = match lanes[..] {
        [groups] => run_lane(groups),
        _ => together(*lanes, run_lane).contains(&true),
    };
    ExitCode::from(u8::from(missed))
}

/// Runs cases that mostly wait side by side.
pub fn together<T: Send, U: Send, const N: usize>(
    cases: [T; N],
    run: impl Sync + Fn(T) -> U,
) -> [U; N] {
    thread::scope(|scope| {
        cases.map(|case| scope.spawn(|| run(case))).map(|run| run.join().unwrap())
    })
}

fn row(figure: &str, measured: &str, target: &str) -> String {
    format!("{}\n", format!("{figure:68} {measured:>16}  {target}").trim_end())
}

/// Gathers rows of figure, measured and target.
#[derive(Default)]
pub struct Table {
    rows: String,
    missed: bool,
}

impl Table {
    fn print(&mut self, figure: &str, measured: &str, target: &str) {
        self.rows += &row(figure, measured, target);
    }

    /// A line of explanation under a figure.
    pub fn detail(&mut self, text: impl Display) {
        self.print(&format!("    {text}"), "", "");
    }

    /// A figure that has no target.
    pub fn note(&mut self, figure: &str, measured: impl Display) {
        self.print(figure, &measured.to_string(), "");
    }

    pub fn check(&mut self, figure: &str, measured: impl Display, target: &str, met: bool) {
        self.missed |= !met;
        let verdict = if met { "" } else { "  MISSED" };
        self.print(figure, &measured.to_string(), &format!("{target}{verdict}"));
    }

    pub fn at_most(&mut self, figure: &str, measured: f64, limit: f64, unit: &str) {
        let target = format!("at most {limit}{unit}");
        self.check(figure, rounded(measured, unit), &target, measured <= limit);
    }

    pub fn at_least(&mut self, figure: &str, measured: f64, limit: f64, unit: &str) {
        let target = format!("at least {limit}{unit}");
        self.check(figure, rounded(measured, unit), &target, measured >= limit);
    }
}

/// Whole numbers as they are, and others to three or four digits.
pub fn rounded(value: f64, unit: &str) -> String {
    let decimals = match value {
        _ if value.fract() == 0.0 => 0,
        100.0.. => 0,
        10.0.. => 1,
        2.0.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}{unit}")
}

pub fn millis(span: Duration) -> f64 {
    span.as_secs_f64() * 1e3
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The processor time, user and system, of every living thread of a process.
pub fn cpu_time(pid: u32) -> Duration {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let stats = threads.flat_map(|task| fs::read_to_string(task.path().join("schedstat")));
    let nanos = stats.map(|stat| stat.split(' ').next().unwrap().parse::<u64>().unwrap());
    Duration::from_nanos(nanos.sum())
}

/// The share of a core, in percent, that the busiest of `nodes` takes while we sleep for `span`.
pub fn idle_cpu<'a>(nodes: impl IntoIterator<Item = &'a Node>, span: Duration) -> f64 {
    let before = Vec::from_iter(nodes.into_iter().map(|node| (node.pid(), cpu_time(node.pid()))));
    let start = Instant::now();
    thread::sleep(span);
    let used = before.iter().map(|&(pid, before)| cpu_time(pid).saturating_sub(before));
    100.0 * used.max().unwrap().div_duration_f64(start.elapsed())
}

/// A process's private memory (RssAnon), in KiB.
pub fn private_memory(pid: u32) -> f64 {
    memory(pid, "RssAnon:")
}

/// All of its resident memory (VmRSS), in KiB.
pub fn resident_memory(pid: u32) -> f64 {
    memory(pid, "VmRSS:")
}

fn memory(pid: u32, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim().trim_end_matches(" kB").parse().unwrap()
}

pub type Entries = Vec<(NodeId, Vec<u8>)>;

/// Entries with random ids and data, whose lengths are spread evenly over `lengths`.
pub fn entries(count: usize, lengths: std::ops::RangeInclusive<usize>) -> Entries {
    let mut random = Random::for_tests(1);
    let entry = |_| {
        let mut data = vec![0; random.choose(lengths.clone()).unwrap()];
        random.fill(&mut data);
        (NodeId(random.bytes()), data)
    };
    (0..count).map(entry).collect()
}

/// A node that holds `entries` and its own.
pub fn node_with(entries: &Entries, args: &[&str]) -> Node {
    let node = Node::start(args);
    Peer::new().fill(node.address, entries.iter().cloned());
    assert_eq!(node.status().entries, entries.len() as u64 + 1);
    node
}

/// A network namespace whose addresses are 192.0.2.0/24, which a node does not trust as it does
/// loopback. It has no way out.
pub struct Network(pub Host);

impl Network {
    pub fn new() -> Self {
        let host = Host::new();
        // Loopback would carry a segmented burst as one packet, which a filter drops whole.
        host.sh("ip address add 192.0.2.1/24 dev lo; ip link set lo gso_max_segs 1");
        Self(host)
    }

    /// Says in the table that `figure` is skipped, if no namespace can be made.
    pub fn is_possible(table: &mut Table, figure: &str) -> bool {
        let probe = ["--net", "--mount", "sh", "-c", "ip link && nft list ruleset"];
        let output = Command::new("unshare").args(probe).output();
        let is_possible = output.is_ok_and(|output| output.status.success());
        if !is_possible {
            table.print(figure, "skipped", "needs root, iproute2 and nftables");
        }
        is_possible
    }

    pub fn make(table: &mut Table, figure: &str) -> Option<Self> {
        Self::is_possible(table, figure).then(Self::new)
    }

    pub fn address(index: usize) -> SocketAddr {
        (Ipv4Addr::new(192, 0, 2, index as u8 + 1), PORT).into()
    }

    pub fn launcher(&self, index: usize) -> Launcher {
        Launcher::new(&[]).listen(Self::address(index)).wrapper(&self.0.wrapper())
    }

    /// The node at `index`, with the nodes at `peers` as its permanent neighbours.
    pub fn start(&self, index: usize, peers: &[usize]) -> Node {
        start_with_peers(self.launcher(index), peers)
    }

    pub fn peer(&self, address: &str) -> Peer {
        let socket = self.0.udp(address);
        Peer { address: socket.local_addr().unwrap(), socket }
    }
}

/// Starts a node that names the hosts of its [`Network`] with these indices.
pub fn start_with_peers(mut launcher: Launcher, peers: &[usize]) -> Node {
    launcher.args.extend(peers.iter().map(|&peer| format!("--peer={}", Network::address(peer))));
    launcher.start()
}
