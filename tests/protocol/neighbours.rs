//! Section 4.2, Trickle, and talking to oneself.

use std::net::SocketAddr;

use dazibao::Instant;
use dazibao::node::{PeerError, Route};
use dazibao::wire::NetworkHash;
use testkit::world::{is_announcement, pack, secs};

use super::*;

/// When our hash was sent, and whether by its own timer: a Neighbour Request takes it along early.
fn hashes(heard: &Heard) -> Vec<(Instant, bool)> {
    let requests = heard.times(|tlv| *tlv == Tlv::NeighbourRequest);
    heard.times(is_network_hash).into_iter().map(|at| (at, !requests.contains(&at))).collect()
}

/// Whether the hashes came at the gaps of the keep-alive.
fn keep_alive(hashes: &[(Instant, bool)]) -> bool {
    hashes.windows(2).all(|pair| {
        let (gap, by_timer) = (pair[1].0.since(pair[0].0), pair[1].1);
        gap <= secs(23) && (secs(21) <= gap || !by_timer)
    })
}

#[test]
fn the_sixteenth_is_ignored_unless_it_is_permanent() {
    let mut world = pair();
    let others = Vec::from_iter((2..=16).map(|port| join(&mut world, port)));
    let answered = |world: &mut World, probe| {
        world.ask(probe, NODE, &[Tlv::NetworkStateRequest]).count(is_node_hash)
    };
    let answers = Vec::from_iter(others.iter().map(|&probe| answered(&mut world, probe)));
    assert_eq!(answers, [[1; 14].as_slice(), &[0]].concat());
    world.connect(NODE, others[14]);
    assert_eq!(answered(&mut world, others[14]), 1);
    assert_eq!(world.neighbour(NODE, PROBE), None, "the one heard longest ago made room");

    others[..14].iter().for_each(|&probe| world.connect(NODE, probe));
    let (now, address) = (world.now(), world.address(PROBE));
    assert_eq!(world.node_mut(NODE).add_peer(now, address), Err(PeerError::Full));
}

#[test]
fn only_transient_neighbours_expire_and_after_70_seconds() {
    let mut world = pair();
    let permanent = join(&mut world, 2);
    world.connect(NODE, permanent);
    world.run_for(secs(69));
    assert!(world.neighbour(NODE, PROBE).is_some());
    world.listen(permanent, secs(2));
    assert!(world.neighbour(NODE, PROBE).is_none());
    assert!(world.listen(permanent, secs(600)).count(is_network_hash) >= 18);
}

#[test]
fn a_mapped_and_a_plain_address_are_one_neighbour() {
    let mut world = pair();
    let mapped = world.add_probe("[::ffff:127.0.0.1]:9");
    let plain = world.add_probe("127.0.0.1:9");
    world.connect(NODE, plain);
    world.ask(mapped, NODE, &[Tlv::Pad1]);
    assert_eq!(world.node(NODE).neighbours().count(), 2);
    assert!(world.neighbour(NODE, plain).unwrap().last_heard.is_some());
}

#[test]
fn neighbour_requests_go_out_only_below_five_neighbours() {
    for (count, expected) in [(4, 2..=5), (5, 0..=0)] {
        let mut world = pair();
        (2..=count).for_each(|port| _ = join(&mut world, port));
        world.run_for(secs(60));
        let asked = |probe| world.listen(probe, ms(0)).count(|tlv| *tlv == Tlv::NeighbourRequest);
        let asked: usize = (1..=count.into()).map(asked).sum();
        assert!(expected.contains(&asked), "{asked} with {count}");
    }
}

#[test]
fn a_request_names_another_neighbour_and_the_named_is_greeted_but_not_added() {
    let mut world = pair();
    let itself = Tlv::Neighbour(world.address(PROBE));
    assert_eq!(world.ask(PROBE, NODE, &[Tlv::NeighbourRequest]).tlvs(), [itself]);
    assert_eq!(world.ask(PROBE, NODE, &[Tlv::NeighbourRequest]).tlvs(), []);
    let other = join(&mut world, 2);
    assert_eq!(
        world.ask(PROBE, NODE, &[Tlv::NeighbourRequest]).tlvs(),
        [Tlv::Neighbour(world.address(other))]
    );

    let stranger = world.add_probe("[::1]:3");
    world.send(PROBE, NODE, &[Tlv::Neighbour(world.address(stranger))]);
    let hash = world.node_mut(NODE).network_hash();
    let greeting = [Tlv::NetworkHash(hash), Tlv::NodeStateRequest(world.id(NODE))];
    assert_eq!(world.listen(stranger, secs(30)).tlvs(), greeting);
    assert_eq!(world.neighbour(NODE, stranger), None);
}

#[test]
fn a_tables_worth_of_requests_is_answered_at_once() {
    let mut world = pair();
    join(&mut world, 2);
    let is_answered = |_: &u32| !world.ask(PROBE, NODE, &[Tlv::NeighbourRequest]).0.is_empty();
    assert_eq!((0..100).take_while(is_answered).count(), 15);
}

