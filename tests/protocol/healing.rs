//! Finding the network again.

use dazibao::Instant;
use testkit::world::membership::{self, RELAY, relay_for, time_to_reach_all};
use testkit::world::secs;

use super::*;

#[test]
fn a_restarted_hub_has_its_neighbours_back_in_one_round_trip() {
    let (mut internet, _) = membership::crowd(1, 4, secs(1), 0.5);
    internet.add_base(RELAY);
    internet.run_for(secs(300));
    let (now, contacts) = (internet.now(), Vec::from_iter(internet.node(RELAY).contacts()));
    internet.restart(RELAY);
    contacts.into_iter().for_each(|at| internet.station_mut(RELAY).node.restore_contact(now, at));
    internet.run_for(ms(40));
    assert_eq!(internet.node(RELAY).neighbours().filter(|it| it.live).count(), 5);
    assert!(time_to_reach_all(&mut internet, RELAY) <= ms(100));
}

#[test]
fn on_loopback_too_a_greeting_with_an_equal_hash_is_answered() {
    let mut world = World::new(1, Link::perfect(1));
    let configs = [(); 2].map(|()| world.config(10));
    for (config, port) in configs.iter().zip(1..) {
        world.add(([127, 0, 0, 1], port).into(), world.boot(config.clone(), &Entries::new()));
    }
    world.connect(1, NODE);
    world.run_for(secs(60));
    world.host_mut(NODE).machine = world.boot(configs[0].clone(), &world.entries(NODE));
    let (now, contact) = (world.now(), world.address(1));
    world.node_mut(NODE).restore_contact(now, contact);
    world.run_for(ms(2));
    assert!(world.neighbour(NODE, 1).is_some_and(|it| it.live && it.chosen));
}

#[test]
fn retries_let_a_bad_connection_tracking_entry_expire() {
    for seed in 0..10 {
        let mut internet = relay_for(seed, 1);
        let host = internet.add_ours(2, true);
        internet.station_mut(host).nat.as_mut().unwrap().translates_from = Instant::ZERO + ms(500);
        internet.connect(host, RELAY);
        assert!((secs(30)..secs(120)).contains(&time_to_reach_all(&mut internet, RELAY)));
    }
}

#[test]
fn a_peer_that_does_not_answer_is_sent_only_greetings() {
    let mut world = pair();
    let (silent, added_at) = (world.add_probe("192.0.2.1:1212"), world.now());
    world.connect(NODE, silent);
    for round in 0..600_u16 {
        world.post(NODE, &round.to_be_bytes());
        world.run_for(secs(1));
    }
    let heard = world.listen(silent, ms(0));
    assert!((18..=22).contains(&heard.0.len()) && heard.bytes() == 60 * heard.0.len());
    assert_eq!(heard.count(is_network_hash), heard.0.len());
    let info = world.neighbour(NODE, silent).unwrap();
    assert_eq!((info.live, info.silent_since), (false, Some(added_at)));
    assert_eq!(info.bytes_out, heard.bytes() as u64);
}

#[test]
fn a_peer_that_was_this_node_is_tried_again_when_its_address_has_moved() {
    let mut internet = relay_for(1, 1);
    let (other, floating) =
        (internet.add_ours(2, false), internet.add_address(RELAY, "192.0.2.1:1212"));
    internet.connect_to(RELAY, floating);
    internet.run_for(secs(1000));
    assert_eq!(internet.node(RELAY).neighbours().count(), 0);
    internet.alias(floating, other);
    assert!(time_to_reach_all(&mut internet, RELAY) < membership::NEVER);
}
