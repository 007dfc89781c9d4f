//! An entry's age is the time since its author posted it, or else is shown as a lower bound.

use std::time::Duration;

use dazibao::node::Pace;
use dazibao::wall::{Age, Cursor};
use dazibao::wire::extension::{self, AGES, Extension};
use testkit::sim::Datagram;
use testkit::world::{Fault, secs, state, tlvs};

use super::*;

/// The announcement of a node that tells ages and reads them.
pub const WITH_AGES: Tlv<'_> = Tlv::NodeStateRequest(extension::announcement([0x80, 0]));

const B: NodeId = NodeId([9; 8]);

pub fn age(world: &World, host: usize, id: NodeId) -> Age {
    world.node(host).wall().get(id).expect("the entry").age(world.now())
}

/// Connects `host` to the one before it, in a world whose other links are cut.
pub fn extend_chain(world: &mut World, host: usize) {
    world.set_link(host, host - 1, Some(Link::perfect(20)));
    world.set_link(host - 1, host, Some(Link::perfect(20)));
    world.connect(host, host - 1);
}

#[track_caller]
fn assert_exactly(age: Age, expected: Duration) {
    assert!(age.is_exact(), "{age:?}");
    assert!(age.duration().abs_diff(expected) <= secs(2), "{age:?} is not {expected:?}");
}

fn is_ages(tlv: &Tlv<'_>) -> bool {
    matches!(tlv, Tlv::Unknown(AGES, _))
}

/// Three nodes join a chain, 100 s apart. Its first node knows the exact ages of `count` entries,
/// which all differ, and the others lack one in every `stride` of them. Returns the extension TLVs
/// that went by.
fn join_late(count: usize, stride: usize) -> Vec<Extension> {
    let mut world = World::new(1, Link::CUT);
    let entries = world.random_entries(count, 1, 100);
    let lacking = Vec::from_iter(entries.keys().copied().step_by(stride).zip(1..));
    let mut held = entries.clone();
    world.add_ours(300, &entries);
    for &(id, hours) in &lacking {
        let now = world.now();
        world.node_mut(NODE).set_age(now, id, Age::Exactly(secs(3600 * hours)));
        held.remove(&id);
    }
    world.post(NODE, b"posted at the start");
    world.log = Some(Vec::new());
    for _ in 0..3 {
        world.run_for(secs(100));
        let joiner = world.add_ours(300, &held);
        extend_chain(&mut world, joiner);
    }
    world.run_for(secs(10));
    assert_exactly(age(&world, 3, world.id(NODE)), secs(310));
    for (id, hours) in lacking {
        assert_exactly(age(&world, 3, id), secs(3600 * hours + 310));
    }
    super::extension::extensions(&Heard(world.log.take().unwrap()))
}

#[test]
fn exact_ages_reach_late_joiners_that_compare_ranges() {
    let used = join_late(200, 20);
    assert!(used.iter().any(|tlv| matches!(tlv, Extension::RangeSplit { .. })));
}

#[test]
fn exact_ages_reach_late_joiners_that_fetch_whole_ranges() {
    let used = join_late(200, 1);
    assert!(used.iter().any(|tlv| matches!(tlv, Extension::Entries { .. })));
}

#[test]
fn exact_ages_reach_late_joiners_that_request_each_entry() {
    let used = join_late(8, 1);
    assert!(!used.iter().any(|tlv| matches!(tlv, Extension::Entries { .. })));
}

#[test]
fn a_fresh_post_on_a_quiet_link_has_an_exact_age_and_costs_no_ages_tlv() {
    let mut world = World::new(1, Link::CUT);
    (0..3).for_each(|_| _ = world.add_ours(10, &Entries::new()));
    (1..3).for_each(|host| extend_chain(&mut world, host));
    world.run_for(secs(100));
    world.log = Some(Vec::new());
    world.post(NODE, b"fresh");
    world.run_for(secs(10));
    assert_exactly(age(&world, 2, world.id(NODE)), secs(10));
    let mut pushes = world.log.take().unwrap();
    pushes.retain(|datagram| tlvs(datagram).any(|tlv| is_state(&tlv)));
    assert_eq!(pushes.len(), 2);
    assert_eq!(Heard(pushes).count(is_ages), 0);
}

#[test]
fn a_fresh_post_has_a_record_of_one_byte_while_the_announcement_is_recent() {
    let mut world = pair();
    world.ask(PROBE, NODE, &[WITH_AGES]);
    world.post(NODE, b"fresh");
    assert_eq!(world.listen(PROBE, ms(50)).count(|tlv| *tlv == Tlv::Unknown(AGES, &[0])), 1);
}

#[test]
fn a_state_with_no_age_counts_as_fresh_only_from_a_neighbour_that_has_told_ages() {
    let mut world = pair();
    world.ask(PROBE, NODE, &[WITH_AGES, state(A, 1, b"a")]);
    assert!(!age(&world, NODE, A).is_exact());
    world.ask(PROBE, NODE, &[WITH_AGES, Tlv::Unknown(AGES, &[])]);
    world.ask(PROBE, NODE, &[WITH_AGES, state(B, 1, b"b")]);
    assert_exactly(age(&world, NODE, B), secs(0));
}

