//! What strangers and forged sources cannot do to a node's neighbours.

use std::net::SocketAddr;

use dazibao::wire::extension;
use testkit::world::membership::{self, RELAY};
use testkit::world::{pack, secs};

use super::joining::{GREETING, full_node, knock, one_each};
use super::*;

const STRANDED: u8 = 0x40;

fn announcement(flags: u8, mark: u8) -> Tlv<'static> {
    Tlv::NodeStateRequest(extension::announcement([flags, mark]))
}

fn forge(world: &mut World, source: SocketAddr, tlvs: &[Tlv<'_>]) {
    let now = world.now();
    world.node_mut(NODE).handle_datagram(now, source.into(), &pack(tlvs)[0]);
}

fn nowhere(number: u16) -> SocketAddr {
    ([203, 0, 113, 1], 1 + number).into()
}

#[test]
fn a_full_node_does_not_follow_a_strangers_referral() {
    let mut world = full_node(one_each);
    let [stranger, target] = ["198.51.100.1:1", "198.51.100.2:1"].map(|at| world.add_probe(at));
    let heard = world.ask(stranger, NODE, &[Tlv::Neighbour(world.address(target))]);
    assert_eq!((heard.bytes(), world.listen(target, secs(30)).bytes()), (0, 0));
}

#[test]
fn claiming_to_be_stranded_captures_three_places_at_most() {
    let mut world = full_node(one_each);
    let mut intruders = Vec::new();
    for number in 1..=30 {
        (1..=15).for_each(|probe| world.send(probe, NODE, &[announcement(0, probe as u8)]));
        // Once they are in, they pass for base peers.
        intruders.iter().for_each(|&probe| world.send(probe, NODE, &[Tlv::Pad1]));
        world.run_for(secs(6));
        let (probe, claim) =
            (world.add_probe(&format!("198.51.100.{number}:1")), announcement(STRANDED, 99));
        if let Some(id) = challenge(&world.ask(probe, NODE, &[GREETING, claim])) {
            world.ask(probe, NODE, &[claim, Tlv::NodeStateRequest(id)]);
            world.ask(probe, NODE, &[Tlv::Pad1]);
            intruders.push(probe);
        }
    }
    assert_eq!((1..=15).filter(|&probe| world.neighbour(NODE, probe).is_some()).count(), 12);
}

#[test]
fn forged_referrals_draw_few_greetings() {
    let mut world = World::new(1, Link::perfect(1));
    world.add_ours(10, &Entries::new());
    for number in 0..600 {
        forge(&mut world, nowhere(1000), &[Tlv::Neighbour(nowhere(number))]);
        world.run_for(ms(100));
    }
    // Eight at once, and one in 2 s.
    assert_eq!(world.hosts()[NODE].traffic.datagrams_out, 8 + 29);
}

#[test]
fn forged_referrals_do_not_crowd_out_real_ones() {
    let (mut internet, _) = membership::crowd(1, 15, secs(1), 0.0);
    let (newcomer, relay) = (internet.add_ours(17, false), internet.hosts()[RELAY].address);
    internet.connect(newcomer, RELAY);
    for number in 0..1300 {
        let forged = pack(&[0, 1, 2].map(|at| Tlv::Neighbour(nowhere(3 * number + at)))).remove(0);
        let now = internet.now();
        internet.station_mut(newcomer).node.handle_datagram(now, relay.into(), &forged);
        internet.run_for(ms(3));
    }
    assert_eq!(internet.node(newcomer).alone_since(), None);
}

#[test]
fn a_forged_referral_does_not_make_a_node_forget_a_lost_neighbour() {
    let mut world = World::new(1, Link::perfect(1));
    world.add_ours(10, &Entries::new());
    let (near, lost, now) = (knock(&mut world, "192.0.2.1:1212"), nowhere(0), world.now());
    world.node_mut(NODE).restore_contact(now, lost);
    let referral = [Tlv::Neighbour(world.address(near))];
    forge(&mut world, lost, &referral);
    assert_eq!(Vec::from_iter(world.node(NODE).contacts()), [world.address(near), lost]);
}

#[test]
fn one_host_cannot_push_out_the_lost_neighbours() {
    let mut world = World::new(1, Link::perfect(1));
    world.add_ours(10, &Entries::new());
    let (lost, now) =
        (Vec::from_iter((1..=5).map(|it| one_each(it).parse().unwrap())), world.now());
    lost.iter().for_each(|&at| world.node_mut(NODE).restore_contact(now, at));
    for round in 0..8 {
        let address = |port| format!("198.51.100.1:{}", 15 * round + port);
        let visitors = Vec::from_iter((1..=15).map(|port| knock(&mut world, &address(port))));
        world.run_for(secs(21));
        visitors.iter().for_each(|&probe| world.send(probe, NODE, &[Tlv::Pad1]));
        world.run_for(secs(71));
    }
    assert_eq!(world.node(NODE).contacts().filter(|at| lost.contains(at)).count(), 5);
}

#[test]
fn forged_neighbours_do_not_stop_the_search_for_real_ones() {
    let mut world = World::new(1, Link::perfect(1));
    world.add_ours(10, &Entries::new());
    (0..10).for_each(|number| forge(&mut world, nowhere(number), &[GREETING]));
    let honest = knock(&mut world, "192.0.2.1:1212");
    let asked = world.listen(honest, secs(60)).count(|tlv| *tlv == Tlv::NeighbourRequest);
    assert!((2..=5).contains(&asked), "{asked}");
}
