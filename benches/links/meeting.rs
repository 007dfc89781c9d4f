//! Nodes that can meet end with one wall: on a crowded link, around one hub, and when a route moves.
//!
//! These need real multicast, NATs and routes, so they have hosts and cables and no emulator.

use std::thread;
use std::time::{Duration, Instant};

use testkit::bench::{Network, Table, together};
use testkit::lab::{Host, Switch};
use testkit::private::keys;
use testkit::{Launcher, Node};

use crate::scene::{agree, deadline, patience, ticks, within};

/// How long something took, or how far it had come when the scenario gave up.
type Took = Result<Duration, String>;

#[derive(Clone, Copy)]
enum Wall {
    Open,
    Keyed,
}

impl Wall {
    const BOTH: [Self; 2] = [Self::Open, Self::Keyed];

    fn name(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Keyed => "keyed",
        }
    }

    fn start(self, host: &Host, listen: &str, args: &[&str]) -> Node {
        let args = [args, &["--message", "here"]].concat();
        let launcher = Launcher::new(&args).listen(listen).wrapper(&host.wrapper());
        match self {
            Self::Open => launcher.start(),
            Self::Keyed => launcher.keys(&keys(1, &[])).start(),
        }
    }
}

/// The time from `start` until each of `items` has been seen to be `done`.
fn until_all<T>(items: &[T], start: Instant, target: f64, done: impl Fn(&T) -> bool) -> Took {
    let mut next = 0;
    let all_done = within(patience(target).saturating_sub(start.elapsed()), || {
        next += items[next..].iter().take_while(|item| done(item)).count();
        next == items.len()
    });
    let took = start.elapsed();
    let count = || items.iter().filter(|item| done(item)).count();
    all_done.then_some(took).ok_or_else(|| format!("{} of {}", count(), items.len()))
}

/// The time until every node has the entry of every other.
fn until_one_wall(nodes: &[Node], target: f64) -> Took {
    until_all(nodes, Instant::now(), target, |node| node.status().entries == nodes.len() as u64)
}

fn has(node: &Node, author: &Node, text: &str) -> bool {
    node.entry(author.id).is_some_and(|entry| entry.data == text.as_bytes())
}

/// A host on a link of `count`, which is told the others' hardware addresses. All namespaces share
/// the kernel's limit of 1,024 learnt ones, which real machines would each have to themselves.
fn host_on_link(switch: &Switch, index: usize, count: usize) -> Host {
    let host = switch.host("");
    host.sh(&format!(
        "ip link set eth0 down
        ip link set eth0 address 02:00:00:00:00:{index:02} addrgenmode none
        ip link set eth0 up
        ip address add fe80::{index}/64 dev eth0
        for n in $(seq {count}); do
            printf 'neighbour add fe80::%d lladdr 02:00:00:00:00:%02d dev eth0\\n' $n $n
        done | ip -batch -"
    ));
    host
}

pub fn lan(table: &mut Table) {
    const TARGET: f64 = 60.0;
    if !Network::is_possible(table, "nodes on one link with only --multicast") {
        return;
    }
    let cases = [(24, Wall::Open), (24, Wall::Keyed), (60, Wall::Open), (60, Wall::Keyed)];
    let runs = together(cases, |(count, wall)| {
        let switch = Switch::new();
        let hosts = Vec::from_iter((1..=count).map(|index| host_on_link(&switch, index, count)));
        let start = |(host, _)| wall.start(host, "[::]:1212", &["--multicast", "eth0"]);
        until_one_wall(&Vec::from_iter(hosts.iter().zip(ticks(2)).map(start)), TARGET)
    });
    for ((count, wall), took) in cases.into_iter().zip(runs) {
        let figure =
            format!("{count} on one link, {}: one wall, after the last start", wall.name());
        deadline(table, &figure, took, TARGET);
    }
}

const MEMBERS: usize = 100;
const HUB_TARGETS: [f64; 3] = [60.0, 5.0, 45.0];