/// A chain of an author, a peer with this `fault` that tells no ages, and two of our nodes. Each
/// joins 200 s after the one before.
fn assert_lower_bound_behind(fault: Fault) {
    let mut world = World::new(1, Link::CUT);
    world.log = Some(Vec::new());
    world.add_ours(10, &Entries::new());
    world.post(NODE, b"posted at the start");
    for host in 1..=3 {
        world.run_for(secs(200));
        match host {
            1 => world.add_base(&Entries::new(), &[fault]),
            _ => world.add_ours(10, &Entries::new()),
        };
        extend_chain(&mut world, host);
    }
    world.run_for(secs(10));
    let [near, far] = [2, 3].map(|host| age(&world, host, world.id(NODE)));
    assert!(!near.is_exact());
    assert!(!far.is_exact());
    assert!((secs(150)..=secs(210)).contains(&near.duration()), "{near:?}");
    assert!(far.duration().abs_diff(near.duration()) <= secs(1), "{far:?} after {near:?}");

    let mut sent = world.log.take().unwrap();
    sent.retain(|datagram| datagram.to == world.address(1));
    assert_eq!(Heard(sent).count(is_ages), 0);
}

#[test]
fn behind_a_base_peer_an_age_is_a_lower_bound_and_the_peer_is_sent_no_ages() {
    assert_lower_bound_behind(Fault::Fragile);
}

#[test]
fn behind_an_earlier_release_an_age_is_a_lower_bound_and_the_peer_is_sent_no_ages() {
    // This peer speaks the extension, and announces it with no flags.
    assert_lower_bound_behind(Fault::SplitsInTwo);
}

#[test]
fn old_answers_wait_for_a_ping_once_the_announcement_is_stale() {
    let (mut world, entries) = pair_with(40, (192, 192), |config| {
        config.pace = Pace::Fixed(1000);
        config.burst = 1024;
    });
    world.send(PROBE, NODE, &[&[WITH_AGES], &requests(&entries)[..]].concat());
    let (mut states, mut pings) = (0, 0);
    while states < entries.len() {
        let heard = world.listen(PROBE, secs(3));
        for datagram in heard.0.iter().filter(|it| tlvs(it).any(|tlv| is_state(&tlv))) {
            assert!(tlvs(datagram).any(|tlv| is_ages(&tlv)), "states came without their ages");
        }
        states += heard.count(is_state);
        if states < entries.len() {
            let ping = challenge(&heard).expect("a ping");
            world.send(PROBE, NODE, &[WITH_AGES, Tlv::NodeStateRequest(ping)]);
            pings += 1;
        }
        assert!(pings < 20, "the answers have stopped at {states}");
    }
    assert!(pings >= 2, "extension TLVs were sent long after the announcement");
}

#[test]
fn an_old_version_is_named_and_not_pushed_once_the_announcement_is_stale() {
    let mut world = pair();
    let source = join(&mut world, 2);
    world.send(PROBE, NODE, &[WITH_AGES]);
    world.listen(PROBE, secs(3));
    world.send(source, NODE, &[WITH_AGES, state(A, 1, b"old"), Tlv::Unknown(AGES, &[8 * 10])]);
    let heard = world.listen(PROBE, secs(1));
    assert_eq!(heard.count(is_state), 0);
    assert_eq!(heard.count(is_node_hash), 1);

    let Heard(heard) = world.ask(PROBE, NODE, &[WITH_AGES, Tlv::NodeStateRequest(A)]);
    let has_age = |it: &Datagram| tlvs(it).any(|tlv| tlv == Tlv::Unknown(AGES, &[8 * 11]));
    assert!(heard.iter().any(has_age), "{heard:?}");
}

/// The ages that two Node States get from an Ages TLV with this `body`, in whole seconds.
fn ages_from(body: &[u8]) -> [Age; 2] {
    let mut world = pair();
    let packet = [WITH_AGES, state(A, 1, b"a"), state(B, 1, b"b"), Tlv::Unknown(AGES, body)];
    world.ask(PROBE, NODE, &packet);
    [A, B].map(|id| match age(&world, NODE, id) {
        Age::Exactly(time) => Age::Exactly(secs(time.as_secs())),
        Age::AtLeast(time) => Age::AtLeast(secs(time.as_secs())),
    })
}

#[test]
fn states_beyond_the_end_of_a_short_ages_tlv_get_lower_bounds() {
    assert_eq!(ages_from(&[8 * 5]), [Age::Exactly(secs(5)), Age::AtLeast(secs(0))]);
    assert_eq!(ages_from(&[]), [Age::AtLeast(secs(0)); 2]);
}

#[test]
fn a_malformed_ages_tlv_gives_every_state_a_lower_bound() {
    assert_eq!(ages_from(&[8 * 5, 0x80]), [Age::AtLeast(secs(0)); 2]);
}

#[test]
fn setting_an_age_is_no_change_of_the_wall() {
    let mut world = pair();
    world.ask(PROBE, NODE, &[state(A, 1, b"a")]);
    let other = join(&mut world, 2);
    let (now, node) = (world.now(), world.node_mut(NODE));
    let (hash, mut cursor) = (node.network_hash(), Cursor::START);
    while node.wall().next_change(&mut cursor).is_some() {}

    node.set_age(now, A, Age::Exactly(secs(86_400)));
    assert_eq!(node.network_hash(), hash);
    assert!(node.wall().next_change(&mut cursor).is_none());
    assert_exactly(age(&world, NODE, A), secs(86_400));
    assert_eq!(world.listen(other, secs(5)).count(|tlv| is_state(tlv) || is_node_hash(tlv)), 0);
}
