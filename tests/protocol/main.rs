//! The node on virtual time.

mod ages;
mod busy;
mod comparing;
mod disagreement;
mod erasing;
mod extension;
mod fetching;
mod filtering;
mod flooding;
mod fuzzed;
mod healing;
mod intruders;
mod joining;
mod links;
mod neighbours;
mod networks;
mod pacing;
mod pushing;
mod reflection;
mod routes;

use dazibao::node::Config;
use dazibao::wire::{NodeId, Tlv};
use testkit::sim::Link;
use testkit::world::{Entries, Heard, World, ms};

#[global_allocator]
static ALLOCATOR: testkit::heap::Counting = testkit::heap::Counting;

const A: NodeId = NodeId([1, 2, 3, 4, 5, 6, 7, 8]);

/// The hosts of [`pair`].
const NODE: usize = 0;
const PROBE: usize = 1;

/// One of our nodes, and a probe on loopback that is its transient neighbour.
fn pair() -> World {
    pair_with(0, (0, 0), |_| {}).0
}

/// The same, where the node also holds `count` entries of the given lengths.
fn pair_with(
    count: usize,
    lengths: (usize, usize),
    tune: impl FnOnce(&mut Config),
) -> (World, Entries) {
    let mut world = World::new(1, Link::perfect(1));
    let (entries, mut config) =
        (world.random_entries(count, lengths.0, lengths.1), world.config(count + 100));
    tune(&mut config);
    world.add_node(config, &entries);
    join(&mut world, 1);
    (world, entries)
}

/// Another probe on loopback that has made itself the node's neighbour.
fn join(world: &mut World, port: u16) -> usize {
    let probe = world.add_probe(&format!("[::1]:{port}"));
    world.send(probe, NODE, &[Tlv::Pad1]);
    world.run_for(ms(5));
    probe
}

fn drops(world: &World, cause: &str) -> u64 {
    world.node(NODE).stats().drops().find(|&(name, _)| name == cause).unwrap().1
}

fn requests(entries: &Entries) -> Vec<Tlv<'static>> {
    entries.keys().map(|&id| Tlv::NodeStateRequest(id)).collect()
}

fn challenge(heard: &Heard) -> Option<NodeId> {
    heard.tlvs().into_iter().find_map(|tlv| match tlv {
        Tlv::NodeHash(summary) if summary.is_challenge() => Some(summary.id),
        _ => None,
    })
}

fn is_state(tlv: &Tlv<'_>) -> bool {
    matches!(tlv, Tlv::NodeState(..))
}

fn is_request(tlv: &Tlv<'_>) -> bool {
    matches!(tlv, Tlv::NodeStateRequest(_))
}

fn is_node_hash(tlv: &Tlv<'_>) -> bool {
    matches!(tlv, Tlv::NodeHash(summary) if !summary.is_challenge())
}

fn is_network_hash(tlv: &Tlv<'_>) -> bool {
    matches!(tlv, Tlv::NetworkHash(_))
}

fn is_round(tlv: &Tlv<'_>) -> bool {
    *tlv == Tlv::NetworkStateRequest
}

#[test]
#[should_panic(expected = "the node allocated")]
fn an_allocation_would_be_noticed() {
    testkit::world::without_heap(|| std::hint::black_box(Box::new(0)));
}
