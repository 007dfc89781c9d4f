//! Whole private walls in the simulator.

use testkit::private::{Fleet, chaos};
use testkit::world::{ms, secs};

/// Every member names the first, and all have the wall.
fn star(seed: u64, count: usize) -> Fleet {
    let mut fleet = Fleet::with_members(seed, count, 60);
    fleet.log = Some(Vec::new());
    (1..count).for_each(|host| fleet.introduce(host, 0));
    fleet.run_until(secs(120), secs(1), Fleet::agrees).expect("all join");
    fleet
}

#[test]
fn walls_converge_through_faults_replays_tampering_and_a_rotation() {
    for seed in 0..6 {
        assert!(chaos(seed, 3 + seed as usize).is_some(), "seed {seed}");
    }
}

#[test]
fn no_id_text_or_hash_is_on_the_wire() {
    let mut fleet = star(1, 3);
    let node = &mut fleet.host_mut(0).machine.node;
    let mut secrets = vec![node.network_hash().0.to_vec()];
    for entry in node.wall().iter().filter(|entry| entry.data().len() >= 8) {
        secrets.extend([&entry.id().0[..], &entry.summary().hash.0, entry.data()].map(Vec::from));
    }
    let log = fleet.log.take().unwrap();
    let seen = std::collections::HashSet::<&[u8]>::from_iter(
        log.iter().flat_map(|it| it.bytes.windows(8)),
    );
    assert!(secrets.len() > 100 && secrets.iter().all(|secret| !seen.contains(&secret[..8])));
}

#[test]
fn members_meet_by_referral_and_outlive_the_one_they_named() {
    let mut fleet = star(2, 6);
    fleet.run_for(secs(120));
    fleet.host_mut(0).up = false;
    fleet.publish(1, b"still here");
    fleet.run_for(secs(1));
    let id = fleet.hosts()[1].machine.node.id();
    for member in fleet.members().skip(1) {
        assert_eq!(member.node.wall().get(id).unwrap().data(), b"still here");
    }
}

#[test]
fn posts_keep_their_speed_all_through_a_rotation() {
    let mut fleet = star(3, 6);
    fleet.run_for(secs(60));
    for post in 0.. {
        fleet.publish(post % 6, &[post as u8; 192]);
        let is_rotating = fleet.rotate();
        assert!(fleet.run_until(ms(100), ms(10), Fleet::agrees).is_some(), "post {post}");
        fleet.run_for(secs(1));
        if !is_rotating {
            break;
        }
    }
    assert!(fleet.members().all(|member| member.transport.stats().unauthenticated == 0));
}
