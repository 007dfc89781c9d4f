//! Which of our addresses a datagram leaves from, and what visitors and old neighbours are sent.

use std::net::SocketAddr;

use dazibao::Instant;
use dazibao::node::Route;
use dazibao::wire::{self, MAX_DATAGRAM};
use testkit::world::{pack, secs, state};

use super::ages::{WITH_AGES, age};
use super::joining::{GREETING, full_node, knock, one_each};
use super::*;

/// The routes of the Node States that `host` has to send now. The simulator would not show them.
fn routes_of_states(world: &mut World, host: usize) -> Vec<Route> {
    let (now, node) = (world.now(), world.node_mut(host));
    let (mut buffer, mut routes) = ([0; MAX_DATAGRAM], Vec::new());
    while let Some(transmit) = node.poll_transmit(now, &mut buffer) {
        let tlvs = wire::parse(&buffer[..transmit.len]).unwrap().flatten();
        routes.extend(tlvs.filter(is_state).map(|_| transmit.route));
    }
    routes
}

/// Two of our nodes, of which the first has dialled the second.
fn dialled_pair() -> World {
    let mut world = World::new(1, Link::perfect(20));
    (0..2).for_each(|_| _ = world.add_ours(10, &Entries::new()));
    world.connect(0, 1);
    world.run_for(secs(30));
    world
}

#[test]
fn a_node_that_dialled_sends_with_no_pinned_source() {
    let mut world = dialled_pair();
    world.post(0, b"news");
    assert_eq!(routes_of_states(&mut world, 0), [Route { remote: world.address(1), local: None }]);
}

#[test]
fn a_node_that_was_dialled_sends_from_the_address_that_was_written_to() {
    let mut world = dialled_pair();
    world.post(1, b"news");
    let expected = Route { remote: world.address(0), local: Some(world.address(1)) };
    assert_eq!(routes_of_states(&mut world, 1), [expected]);
}

#[test]
fn a_peer_that_writes_to_two_of_our_addresses_is_answered_from_each() {
    let mut world = pair();
    let remote = SocketAddr::from(([192, 0, 2, 1], 1212));
    let routes = [1, 2].map(|last| Route { remote, local: Some(([10, 0, 0, last], 1212).into()) });
    let request = pack(&[Tlv::NodeStateRequest(world.id(NODE))]).remove(0);
    for _ in 0..3 {
        let now = world.now();
        for route in routes {
            world.node_mut(NODE).handle_datagram(now, route, &request);
        }
        let mut answered = routes_of_states(&mut world, NODE);
        answered.sort_by_key(|route| route.local);
        assert_eq!(answered, routes);
        world.run_for(secs(1));
    }
}

#[test]
fn a_visitors_fresh_post_is_taken_although_every_lease_is_busy() {
    // The three youngest neighbours have only just come, so their visits are not over.
    let mut world = full_node(one_each);
    let visitor = world.add_ours(10, &Entries::new());
    let id = world.id(visitor);
    world.post(visitor, b"fresh");
    world.connect(visitor, NODE);
    world.run_for(ms(20));
    assert_eq!(world.neighbour(NODE, visitor), None);
    assert_eq!(world.data(NODE, id), Some(&b"fresh"[..]));
    assert!(age(&world, NODE, id).is_exact());
}

#[test]
fn a_full_node_takes_no_post_from_an_address_that_has_not_answered_its_own_invitation() {
    let mut world = full_node(one_each);
    let [invited, forger] = ["198.51.100.1:1", "198.51.100.2:1"].map(|at| world.add_probe(at));
    let cookie = challenge(&world.ask(invited, NODE, &[GREETING, WITH_AGES])).expect("a cookie");
    let answer = [GREETING, Tlv::NodeStateRequest(cookie), WITH_AGES, state(A, 1, b"fresh")];
    world.ask(invited, NODE, &[GREETING, WITH_AGES, state(A, 1, b"fresh")]);
    assert_eq!(world.data(NODE, A), None, "with no cookie");
    world.ask(forger, NODE, &answer);
    assert_eq!(world.data(NODE, A), None, "with the cookie of another address");
    world.ask(invited, NODE, &answer);
    assert_eq!(world.data(NODE, A), Some(&b"fresh"[..]));
}

/// What the node that was dialled sends in 22 minutes, while both post every 5 s.
fn sent_while_talking() -> Heard {
    let mut world = dialled_pair();
    world.log = Some(Vec::new());
    for _ in 0..22 * 12 {
        (0..2).for_each(|host| world.post(host, b"chatter"));
        world.run_for(secs(5));
        assert!(world.neighbour(1, 0).unwrap().live);
    }
    let mut sent = world.log.take().unwrap();
    sent.retain(|datagram| datagram.from == world.address(1));
    Heard(sent)
}

#[test]
fn neighbour_requests_go_on_while_two_neighbours_talk_every_five_seconds() {
    let times = sent_while_talking().times(|tlv| *tlv == Tlv::NeighbourRequest);
    assert!(times.len() >= 11, "{times:?}");
    assert!(times.is_sorted_by(|earlier, later| later.since(*earlier) <= secs(121)), "{times:?}");
}

#[test]
fn a_proof_is_renewed_every_ten_minutes_while_two_neighbours_talk_every_five_seconds() {
    let is_challenge = |tlv: &Tlv<'_>| matches!(tlv, Tlv::NodeHash(it) if it.is_challenge());
    let times = sent_while_talking().times(is_challenge);
    let seconds = Vec::from_iter(times.iter().map(|at| at.since(Instant::ZERO).as_secs()));
    assert_eq!(seconds, [600, 1200]);
}

#[test]
fn a_one_off_visitor_is_left_alone_once_it_has_expired() {
    let mut world = World::new(1, Link::perfect(1));
    (0..2).for_each(|_| _ = world.add_ours(10, &Entries::new()));
    world.connect(1, NODE);
    let visitor = knock(&mut world, "192.0.2.1:1212");
    assert!(world.neighbour(NODE, visitor).unwrap().live);
    world.listen(visitor, secs(71));
    assert_eq!(world.listen(visitor, secs(3600)).bytes(), 0);
    assert_eq!(world.node(NODE).spare_count(), 0);
}

#[test]
fn the_last_neighbour_is_greeted_for_a_while_however_briefly_it_stayed() {
    let mut world = World::new(1, Link::perfect(1));
    world.add_ours(10, &Entries::new());
    let visitor = knock(&mut world, "192.0.2.1:1212");
    world.listen(visitor, secs(900));
    assert!(world.listen(visitor, secs(900)).bytes() > 0);
    assert_eq!(world.listen(visitor, secs(3600)).bytes(), 0);
}