#[test]
fn link_local_addresses_stay_on_their_link() {
    let mut world = World::new(1, Link::perfect(1));
    world.add_ours(10, &Entries::new());
    let [a, same_link, other_link, global] =
        ["[fe80::a%2]:1", "[fe80::b%2]:1", "[fe80::c%3]:1", "[2001:db8::ff]:1"]
            .map(|at| world.add_probe(at));
    world.connect(NODE, a);
    world.ask(a, NODE, &[Tlv::Pad1]);
    let mut named = |asker| {
        world
            .ask(asker, NODE, &[Tlv::NeighbourRequest])
            .count(|tlv| matches!(tlv, Tlv::Neighbour(_)))
    };
    assert_eq!([same_link, other_link, global].map(&mut named), [1, 0, 0]);

    let stranger = world.add_probe("[fe80::d%3]:1");
    for (namer, greetings) in [(global, 0), (other_link, 1)] {
        world.send(namer, NODE, &[Tlv::Neighbour("[fe80::d]:1".parse().unwrap())]);
        assert_eq!(world.listen(stranger, ms(50)).count(is_network_hash), greetings);
    }
}

#[test]
fn answers_leave_from_the_address_that_was_written_to() {
    let mut world = pair();
    let (now, remote) = (world.now(), world.address(PROBE));
    let at = |text: &str| Some(text.parse::<SocketAddr>().unwrap());
    let (first, second, group) =
        (at("[2001:db8::a]:1212"), at("[2001:db8::b]:1212"), at("[ff12::1%2]:1212"));
    let earliest = Some(world.address(NODE));
    for (local, source) in [(first, first), (second, second), (first, first), (group, earliest)] {
        let node = world.node_mut(NODE);
        node.handle_datagram(now, Route { remote, local }, &pack(&[Tlv::NetworkStateRequest])[0]);
        assert_eq!(
            node.poll_transmit(now, &mut [0; 1024]).unwrap().route,
            Route { remote, local: source }
        );
    }
}

#[test]
fn a_node_given_its_own_address_drops_it() {
    let mut world = World::new(1, Link::perfect(1));
    world.add_ours(10, &Entries::new());
    world.connect(NODE, NODE);
    world.run_for(ms(10));
    assert_eq!(world.neighbour(NODE, NODE), None);
    let (now, own) = (world.now(), world.address(NODE));
    assert_eq!(world.node_mut(NODE).add_peer(now, own), Err(PeerError::Myself));
}

#[test]
fn a_node_that_reaches_itself_through_a_nat_drops_both_ends() {
    for appears_as in ["203.0.113.1:1212", "192.168.1.1:40000"] {
        let mut world = World::new(1, Link::perfect(1));
        world.add_ours(10, &Entries::new());
        let public = world.add_probe("203.0.113.1:1212");
        let other_end =
            if appears_as.starts_with("203") { public } else { world.add_probe(appears_as) };
        world.connect(NODE, public);
        for (into, out_of) in [(public, other_end), (other_end, public)].repeat(200) {
            for datagram in world.listen(into, ms(10)).0 {
                world.send_bytes(out_of, NODE, &datagram.bytes);
            }
        }
        assert_eq!(world.node(NODE).neighbours().count(), 0, "{appears_as}");
    }
}

#[test]
fn trickle_slows_to_20_seconds_and_only_a_change_resets_it() {
    let mut world = World::new(1, Link::perfect(1));
    world.add_ours(10, &Entries::new());
    world.add_probe("[::1]:1");
    for _ in 0..10 {
        world.send(PROBE, NODE, &[Tlv::Pad1]);
        world.run_for(secs(30));
    }
    let times = hashes(&world.listen(PROBE, ms(0)));
    assert!(times[0].0 <= Instant::ZERO + ms(2010));
    assert!(times[1].0 <= Instant::ZERO + ms(6010));
    assert!(keep_alive(&times[5..]), "{times:?}");

    for _ in 0..300 {
        world.send(PROBE, NODE, &[Tlv::NetworkHash(NetworkHash([7; 16]))]);
        world.run_for(ms(200));
    }
    assert!(world.listen(PROBE, ms(0)).count(is_network_hash) <= 4);
    world.post(NODE, b"news");
    assert_eq!(world.listen(PROBE, secs(1)).count(is_network_hash), 0);
    assert_eq!(world.listen(PROBE, ms(1010)).count(is_network_hash), 1);
}

#[test]
fn a_suppressed_neighbour_still_hears_from_us() {
    let mut world = pair();
    let hash = world.node_mut(NODE).network_hash();
    for _ in 0..600 {
        world.send(PROBE, NODE, &[Tlv::NetworkHash(hash)]);
        world.run_for(ms(500));
    }
    let times = hashes(&world.listen(PROBE, ms(0)));
    assert!(times.len() >= 12);
    assert!(keep_alive(&times), "{times:?}");
}

#[test]
fn a_base_peer_is_seldom_announced_to() {
    let mut world = pair();
    let announced = |world: &mut World| {
        let heard = world.listen(PROBE, secs(20));
        let all = heard.0.iter().flat_map(|it| dazibao::wire::parse(&it.bytes).unwrap().flatten());
        [heard.count(is_network_hash), all.filter(is_announcement).count()]
    };
    let [hashes, announcements] = announced(&mut world);
    assert!(hashes > 0 && announcements == hashes);

    let hash = [Tlv::NetworkHash(world.node_mut(NODE).network_hash())];
    let [hashes, announcements] = (0..30).fold([0, 0], |[hashes, announcements], _| {
        world.send(PROBE, NODE, &hash);
        let more = announced(&mut world);
        [hashes + more[0], announcements + more[1]]
    });
    assert!(hashes > 24 && announcements == hashes / 8, "{announcements} of {hashes}");
}
