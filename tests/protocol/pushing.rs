//! Changes go straight on, without loops or storms.

use dazibao::wire::{Seqno, Summary};
use testkit::world::{Fault, secs, state};

use super::*;

#[test]
fn a_change_goes_to_the_others_once_and_a_hash_follows() {
    let mut world = pair();
    let other = join(&mut world, 2);
    assert_eq!(world.ask(PROBE, NODE, &[state(A, 1, b"news")]).tlvs(), []);
    assert_eq!(world.listen(other, ms(0)).tlvs(), [state(A, 1, b"news")]);
    world.ask(other, NODE, &[state(A, 1, b"news")]);
    assert_eq!(world.listen(PROBE, secs(3)).count(is_state), 0);
    let hash = world.node_mut(NODE).network_hash();
    assert!(world.listen(other, ms(0)).tlvs().contains(&Tlv::NetworkHash(hash)));
}

#[test]
fn an_older_seqno_is_sent_ours_but_cannot_loop() {
    let mut world = pair();
    world.ask(PROBE, NODE, &[state(A, 5, b"new")]);
    let older = Tlv::NodeHash(Summary::of(A, Seqno(4), b"old"));
    assert_eq!(world.ask(PROBE, NODE, &[older]).tlvs(), [state(A, 5, b"new")]);
    let stubborn = (0..100)
        .take_while(|_| world.ask(PROBE, NODE, &[state(A, 4, b"old")]).count(is_state) == 1);
    assert_eq!(stubborn.count(), 8);
}

#[test]
fn every_older_state_of_a_batch_is_sent_ours() {
    let (mut world, entries) = pair_with(100, (4, 4), |_| {});
    let older = entries.iter().map(|(&id, (seqno, _))| state(id, seqno.0.wrapping_sub(1), b"old"));
    assert_eq!(world.ask(PROBE, NODE, &Vec::from_iter(older)).count(is_state), 100);
}

#[test]
fn a_fast_author_is_merged_and_the_last_post_arrives() {
    let mut world = pair();
    let other = join(&mut world, 2);
    for seqno in 1..=2000 {
        world.send(PROBE, NODE, &[state(A, seqno, b"again")]);
        world.run_for(ms(1));
    }
    let heard = world.listen(other, ms(240));
    assert!(heard.count(is_state) <= 20);
    assert_eq!(heard.tlvs().into_iter().rfind(is_state), Some(state(A, 2000, b"again")));
}

#[test]
fn a_fast_author_does_not_keep_lists_going() {
    let mut world = World::new(1, Link::perfect(20));
    let entries = world.random_entries(500, 16, 16);
    (0..3).for_each(|_| _ = world.add_ours(1000, &entries));
    (0..3).for_each(|host| world.connect(host, (host + 1) % 3));
    world.run_for(secs(60));
    let rounds = |world: &World| (0..3).map(|host| world.node(host).stats().rounds).sum::<u64>();
    let before = rounds(&world);
    for count in 0..3000_u16 {
        world.post(0, &count.to_be_bytes());
        world.run_for(ms(10));
    }
    world.run_for(ms(500));
    assert!(world.all_equal(0..3));
    assert!(rounds(&world) - before <= 6 * 5, "{}", rounds(&world) - before);
}

#[test]
fn a_wall_coming_in_is_announced_once_and_not_pushed() {
    let (mut world, _) = pair_with(0, (0, 0), |config| config.max_entries = 2000);
    let entries = world.random_entries(1500, 16, 16);
    let source = world.add_ours(2000, &entries);
    world.listen(PROBE, secs(30));
    world.connect(NODE, source);
    world.run_until(secs(5), ms(10), |world| world.len(NODE) == 1502).unwrap();
    let hash = world.node_mut(NODE).network_hash();
    assert_eq!(world.listen(PROBE, ms(200)).tlvs(), [Tlv::NetworkHash(hash)]);
}

