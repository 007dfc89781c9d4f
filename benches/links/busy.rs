//! Networks whose wall never stops changing: what each node sends, and how soon posts are seen.

use std::collections::HashMap;
use std::thread;
use std::time::{Duration, Instant};

use dazibao::wire::{NodeId, Seqno};
use smol::Timer;
use smol::future::FutureExt;
use testkit::Node;
use testkit::bench::{Network, Table, entries, median, millis, rounded, start_with_peers};

use crate::emulator::{Path, Traffic};
use crate::scene::{Scene, agree, ticks, within};

/// Posts go on for this long before and after the span that is measured.
const MARGIN: Duration = Duration::from_secs(5);
const SPAN: Duration = Duration::from_secs(60);

const PROMPT: Duration = Duration::from_secs(1);

struct Load {
    nodes: usize,
    entries: usize,
    loss_percent: u64,
    /// Over all nodes, which take turns.
    posts_per_second: u32,
    post_length: usize,
    /// The earlier nodes that the node with this index names.
    peers: fn(usize) -> Vec<usize>,
}

struct Post {
    author: NodeId,
    seqno: Seqno,
    at: Instant,
    /// How long its author took to save it, which comes before sending it.
    saving: Duration,
}

/// When one node saw each author's versions, in order.
type Sightings = HashMap<NodeId, Vec<(Seqno, Instant)>>;

struct Run {
    nodes: usize,
    traffic: Traffic,
    /// For each post, how long each other node took to show it or a later one.
    delays: Vec<Vec<Duration>>,
    slowest_saving: Duration,
    mean_neighbours: f64,
}

impl Run {
    fn per_node_and_second(&self, count: usize) -> f64 {
        count as f64 / self.nodes as f64 / SPAN.as_secs_f64()
    }

    fn report_details(&self, table: &mut Table) {
        let datagrams = self.per_node_and_second(self.traffic.datagrams);
        let delay = median(self.delays.iter().flatten().copied().map(millis));
        table.note("  median time until a node shows a post", rounded(delay, " ms"));
        table
            .note("  slowest write of a post to disk", rounded(millis(self.slowest_saving), " ms"));
        table.note("  datagrams a second per node", rounded(datagrams, ""));
        table.note("  neighbours per node", rounded(self.mean_neighbours, ""));
        table.detail(&self.traffic);
    }
}

fn percent_prompt(delays: impl Iterator<Item = Duration>) -> f64 {
    let delays = Vec::from_iter(delays);
    100.0 * delays.iter().filter(|&&delay| delay <= PROMPT).count() as f64 / delays.len() as f64
}

pub fn fleet(table: &mut Table) {
    let figure = "20 nodes that each post every second, 5% loss: bytes a second each";
    if !Network::is_possible(table, figure) {
        return;
    }
    // Seven neighbours each, which is about what nodes come to when they look for five.
    let peers = |index| {
        let is_linked = |&other: &usize| [1, 3, 7, 10, 13, 17, 19].contains(&(index - other));
        (0..index).filter(is_linked).collect()
    };
    let (entries, loss_percent) = (5000, 5);
    let run = run(&Load {
        nodes: 20,
        entries,
        loss_percent,
        posts_per_second: 20,
        post_length: 19,
        peers,
    });
    table.at_most(figure, run.per_node_and_second(run.traffic.with_headers()), 5000.0, "");
    let by_all = percent_prompt(run.delays.iter().flat_map(|post| post.iter().copied().max()));
    table.at_least("  posts that every node shows within 1 s", by_all, 99.0, "%");
    let by_each = percent_prompt(run.delays.iter().flatten().copied());
    table.note("  the same, counted at each node", rounded(by_each, "%"));
    run.report_details(table);
}

fn run(load: &Load) -> Run {
    let scene = Scene::new(Path { loss_percent: load.loss_percent, ..Path::default() });
    let entries = entries(load.entries, 16..=16);
    let start = |index| start_with_peers(scene.holding(index, &entries), &(load.peers)(index));
    let nodes = Vec::from_iter((0..load.nodes).map(start));
    assert!(within(Duration::from_secs(120), || agree(&nodes)), "the walls never agreed");

    let from = Instant::now() + MARGIN;
    let (until, end) = (from + SPAN, from + SPAN + MARGIN);
    let (traffic, posts, sightings) = thread::scope(|scope| {
        let watchers = Vec::from_iter(nodes.iter().map(|node| scope.spawn(|| watch(node, end))));
        let authors = nodes.iter().enumerate();
        let authors = authors.map(|(turn, node)| scope.spawn(move || post(node, turn, load, end)));
        let authors = Vec::from_iter(authors);
        thread::sleep(from.saturating_duration_since(Instant::now()));
        scene.link.reset_counts();
        thread::sleep(SPAN);
        let traffic = scene.link.traffic();
        let posts = Vec::from_iter(authors.into_iter().flat_map(|author| author.join().unwrap()));
        (traffic, posts, Vec::from_iter(watchers.into_iter().map(|it| it.join().unwrap())))
    });

    let delays = posts.iter().filter(|post| (from..until).contains(&post.at)).map(|post| {
        let others = nodes.iter().zip(&sightings).filter(|(node, _)| node.id != post.author);
        others.map(|(_, sightings)| delay(post, sightings)).collect()
    });
    let neighbours: usize = nodes.iter().map(|node| node.peers().len()).sum();
    let mean_neighbours = neighbours as f64 / load.nodes as f64;
    let slowest_saving = posts.iter().map(|post| post.saving).max().unwrap();
    Run { nodes: load.nodes, traffic, delays: delays.collect(), slowest_saving, mean_neighbours }
}

/// Posts whenever it is this node's turn. A post's time is taken before its write to disk.
fn post(node: &Node, turn: usize, load: &Load, end: Instant) -> Vec<Post> {
    let ticks = ticks(load.posts_per_second).take_while(|_| Instant::now() < end);
    let posts = ticks.skip(turn).step_by(load.nodes).map(|tick| {
        let at = Instant::now();
        let seqno = node.post(format!("{tick:0$}", load.post_length));
        Post { author: node.id, seqno, at, saving: at.elapsed() }
    });
    posts.collect()
}

fn watch(node: &Node, end: Instant) -> Sightings {
    let mut sightings = Sightings::new();
    let follow = async {
        let (_, mut changes) = node.client().follow().await.unwrap();
        loop {
            let entry = changes.next().await.unwrap();
            sightings.entry(entry.id).or_default().push((entry.seqno, Instant::now()));
        }
    };
    smol::block_on(follow.or(Timer::at(end)));
    sightings
}

fn delay(post: &Post, sightings: &Sightings) -> Duration {
    let mut versions = sightings.get(&post.author).into_iter().flatten();
    let first = versions.find(|(seqno, _)| !post.seqno.is_newer_than(*seqno));
    first.map_or(Duration::MAX, |(_, at)| *at - post.at)
}
