//! Blocked ids, the library's filter, and blank entries on a full wall.

use dazibao::node::{BlockError, Pace};
use dazibao::wire::{Seqno, Summary};
use testkit::world::{Heard, secs, state};

use super::*;

/// Our node, with the settings that `tune` makes, beside another that holds `entries`.
fn beside(entries: usize, base: bool, tune: impl FnOnce(&mut Config)) -> (World, Entries) {
    let mut world = World::new(1, Link::perfect(20));
    let (entries, mut config) = (world.random_entries(entries, 16, 16), world.config(entries + 10));
    tune(&mut config);
    world.add_node(config, &Entries::new());
    let other = if base {
        world.add_base(&entries, &[])
    } else {
        world.add_ours(entries.len() + 10, &entries)
    };
    world.connect(NODE, other);
    world.run_for(secs(60));
    (world, entries)
}

#[test]
fn a_blocked_id_leaves_costs_little_and_comes_back_when_unblocked() {
    for base in [false, true] {
        let (mut world, entries) = beside(1000, base, |_| {});
        let id = *entries.keys().nth(500).unwrap();
        world.node_mut(NODE).block(id).unwrap();
        assert_eq!((world.data(NODE, id), world.node(NODE).wall().removals()), (None, 1));
        world.run_for(secs(600));

        world.log = Some(Vec::new());
        world.run_for(secs(600));
        let mut log = Heard(world.log.take().unwrap());
        // A base peer asks for our list three times a minute, as it does of any node that differs.
        log.0.retain(|it| !base || it.from == world.address(1));
        assert!(log.count(is_node_hash) == 0 && (base || log.bytes() < 8000), "{}", log.bytes());
        world.post(1, b"news");
        world.run_for(if base { secs(21) } else { ms(21) });
        assert_eq!(
            (world.data(NODE, world.id(1)), world.data(NODE, id)),
            (Some(&b"news"[..]), None)
        );

        assert!(world.node_mut(NODE).unblock(id) && !world.node_mut(NODE).unblock(id));
        world.run_for(secs(25));
        assert!(world.all_equal(0..2));
    }
}

#[test]
fn a_blocked_entry_that_was_owed_is_not_sent_and_the_rest_is() {
    let (mut world, entries) = pair_with(300, (192, 192), |config| {
        (config.pace, config.burst) = (Pace::Fixed(20_000), 1024);
    });
    let first = world.ask(PROBE, NODE, &requests(&entries)).count(is_state);
    let blocked = Vec::from_iter(entries.keys().skip(20).step_by(3).copied());
    blocked.iter().for_each(|&id| world.node_mut(NODE).block(id).unwrap());
    let rest = world.listen(PROBE, secs(5));
    assert_eq!(first + rest.count(is_state), 300 - blocked.len());
    assert_eq!(
        rest.count(|tlv| matches!(tlv, Tlv::NodeState(it, _) if blocked.contains(&it.id))),
        0
    );
}

#[test]
fn the_list_of_blocked_ids_is_bounded_and_never_holds_ours() {
    let (mut world, _) = pair_with(0, (0, 0), |config| config.max_entries = 1000);
    let node = world.node_mut(NODE);
    let results = Vec::from_iter((0..257_u64).map(|id| node.block(NodeId(id.to_be_bytes()))));
    assert_eq!((results[255], results[256]), (Ok(()), Err(BlockError::Full)));
    assert_eq!((node.block(node.id()), node.blocked().count()), (Err(BlockError::Myself), 256));
}

#[test]
fn a_small_node_keeps_only_the_ids_that_it_cares_for() {
    for base in [false, true] {
        let (world, entries) = beside(1000, base, |config| {
            config.max_entries = 64;
            config.filter = Some(&|id| id.0[7] < 8);
        });
        let kept = |entries: Entries| {
            Vec::from_iter(entries.into_keys().filter(|id| id.0[7] < 8 || *id == world.id(NODE)))
        };
        assert_eq!(Vec::from_iter(world.entries(NODE).into_keys()), kept(world.entries(1)));
        assert!(world.len(NODE) > 20 && world.len(1) == entries.len() + 2);
    }
}

#[test]
fn on_a_full_wall_a_blank_entry_gives_way_and_is_not_asked_for_again() {
    let (mut world, blanks) = pair_with(9, (0, 0), |config| config.max_entries = 10);
    world.ask(PROBE, NODE, &[state(NodeId([9; 8]), 0, b""), state(A, 1, b"data")]);
    assert_eq!((world.len(NODE), world.data(NODE, A)), (10, Some(&b"data"[..])));
    assert_eq!((world.data(NODE, NodeId([9; 8])), world.node(NODE).wall().removals()), (None, 1));

    let wanted = NodeId([8; 8]);
    let mut list =
        Vec::from_iter(blanks.iter().map(|(&id, (seqno, _))| Summary::of(id, *seqno, b"")));
    list.push(Summary::of(wanted, Seqno(1), b"more"));
    let heard = world.ask(PROBE, NODE, &Vec::from_iter(list.into_iter().map(Tlv::NodeHash)));
    assert_eq!(heard.tlvs(), [Tlv::NodeStateRequest(wanted)]);
}

#[test]
fn full_walls_of_blanks_take_every_post_and_then_rest() {
    let mut world = World::new(1, Link::perfect(20));
    let (blanks, posts) = (world.random_entries(299, 0, 0), world.random_entries(200, 8, 8));
    let hosts = [world.add_ours(300, &blanks), world.add_ours(300, &posts)];
    world.connect(0, 1);
    world.run_for(secs(120));
    assert!(hosts.iter().all(|&host| posts.keys().all(|&id| world.data(host, id).is_some())));
    let removals = |world: &World| hosts.map(|host| world.node(host).wall().removals());
    let before = removals(&world);
    world.run_for(secs(600));
    world.log = Some(Vec::new());
    world.run_for(secs(600));
    assert_eq!(removals(&world), before);
    assert!(Heard(world.log.take().unwrap()).bytes() < 100_000);
}
