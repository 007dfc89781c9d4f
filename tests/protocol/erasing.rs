//! Erasing other nodes' entries, and getting our own back from the network.

use dazibao::node::{Agreement, Pace};
use dazibao::wire::Seqno;
use testkit::world::{Fault, secs, state, without_heap};

use super::ages::extend_chain;
use super::*;

fn erase(world: &mut World, host: usize, id: NodeId) -> bool {
    let (now, node) = (world.now(), world.node_mut(host));
    without_heap(|| node.erase(now, id))
}

fn version_of_a(seqno: u16, data: &[u8]) -> Entries {
    Entries::from([(A, (Seqno(seqno), data.to_vec()))])
}

/// A chain of four that agree on a text under `A`. The third is a base peer.
fn mixed_chain() -> World {
    let (mut world, entries) = (World::new(1, Link::CUT), version_of_a(u16::MAX, b"text"));
    for host in 0..4 {
        match host {
            2 => world.add_base(&entries, &[Fault::Fragile]),
            _ => world.add_ours(10, &entries),
        };
    }
    (1..4).for_each(|host| extend_chain(&mut world, host));
    world.run_for(secs(100));
    assert!(world.all_equal(0..4));
    world
}

#[track_caller]
fn assert_everywhere(world: &World, id: NodeId, data: &[u8]) {
    for host in 0..4 {
        assert_eq!(world.data(host, id), Some(data), "on host {host}");
    }
    assert!(world.all_equal(0..4));
}

#[test]
fn an_erased_text_leaves_every_node_and_the_hashes_agree() {
    let mut world = mixed_chain();
    assert!(erase(&mut world, NODE, A));
    world.run_for(secs(60));
    assert_everywhere(&world, A, b"");
    assert_eq!(world.node_mut(0).network_hash(), world.node_mut(3).network_hash());
    assert_eq!(world.neighbour(1, 2).unwrap().agreement, Agreement::InSync);
}

#[test]
fn erasing_a_blank_or_unknown_entry_changes_nothing() {
    let mut world = pair();
    world.ask(PROBE, NODE, &[state(A, 1, b"")]);
    let before = world.entries(NODE);
    assert!(!erase(&mut world, NODE, A));
    assert!(!erase(&mut world, NODE, NodeId([9; 8])));
    assert_eq!(world.entries(NODE), before);
}

#[test]
fn a_node_that_was_away_does_not_bring_an_erased_text_back() {
    for away in [2, 3] {
        let mut world = mixed_chain();
        world.host_mut(away).up = false;
        erase(&mut world, NODE, A);
        world.run_for(secs(300));
        assert_eq!(world.data(away, A), Some(&b"text"[..]));
        world.host_mut(away).up = true;
        for _ in 0..1200 {
            world.run_for(ms(100));
            assert_eq!(world.data(1, A), Some(&b""[..]));
        }
        assert_everywhere(&world, A, b"");
    }
}

#[test]
fn a_live_author_takes_its_erased_entry_back() {
    for author in 1..4 {
        let mut world = mixed_chain();
        let id = world.id(author);
        world.post(author, b"alive");
        world.run_for(secs(60));
        assert!(erase(&mut world, NODE, id));
        world.run_for(secs(120));
        assert_everywhere(&world, id, b"alive");
    }
}

#[test]
fn ten_thousand_erasures_keep_to_the_pace_and_free_places_on_a_full_wall() {
    const PACE: u32 = 50_000;
    let mut world = World::new(1, Link::perfect(20));
    let entries = world.random_entries(10_000, 8, 8);
    let mut config = world.config(10_002);
    config.pace = Pace::Fixed(PACE);
    let most_in_a_second = u64::from(PACE + config.burst);
    world.add_node(config, &entries);
    let other = world.add_ours(10_002, &entries);
    (0..2).for_each(|host| world.post(host, b"not blank"));
    world.connect(NODE, other);
    world.run_for(secs(5));
    let offer = |world: &mut World, port| {
        let probe = world.add_probe(&format!("[::1]:{port}"));
        world.ask(probe, NODE, &[state(A, 1, b"new")]);
        let address = world.address(probe);
        world.node_mut(NODE).remove_peer(address);
        world.run_for(secs(2));
    };
    offer(&mut world, 1);
    assert_eq!(world.data(NODE, A), None);

    entries.keys().for_each(|&id| assert!(erase(&mut world, NODE, id)));
    // Each takes a name of 10 bytes and a state of 28, which makes 8 s.
    for _ in 0..12 {
        let before = world.node(NODE).stats().bytes_out;
        world.run_for(secs(1));
        let sent = world.node(NODE).stats().bytes_out - before;
        assert!(sent <= most_in_a_second, "{sent} bytes in a second");
    }
    let texts = world.node(other).wall().iter().filter(|entry| !entry.data().is_empty());
    assert_eq!(texts.count(), 2);

    offer(&mut world, 2);
    assert_eq!(world.data(other, A), Some(&b"new"[..]));
    assert!(world.all_equal(0..2));
}

/// A node with the id `A` that saved "closed" under seqno 1, and may have posted more. It has been
/// alone for ten minutes, and has just met a probe.
fn recovering() -> World {
    let mut world = World::new(1, Link::perfect(1));
    let mut config = world.config(10);
    config.id = A;
    world.add_node(config, &version_of_a(1, b"closed"));
    world.node_mut(NODE).recover_own_entry();
    world.run_for(secs(600));
    join(&mut world, 1);
    world
}

/// The node's wall once it has been sent this version of its entry.
fn after_hearing(world: &mut World, seqno: u16, data: &[u8]) -> Entries {
    world.ask(PROBE, NODE, &[state(A, seqno, data)]);
    world.entries(NODE)
}

#[test]
fn a_recovering_node_adopts_the_networks_later_versions_of_its_entry() {
    let mut world = recovering();
    assert_eq!(after_hearing(&mut world, 5, b"ajar"), version_of_a(5, b"ajar"));
    assert_eq!(after_hearing(&mut world, 7, b"open"), version_of_a(7, b"open"));
    assert_eq!(after_hearing(&mut world, 6, b"older"), version_of_a(7, b"open"));
    assert_eq!(world.node(NODE).next_seqno(), Seqno(8));
}

#[test]
fn a_post_ends_the_recovery_and_a_forger_is_then_overtaken() {
    let mut world = recovering();
    world.post(NODE, b"locked");
    assert_eq!(after_hearing(&mut world, 9, b"forged"), version_of_a(10, b"locked"));
}

#[test]
fn the_recovery_ends_three_minutes_after_contact_and_a_forger_is_then_overtaken() {
    let mut world = recovering();
    world.run_for(secs(179));
    assert_eq!(after_hearing(&mut world, 5, b"open"), version_of_a(5, b"open"));
    world.run_for(secs(2));
    assert_eq!(after_hearing(&mut world, 9, b"forged"), version_of_a(10, b"open"));
}
