//! What a wall costs while a post comes every few seconds, with IP and UDP headers.

use dazibao::wire::Seqno;
use testkit::bench::{Table, rounded};
use testkit::private::Fleet;
use testkit::sim::{Link, Machine, Network};
use testkit::world::busy::Crowd;
use testkit::world::{World, secs};

/// Of IPv4 and UDP, as the benchmark with real nodes has.
const HEADERS: u64 = 20 + 8;

/// The bytes a second that the first `nodes` hosts send, on average, while `act` runs.
fn cost<M: Machine>(
    network: &mut Network<M>,
    nodes: usize,
    act: impl FnOnce(&mut Network<M>),
) -> f64 {
    let sent = |network: &Network<M>| -> u64 {
        let traffic = network.hosts()[..nodes].iter().map(|host| &host.traffic);
        traffic.map(|it| it.bytes_out + HEADERS * it.datagrams_out).sum()
    };
    let (before, start) = (sent(network), network.now());
    act(network);
    let each = (sent(network) - before) as f64 / nodes as f64;
    each / network.now().since(start).as_secs_f64()
}

/// Measures over `rounds` of half a minute.
pub fn board(table: &mut Table, nodes: usize, rounds: u8) {
    let mut fleet = Fleet::with_members(1, nodes, 0);
    for host in 1..nodes {
        let earlier = fleet.random.below(host as u64) as usize;
        fleet.introduce(host, earlier);
    }
    let post = |fleet: &mut Fleet, round: u8| {
        for host in 0..nodes {
            fleet.publish(host, &[round; 70]);
            fleet.run_for(secs(30) / nodes as u32);
        }
    };
    fleet.run_for(secs(60));
    post(&mut fleet, 0);
    let bytes = cost(&mut fleet, nodes, |fleet| (1..=rounds).for_each(|round| post(fleet, round)));
    assert!(fleet.run_until(secs(60), secs(1), Fleet::agrees).is_some(), "{nodes} disagree");
    let figure = format!("{nodes} keyed nodes post 70 bytes twice a minute: bytes a second each");
    match nodes {
        12 => table.at_most(&figure, bytes, 300.0, ""),
        _ => table.note(&figure, rounded(bytes, "")),
    }
    table.note("  for each post", rounded(bytes * 30.0 / nodes as f64, ""));
}

/// A node's default.
const CAPACITY: usize = 16_384;
const FULL_NODES: usize = 3;
const BLANKS: usize = CAPACITY / 2;

/// Full nodes, half of whose entries are blank. Each learnt them in an order of its own, and
/// has since had to make room for new authors.
fn full_nodes(have_same_blanks: bool) -> World {
    let mut world = World::new(1, Link::perfect(20));
    let texts = world.random_entries(CAPACITY - BLANKS - FULL_NODES, 16, 16);
    let mut blanks = world.random_entries(BLANKS, 0, 0);
    for host in 0..FULL_NODES {
        world.add_ours(CAPACITY, &texts);
        world.post(host, b"here");
        let mut ids = Vec::from_iter(blanks.keys().copied());
        ids.sort_by_cached_key(|_| world.random.below(u64::MAX));
        let long_ago = world.now() - secs(3600);
        for id in ids {
            world.node_mut(host).restore(id, Seqno(1), &[], long_ago).expect("room");
        }
        if !have_same_blanks {
            blanks = world.random_entries(BLANKS, 0, 0);
        }
    }
    (0..FULL_NODES).for_each(|host| world.connect(host, (host + 1) % FULL_NODES));
    world.run_for(secs(60));
    let mut newcomers = Crowd::new(&mut world, 0, 100);
    (0..100).for_each(|_| newcomers.post(&mut world, 16, 10));
    world
}

pub fn blanks(table: &mut Table) {
    let figures = [
        (true, "full of blanks, while one entry changes every 3 s: bytes a second each"),
        (false, "  when they start out with different blanks"),
    ];
    for (have_same_blanks, figure) in figures {
        let mut world = full_nodes(have_same_blanks);
        let five_minutes = |world: &mut World| {
            for count in 0..100 {
                world.post(0, &[count; 16]);
                world.run_for(secs(3));
            }
        };
        five_minutes(&mut world);
        table.at_most(figure, cost(&mut world, FULL_NODES, five_minutes), 3000.0, "");
    }
}