#[test]
fn a_flood_of_unasked_entries_is_passed_on_in_full_datagrams() {
    let (mut world, _) = pair_with(0, (0, 0), |config| config.max_entries = 1000);
    let (other, entries) = (join(&mut world, 2), world.random_entries(900, 16, 16));
    world.ask(
        PROBE,
        NODE,
        &Vec::from_iter(entries.iter().map(|(&id, (seqno, data))| state(id, seqno.0, data))),
    );
    world.post(NODE, b"ours still goes");
    let heard = world.listen(other, ms(500));
    assert_eq!((heard.count(is_state), heard.0.len()), (901, 901_usize.div_ceil(23)));
}

#[test]
fn a_peer_that_ignores_pushes_asks_within_seconds() {
    let mut world = World::new(1, Link::perfect(20));
    let (ours, base) = (
        world.add_ours(10, &Entries::new()),
        world.add_base(&Entries::new(), &[Fault::IgnoresUnsolicited]),
    );
    world.connect(ours, base);
    world.run_for(secs(100));
    world.post(ours, b"news");
    world.run_for(secs(3));
    assert_eq!(world.data(base, world.id(ours)), Some(&b"news"[..]));
}

#[test]
fn a_cloned_id_races_slowly_and_is_reported() {
    let mut world = World::new(1, Link::perfect(1));
    let relay = world.add_ours(10, &Entries::new());
    for message in [b"one", b"two"] {
        let mut config = world.config(10);
        config.id = A;
        let clone = world.add_node(config, &Entries::new());
        world.post(clone, message);
        world.connect(clone, relay);
    }
    let seqno = |world: &World| world.entries(relay)[&A].0.0;
    world.run_for(secs(25));
    assert!((6..30).contains(&seqno(&world)), "{}", seqno(&world));
    assert!((1..=2).all(|clone| world.node(clone).is_cloned(world.now())));
    world.run_for(secs(3600));
    assert!(seqno(&world) < 150, "{}", seqno(&world));

    world.host_mut(2).up = false;
    world.run_for(secs(400));
    assert!(!world.node(1).is_cloned(world.now()));
    assert_eq!(world.data(relay, A), Some(&b"one"[..]));
}

#[test]
fn a_restart_recovers_its_seqno_at_once() {
    let mut world = World::new(1, Link::perfect(1));
    let relay = world.add_ours(10, &Entries::from([(A, (Seqno(500), b"before".to_vec()))]));
    let mut config = world.config(10);
    config.id = A;
    let node = world.add_node(config, &Entries::from([(A, (Seqno(0), b"after".to_vec()))]));
    world.connect(node, relay);
    world.run_for(ms(20));
    assert_eq!(world.entries(relay)[&A], (Seqno(501), b"after".to_vec()));
}

#[test]
fn several_old_versions_are_not_taken_for_a_clone() {
    let mut world = pair();
    let id = world.id(NODE);
    for seqno in [0, 100, 20_000, 40_000, 60_000, 65_535] {
        world.ask(PROBE, NODE, &[state(id, seqno, b"old")]);
        assert_eq!(world.node(NODE).own().seqno(), Seqno(seqno).next());
    }
    assert!(!world.node(NODE).is_cloned(world.now()));
}

#[test]
fn an_author_overtakes_a_version_half_the_circle_away() {
    for theirs in [32_768, 32_769, 32_770] {
        let mut world = World::new(1, Link::perfect(20));
        let version = |seqno, data: &[u8]| Entries::from([(A, (Seqno(seqno), data.to_vec()))]);
        let mut config = world.config(10);
        config.id = A;
        let author = world.add_node(config, &version(2, b"mine"));
        let follower = world.add_ours(10, &version(2, b"mine"));
        let sleeper = world.add_ours(10, &version(theirs, b"an earlier life"));
        world.set_link(follower, sleeper, Some(Link::CUT));
        world.set_link(sleeper, follower, Some(Link::CUT));
        world.connect(author, follower);
        world.run_for(secs(5));
        world.connect(author, sleeper);
        world.run_for(secs(10));
        assert!(world.all_equal(0..3), "{theirs}");
        assert_eq!(world.entries(follower)[&A], (Seqno(theirs + 1), b"mine".to_vec()));
        assert!(!world.node(author).is_cloned(world.now()));
    }
}
