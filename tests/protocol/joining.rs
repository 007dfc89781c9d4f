//! Joining through a node that is full, and who gives way to whom.

use std::net::SocketAddr;

use dazibao::wire::{NetworkHash, extension};
use testkit::world::internet::Internet;
use testkit::world::membership::{self, RELAY, relay_for};
use testkit::world::{Heard, secs};

use super::*;

pub const GREETING: Tlv<'static> = Tlv::NetworkHash(NetworkHash([7; 16]));

const ANNOUNCEMENT: Tlv<'static> = Tlv::NodeStateRequest(extension::announcement([0, 99]));

pub fn named(heard: &Heard) -> Vec<SocketAddr> {
    let address = |tlv| if let Tlv::Neighbour(at) = tlv { Some(at) } else { None };
    heard.tlvs().into_iter().filter_map(address).collect()
}

/// A probe at `address` that greets the node, and answers the challenge if it gets one.
pub fn knock(world: &mut World, address: &str) -> usize {
    let probe = world.add_probe(address);
    if let Some(id) = challenge(&world.ask(probe, NODE, &[GREETING])) {
        world.ask(probe, NODE, &[Tlv::NodeStateRequest(id)]);
    }
    probe
}

/// A node whose 15 neighbours are proven probes at these addresses.
pub fn full_node(address: impl Fn(u8) -> String) -> World {
    let mut world = World::new(1, Link::perfect(1));
    world.add_ours(10, &Entries::new());
    (1..=15).for_each(|number| _ = knock(&mut world, &address(number)));
    assert_eq!(world.node(NODE).neighbours().filter(|it| it.live).count(), 15);
    world
}

pub fn one_each(number: u8) -> String {
    format!("192.0.2.{number}:1212")
}

fn live(internet: &Internet, host: usize) -> usize {
    internet.node(host).neighbours().filter(|it| it.live).count()
}

#[test]
fn a_full_node_only_refers_and_within_three_times_the_bytes() {
    let mut world = full_node(one_each);
    let stranger = world.add_probe("198.51.100.1:1212");
    let heard = world.ask(stranger, NODE, &[GREETING]);
    assert_eq!((named(&heard).len(), heard.bytes()), (1, 52));
    assert!(challenge(&heard).is_some(), "its wall differs, so it is invited");

    assert_eq!(world.ask(stranger, NODE, &[Tlv::NetworkStateRequest]).bytes(), 0);
    let heard = world.ask(stranger, NODE, &[GREETING, testkit::world::state(A, 1, b"x")]);
    let mut addresses = named(&heard);
    addresses.sort();
    addresses.dedup();
    assert_eq!((addresses.len(), heard.bytes()), (3, 92));
    assert_eq!((world.len(NODE), world.degree(NODE)), (1, 15));
    // Or two full nodes would refer each other for ever.
    assert_eq!(world.ask(stranger, NODE, &[Tlv::Neighbour(addresses[0])]).bytes(), 0);
}

#[test]
fn a_stranger_that_has_our_wall_is_not_invited() {
    let mut world = full_node(one_each);
    let stranger = world.add_probe("198.51.100.1:1212");
    let hash = Tlv::NetworkHash(world.node_mut(NODE).network_hash());
    assert_eq!(world.ask(stranger, NODE, &[hash]).bytes(), 0, "a base peer is left to expire us");
    let heard = world.ask(stranger, NODE, &[hash, ANNOUNCEMENT]);
    assert_eq!((named(&heard).len(), challenge(&heard)), (3, None));
}

#[test]
fn a_visitor_keeps_its_place_until_it_has_stopped_asking_and_somebody_else_knocks() {
    let mut world = full_node(one_each);
    world.run_for(secs(2));
    let visitors = [1, 2, 3].map(|number| knock(&mut world, &format!("198.51.100.{number}:1")));
    let has_place = |world: &World, probe| world.neighbour(NODE, probe).is_some();
    let early = knock(&mut world, "198.51.100.4:1");
    assert!(!has_place(&world, early));

    world.run_for(secs(20));
    assert!(visitors.iter().all(|&probe| has_place(&world, probe)));
    let late = knock(&mut world, "198.51.100.5:1");
    assert!(has_place(&world, late));
    assert_eq!(visitors.map(|probe| has_place(&world, probe)), [false, true, true]);
}

#[test]
fn referrals_are_bounded_for_one_address_and_for_all() {
    let mut world = full_node(one_each);
    let stranger = world.add_probe("198.51.100.1:1212");
    let answered = (0..50).filter(|_| world.ask(stranger, NODE, &[GREETING]).bytes() > 0).count();
    assert_eq!(answered, 10, "eight at once, and one a second");
    for port in 1..=2000 {
        let stranger = world.add_probe(&format!("198.51.100.2:{port}"));
        world.send(stranger, NODE, &[GREETING]);
        world.run_for(ms(1));
    }
    assert!((590..=610).contains(&world.node(NODE).stats().referrals_out));
}