/// Each member has a public address of its own, at which only the hub's answers get in.
fn around_a_hub(wall: Wall) -> [Took; 3] {
    let switch = Switch::new();
    let (server, homes) = (switch.host("192.0.2.1/24"), switch.host("192.0.2.2/24"));
    server.sh("ip route add 198.51.100.0/24 via 192.0.2.2");
    homes.sh("ip address add 10.0.0.1/24 dev lo
        ip route add default via 192.0.2.1
        nft 'table ip nat {
            chain postrouting {
                type nat hook postrouting priority 100
                snat ip prefix to ip saddr map { 10.0.0.0/24 : 198.51.100.0/24 }
            }
        }'");
    let mut nodes = vec![wall.start(&server, "192.0.2.1:1212", &[])];
    let member = |n| wall.start(&homes, &format!("10.0.0.{n}:1212"), &["--peer", "192.0.2.1"]);
    nodes.extend((1..=MEMBERS).map(member));
    let joined = until_one_wall(&nodes, HUB_TARGETS[0]);

    // Most of these have no place at the hub.
    let (authors, start) = (Vec::from_iter(nodes[1..].iter().step_by(20)), Instant::now());
    authors.iter().for_each(|author| _ = author.post("news"));
    let at_hub = until_all(&authors, start, HUB_TARGETS[1], |it| has(&nodes[0], it, "news"));
    let has_all = |node: &Node| authors.iter().all(|author| has(node, author, "news"));
    [joined, at_hub, until_all(&nodes, start, HUB_TARGETS[2], has_all)]
}

pub fn hub(table: &mut Table) {
    if !Network::is_possible(table, "members behind NATs that name one hub") {
        return;
    }
    for (wall, times) in Wall::BOTH.into_iter().zip(together(Wall::BOTH, around_a_hub)) {
        let joined =
            format!("{MEMBERS} behind NATs, {}: one wall, after the last start", wall.name());
        let figures = [&joined, "  five members' posts are at the hub", "  and everywhere"];
        for ((figure, took), target) in figures.into_iter().zip(times).zip(HUB_TARGETS) {
            deadline(table, figure, took, target);
        }
    }
}

/// The side that dials is idle when its first uplink dies, so it has no post to hurry it. It keeps
/// that uplink's address, which the second does not carry.
fn across_a_move(wall: Wall, target: f64) -> Took {
    const SETTLING: Duration = Duration::from_secs(45);
    let (first, second) = (Switch::new(), Switch::new());
    let (server, laptop) = (first.host("198.51.100.1/24"), first.host("198.51.100.2/24"));
    second.plug(&server, "eth1", "203.0.113.1/24");
    second.plug(&laptop, "eth1", "203.0.113.2/24");
    server.sh("ip address add 192.0.2.1/32 dev lo");
    laptop.sh("ip route add default via 198.51.100.1");
    let nodes = [
        wall.start(&server, "[::]:1212", &[]),
        wall.start(&laptop, "[::]:1212", &["--peer", "192.0.2.1"]),
    ];
    thread::sleep(SETTLING);
    assert!(agree(&nodes), "the walls never agreed");

    server.filter("ip saddr 198.51.100.2 drop");
    laptop.filter("iifname eth0 drop");
    laptop.sh("ip route replace default via 203.0.113.1");
    let start = Instant::now();
    nodes[0].post("news");
    until_all(&nodes[1..], start, target, |laptop| has(laptop, &nodes[0], "news"))
}

pub fn route(table: &mut Table) {
    const TARGET: f64 = 30.0;
    if !Network::is_possible(table, "a default route that moves") {
        return;
    }
    let runs = together(Wall::BOTH, |wall| across_a_move(wall, TARGET));
    for (wall, took) in Wall::BOTH.into_iter().zip(runs) {
        let figure = format!("the default route moves, {}: a post gets through", wall.name());
        deadline(table, &figure, took, TARGET);
    }
}
