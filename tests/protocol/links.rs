//! Slow, lossy and narrow paths, and the base peers that are hardest to live with.

use dazibao::node::Pace;
use dazibao::wire::Seqno;
use testkit::sim::Bottleneck;
use testkit::world::scenarios::Kind;
use testkit::world::{Fault, links, secs};

use super::*;

#[test]
fn a_join_finds_the_rate_of_a_slow_line() {
    for kbits in [128, 32, 10] {
        let [took, ideal] = links::slow_join(1, Kind::Ours, 300, 1000 * kbits);
        assert!(took <= ideal * 3 / 2 + secs(5), "{took:?} for {ideal:?} at {kbits} kbit/s");
    }
}

#[test]
fn a_base_peer_behind_a_slow_line_gets_the_whole_wall() {
    for kbits in [128, 32] {
        let [took, _] = links::slow_join(1, Kind::Base, 500, 1000 * kbits);
        assert!(took <= secs(120), "{took:?} at {kbits} kbit/s");
    }
}

#[test]
fn random_loss_does_not_collapse_the_rate() {
    let join = |loss| links::join_over(1, Kind::Ours, 4000, Link::perfect(20).lossy(loss));
    let (clean, lossy) = (join(0.0), join(0.05));
    assert!(lossy <= 2 * clean, "{lossy:?} against {clean:?}");
}

#[test]
fn a_join_gets_through_where_large_datagrams_vanish() {
    for mtu in [1000, 576] {
        assert!(links::join_over(1, Kind::Ours, 500, links::black_hole(mtu)) <= secs(5));
        assert!(links::join_over(1, Kind::Base, 500, links::black_hole(mtu)) <= secs(60));
    }
}

#[test]
fn the_size_and_the_rate_come_back_when_the_path_mends() {
    let mut world = World::new(1, links::black_hole(576));
    let entries = world.random_entries(4000, 192, 192);
    let (server, newcomer) =
        (world.add_ours(4002, &entries), world.add_ours(4002, &Entries::new()));
    world.host_mut(server).uplink = Some(Bottleneck::new(128_000, 8000));
    world.connect(newcomer, server);
    world.run_for(secs(5));
    let path =
        |world: &World| world.neighbour(server, newcomer).map(|it| (it.max_datagram, it.slowed_to));
    assert!(matches!(path(&world), Some((512, Some(8_000..=32_000)))), "{:?}", path(&world));
    (world.link, world.host_mut(server).uplink) = (Link::perfect(20), None);
    world.run_for(secs(8));
    assert_eq!(path(&world), Some((1023, None)));
}

#[test]
fn a_peer_that_reads_once_a_second_is_read_as_fast_as_it_can_answer() {
    assert!(links::fetch_from_a_slow_reader(1, 1500) <= secs(32));
}

#[test]
fn a_burst_of_single_requests_draws_few_answers() {
    let (mut world, entries) = pair_with(36, (16, 16), |_| {});
    for request in requests(&entries) {
        world.send(PROBE, NODE, &[request]);
        world.run_for(std::time::Duration::from_micros(50));
    }
    let heard = world.listen(PROBE, ms(50));
    assert_eq!((heard.count(is_state), heard.0.len()), (36, 3), "the first waits for nothing");
}

#[test]
fn a_restless_peer_draws_three_lists_a_minute() {
    assert_eq!(links::lists_drawn_by_a_restless_peer(1, 500), 3.0);
}

#[test]
fn no_packet_has_a_body_of_two_bytes() {
    let mut world = World::new(1, Link::perfect(20));
    let entries = world.random_entries(100, 16, 16);
    world.add_ours(200, &Entries::new());
    let base = world.add_base(&entries, &[Fault::DropsTwoByteBodies, Fault::WrongNetworkHash]);
    world.log = Some(Vec::new());
    world.connect(base, NODE);
    world.run_for(secs(300));
    let log = world.log.take().unwrap();
    assert!(log.iter().all(|it| it.from != world.address(NODE) || it.bytes.len() != 6));
    assert_eq!(world.len(NODE), 102);
}

#[test]
fn a_peer_that_reverses_ids_stays_unproven() {
    let mut world = World::new(1, Link::perfect(20));
    world.add_ours(10, &Entries::new());
    let base = world.add_base(&Entries::new(), &[Fault::ReversesIds]);
    world.connect(base, NODE);
    world.run_for(secs(60));
    assert!(world.neighbour(NODE, base).is_some_and(|it| !it.proven && !it.extended));
}

#[test]
fn a_longer_route_is_not_taken_for_congestion() {
    let catch_up = |delay_before| {
        let mut world = World::new(1, Link::perfect(delay_before));
        let wall = world.random_entries(2000, 100, 100);
        let (_, base) = (world.add_ours(2100, &wall), world.add_base(&wall, &[]));
        world.connect(NODE, base);
        world.run_for(secs(120));
        world.link = Link::perfect(150);
        world.run_for(secs(120));
        for (&id, (seqno, _)) in &wall {
            world.base_mut(base).store(id, Seqno(seqno.0.wrapping_sub(1)), b"old");
        }
        let has_all =
            |it: &World| wall.iter().all(|(&id, (_, data))| it.data(base, id) == Some(data));
        world.run_until(secs(600), secs(1), has_all).unwrap()
    };
    assert!(catch_up(10) <= catch_up(150) + secs(2));
}

#[test]
fn heavy_loss_at_a_tiny_pace_leaves_the_ceiling() {
    let mut world = World::new(1, Link::perfect(20));
    let (wall, mut config) = (world.random_entries(1000, 16, 16), world.config(1024));
    config.pace = Pace::Fixed(5);
    let (_, base) = (world.add_node(config, &wall), world.add_base(&Entries::new(), &[]));
    let mut large = 0;
    world.drop_if = Some(Box::new(move |datagram| {
        large += u32::from(datagram.bytes.len() > 900);
        datagram.bytes.len() > 900 && large > 2
    }));
    world.connect(NODE, base);
    world.run_for(secs(10));
    assert_eq!(world.neighbour(NODE, base).unwrap().slowed_to, None);
}