#[test]
fn referrals_prefer_neighbours_that_a_stranger_can_reach() {
    let mut world = full_node(one_each);
    // Two say that they have room and are reachable, and the rest only that they have room.
    for probe in 1..=15 {
        let flags = if probe <= 2 { 0x30 } else { 0x10 };
        world.ask(
            probe,
            NODE,
            &[Tlv::NodeStateRequest(extension::announcement([flags, probe as u8]))],
        );
    }
    for port in 1..=10 {
        let stranger = world.add_probe(&format!("198.51.100.1:{port}"));
        let mut best = named(&world.ask(stranger, NODE, &[GREETING, ANNOUNCEMENT, ANNOUNCEMENT]))
            [..2]
            .to_vec();
        best.sort();
        assert_eq!(best, [world.address(1), world.address(2)]);
    }
}

#[test]
fn a_silent_neighbour_gives_way_but_only_to_a_proven_address() {
    let mut world = full_node(one_each);
    world.run_for(secs(30));
    (2..=15).for_each(|probe| world.send(probe, NODE, &[Tlv::Pad1]));
    knock(&mut world, "198.51.100.1:1212");
    world.run_for(secs(25));

    let [honest, forged] = ["198.51.100.2:1212", "198.51.100.3:1212"].map(|at| world.add_probe(at));
    let answer = [Tlv::NodeStateRequest(challenge(&world.ask(honest, NODE, &[GREETING])).unwrap())];
    world.ask(forged, NODE, &answer);
    assert!(world.neighbour(NODE, 1).is_some());
    world.ask(honest, NODE, &answer);
    assert!(world.neighbour(NODE, 1).is_none() && world.neighbour(NODE, honest).unwrap().live);
}

#[test]
fn one_host_cannot_keep_the_table_with_many_ports_or_addresses() {
    let hosts: [fn(u8) -> String; 2] =
        [|port| format!("192.0.2.1:{port}"), |number| format!("[2001:db8:1::{number}]:1212")];
    for address in hosts {
        let mut world = full_node(address);
        let same_host = knock(&mut world, &address(16));
        assert_eq!(world.neighbour(NODE, same_host), None);
        (1..=20).for_each(|number| _ = knock(&mut world, &format!("198.51.100.{number}:1212")));
        let kept = Vec::from_iter((1..=15).filter(|&probe| world.neighbour(NODE, probe).is_some()));
        assert_eq!(kept, [1]);
    }
}

#[test]
fn a_table_that_others_have_filled_still_gets_neighbours_of_our_choosing() {
    let mut world = full_node(one_each);
    let outside = [(); 5].map(|()| world.add_ours(10, &Entries::new()));
    let mut names = outside.map(|host| Tlv::Neighbour(world.address(host))).into_iter().cycle();
    for _ in 0..30 {
        for probe in 1..=15 {
            let is_asked = world.listen(probe, ms(700)).tlvs().contains(&Tlv::NeighbourRequest);
            world.send(probe, NODE, &[if is_asked { names.next().unwrap() } else { Tlv::Pad1 }]);
        }
    }
    assert_eq!(world.node(NODE).neighbours().filter(|it| it.chosen).count(), 3);
}

#[test]
fn a_peer_that_is_full_is_shown_as_such_and_is_visited_for_each_post() {
    let mut internet = relay_for(1, 30);
    for host in 1..=30 {
        internet.add_ours(31, true);
        internet.connect(host, RELAY);
        internet.run_for(ms(100));
    }
    internet.run_for(secs(100));
    let host = (1..=30).find(|&host| live(&internet, host) == 0).unwrap();
    let relay = internet.node(host).neighbours().next().unwrap();
    assert!(relay.referred_at.is_some());
    assert_eq!((relay.silent_since, internet.node(host).alone_since()), (None, None));

    let has_the_post = internet.post(host);
    internet.run_for(secs(2));
    assert!(has_the_post(&internet, RELAY));
}

#[test]
fn a_crowd_joins_through_one_relay_and_outlives_it() {
    let (mut internet, longest) = membership::crowd(1, 60, secs(4), 0.5);
    assert!(longest <= secs(30), "{longest:?}");
    internet.run_for(secs(60));
    let (_, took) = membership::kill_a_third(&mut internet);
    assert!(took <= secs(180), "{took:?}");
    internet.run_for(secs(180));
    assert_eq!(internet.outside_the_largest_group(), 0);
}

#[test]
fn forged_sources_do_not_lock_a_newcomer_out() {
    for honest in [0, 5, 15] {
        let took = membership::join_among_forgers(1, honest);
        assert!(took <= secs(10), "{took:?} with {honest}");
    }
}
