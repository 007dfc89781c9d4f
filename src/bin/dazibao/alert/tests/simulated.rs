//! The watcher on real nodes, in the simulator.

use dazibao::Instant;
use dazibao::wire::Seqno;
use testkit::sim::Link;

use super::NOTHING;
use super::fleet::Fleet;

#[test]
fn a_death_at_the_default_period_is_told_within_two_minutes() {
    for seed in 0..3 {
        let mut fleet = Fleet::new(seed, 12, 30, 0.05, &[0, 1]);
        assert_eq!(fleet.run(100 + 10 * seed), [NOTHING; 2]);
        fleet.world.host_mut(7).up = false;
        assert_eq!(fleet.run(60), [NOTHING; 2]);
        assert_eq!(fleet.run(60), [["m7 is down"]; 2], "seed {seed}");
        fleet.world.host_mut(7).up = true;
        assert_eq!(fleet.run(90), [["m7 is up"]; 2], "seed {seed}");
    }
}

#[test]
fn a_hub_or_a_member_that_is_cut_off_tells_of_no_death() {
    for (period, length) in [(2, 10), (2, 30), (2, 55), (5, 20), (5, 200), (30, 50), (30, 400)] {
        for watcher in [0, 3] {
            let mut fleet = Fleet::new(length, 6, period, 0.0, &[watcher]);
            fleet.run(40);
            fleet.world.host_mut(watcher).side = 1;
            let mut told = fleet.run(length).concat();
            fleet.world.host_mut(watcher).side = 0;
            told.extend(fleet.run(120).concat());
            let spell = ["alone", "up"].map(|state| format!("m{watcher} is {state}"));
            let expected = if length < 70 { &[][..] } else { &spell };
            assert_eq!(told, expected, "m{watcher} for {length} s, at a period of {period} s");
        }
    }
}

#[test]
fn a_node_that_hears_but_is_not_heard_tells_of_no_death() {
    for period in [2, 30] {
        let mut fleet = Fleet::new(1, 6, period, 0.0, &[0]);
        fleet.run(40);
        (1..6).for_each(|host| fleet.world.set_link(0, host, Some(Link::CUT)));
        assert_eq!(fleet.run(600), [["m0 is alone"]], "at a period of {period} s");
    }
}

#[test]
fn a_script_that_dies_beside_a_live_node_is_down_on_a_wall_of_two() {
    for period in [1, 30] {
        let mut fleet = Fleet::new(1, 2, period, 0.0, &[0]);
        fleet.run(40);
        fleet.posts_at[1] = Instant::MAX;
        assert_eq!(fleet.run(3 * period + 35), [["m1 is down"]], "at a period of {period} s");
    }
}

#[test]
fn a_laptop_that_returns_with_seqnos_half_a_circle_ahead_raises_nothing() {
    let mut fleet = Fleet::new(1, 8, 30, 0.05, &[0, 1]);
    fleet.run(100);
    let mut stale = fleet.world.entries(0);
    stale.values_mut().for_each(|(seqno, _)| *seqno = Seqno(seqno.0 + 32_000));
    let laptop = fleet.world.add_ours(128, &stale);
    fleet.world.connect(laptop, 0);
    assert_eq!(fleet.run(300), [NOTHING; 2]);
    let seqno = fleet.world.node(5).own().seqno();
    assert!(seqno.0 > 32_000, "the stale version has not spread: {seqno}");
}

#[test]
fn a_member_with_no_place_at_a_full_hub_tells_of_the_dead_and_of_no_other() {
    let mut fleet = Fleet::new(1, 20, 30, 0.05, &[0, 19]);
    let hub = fleet.world.address(0);
    fleet.world.drop_if =
        Some(Box::new(move |datagram| datagram.from != hub && datagram.to != hub));
    assert_eq!(fleet.run(300), [NOTHING; 2]);
    fleet.world.host_mut(7).up = false;
    assert_eq!(fleet.run(180), [["m7 is down"]; 2]);

    fleet.world.host_mut(0).side = 1;
    assert_eq!(fleet.run(200), [["m0 is alone"], ["m19 is alone"]]);
    fleet.world.host_mut(0).side = 0;
    assert_eq!(fleet.run(200), [["m0 is up"], ["m19 is up"]]);
}
