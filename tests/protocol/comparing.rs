//! Comparing always ends, and the work that a neighbour can cause is bounded.

use testkit::fuzz::WorkMeter;
use testkit::world::{Fault, has_filler, secs, state, tlvs};

use super::ages::WITH_AGES;
use super::joining::GREETING;
use super::*;

/// A peer with this `fault` holds 2,000 entries. Our node lacks either a few of them or all.
fn assert_is_read(fault: Fault) {
    for stride in [100, 1] {
        let mut world = World::new(1, Link::perfect(20));
        let entries = world.random_entries(2000, 0, 20);
        let mut held = entries.clone();
        entries.keys().step_by(stride).for_each(|id| _ = held.remove(id));
        world.add_ours(2100, &held);
        let peer = world.add_base(&entries, &[fault]);
        world.connect(NODE, peer);
        world.run_until(secs(90), secs(1), |world| world.len(NODE) == 2002);
        assert_eq!(world.len(NODE), 2002, "when one entry in {stride} was lacking");
    }
}

#[test]
fn a_peer_that_announces_but_ignores_range_requests_is_read() {
    assert_is_read(Fault::IgnoresRanges);
}

#[test]
fn a_peer_that_splits_ranges_in_two_is_read() {
    assert_is_read(Fault::SplitsInTwo);
}

#[test]
fn a_peer_that_begins_a_comparison_every_half_second_is_read() {
    assert_is_read(Fault::ComparesConstantly);
}

#[test]
fn a_base_peer_on_a_narrow_path_is_sent_no_filler() {
    let mut world = World::new(1, Link::perfect(20));
    let entries = world.random_entries(300, 0, 192);
    world.add_ours(400, &entries);
    let peer = world.add_base(&Entries::new(), &[Fault::ExitsOnFiller]);
    world.set_link(NODE, peer, Some(Link { max_payload: 600, ..Link::perfect(20) }));
    // The log also holds the datagrams that are too long to reach the peer.
    world.log = Some(Vec::new());
    world.connect(NODE, peer);
    world.run_for(secs(300));
    assert_eq!(world.neighbour(NODE, peer).unwrap().max_datagram, 512);
    assert!(world.all_equal(0..2));
    let log = world.log.take().unwrap();
    assert!(!log.iter().any(|datagram| has_filler(&Vec::from_iter(tlvs(datagram)))));
}

/// For two seconds, a node with a large wall and so many `neighbours` posts every 2 ms. Each time
/// it is also sent the next of `packets` from `address`. Returns how often it hashed the wall.
fn hashes_within_the_limit<const N: usize>(
    neighbours: u16,
    address: &str,
    packets: &[[Tlv<'_>; N]],
) -> u64 {
    const ENTRIES: u64 = 4000;
    // Nobody asks about a range here, so only the part of the limit that is for hashing applies.
    const HASHING_LIMIT: (u64, u64) = (62_500, 3 * (ENTRIES + 1));
    let (mut world, _) = pair_with(ENTRIES as usize, (0, 0), |_| {});
    (2..=neighbours).for_each(|port| _ = join(&mut world, port));
    let sender = world.add_probe(address);
    let (node, now) = (world.node(NODE), world.now());
    let mut meters = [WorkMeter::new(node, now), WorkMeter::with_limit(HASHING_LIMIT, node, now)];
    for packet in packets.iter().cycle().take(1000) {
        world.post(NODE, b"a change");
        world.send(sender, NODE, packet);
        world.run_for(ms(2));
        meters.iter_mut().for_each(|meter| meter.check(world.node(NODE), world.now()));
    }
    world.node(NODE).stats().wall_hashes
}

const FLAPPING: &[[Tlv<'_>; 1]] = &[[WITH_AGES], [Tlv::Pad1]];

#[test]
fn a_neighbour_that_flaps_its_announcement_causes_bounded_work() {
    assert!(hashes_within_the_limit(1, "[::1]:99", FLAPPING) >= 10);
}

#[test]
fn an_unproven_address_that_flaps_its_announcement_causes_bounded_work() {
    assert!(hashes_within_the_limit(1, "192.0.2.1:1212", FLAPPING) >= 10);
}

#[test]
fn a_neighbour_that_greets_fast_causes_bounded_work() {
    // Its hashes are not checked while the comparison that the first one began is running.
    assert!(hashes_within_the_limit(1, "[::1]:99", &[[GREETING, WITH_AGES]]) < 10);
}

#[test]
fn a_neighbour_that_has_us_greet_many_addresses_causes_bounded_work() {
    let names = (1..=250).map(|last| [Tlv::Neighbour(([192, 0, 2, last], 1212).into())]);
    assert!(hashes_within_the_limit(1, "[::1]:99", &Vec::from_iter(names)) >= 3);
}

#[test]
fn a_stranger_that_greets_a_full_node_fast_causes_bounded_work() {
    assert!(hashes_within_the_limit(15, "192.0.2.1:1212", &[[GREETING, WITH_AGES]]) >= 10);
}

#[test]
fn equal_full_walls_stay_equal_when_blanks_are_evicted() {
    let mut world = World::new(1, Link::perfect(20));
    let blanks = world.random_entries(200, 0, 0);
    // The second node copies the wall, so it stores the entries in other slots.
    for entries in [&blanks, &Entries::new()] {
        let host = world.add_ours(202, entries);
        world.post(host, b"not blank");
    }
    world.connect(1, 0);
    world.run_for(secs(10));
    assert!(world.node(1).wall().is_full());

    let probe = world.add_probe("[::1]:1");
    let news = Vec::from_iter(world.random_entries(40, 8, 8));
    for (round, both) in news.chunks(2).enumerate() {
        for (host, (id, (seqno, data))) in both.iter().enumerate() {
            world.send(probe, host, &[state(*id, seqno.0, data)]);
        }
        world.run_for(secs(3));
        assert!(world.all_equal(0..2), "after round {round}");
    }
    assert_eq!(world.node(0).wall().removals(), 40);
}
