//! The benchmark's scenarios, small.

use testkit::world::scenarios::{self, Kind};
use testkit::world::{ms, secs};

#[test]
fn a_post_crosses_the_network_at_once_and_soon_under_loss() {
    let times = scenarios::spread(1, Kind::Ours, 40, &[0.0, 0.2], 3);
    assert!(times[0].iter().all(|&took| took <= ms(200)), "{times:?}");
    assert!(times[1].iter().all(|&took| took <= secs(10)), "{times:?}");
}

#[test]
fn joining_five_neighbours_costs_little_more_than_one() {
    for neighbours in [Kind::Ours, Kind::Base] {
        let cost = scenarios::join_cost(1, Kind::Ours, neighbours, 500);
        assert!((0.6..=1.5).contains(&cost), "{cost}");
    }
}

#[test]
fn the_default_pace_fits_a_slow_uplink() {
    assert!(scenarios::bottleneck_drops(1, Kind::Ours, 1000, 3) < 0.01);
    assert!(scenarios::bottleneck_drops(1, Kind::Base, 1000, 3) > 0.1);
}

#[test]
fn a_lossy_join_does_not_wait_for_the_peers_timer() {
    for seed in 0..3 {
        assert!(scenarios::lossy_join(seed, Kind::Ours, 1000, 0.1) <= secs(15));
    }
}
