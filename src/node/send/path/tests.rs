use super::*;
use crate::wire::{self, MAX_DATAGRAM};

const SHORT: usize = 100;
const LARGE: usize = 900;

fn at(millis: u64) -> Instant {
    Instant::ZERO + Duration::from_millis(millis)
}

fn new_path() -> Path {
    Path::new(size::MAX_SENT, &mut Random::for_tests(1))
}

/// Ends a datagram with a body of `length` bytes, and returns the id of its probe if it got one.
fn send(path: &mut Path, length: usize, now: Instant) -> Option<NodeId> {
    let mut buffer = [0; MAX_DATAGRAM];
    let mut writer = Writer::new(&mut buffer);
    (0..length).for_each(|_| assert!(writer.push(&Tlv::Pad1)));
    path.write_probe(&mut writer, true, now);
    match wire::parse(writer.finish()).unwrap().last() {
        Some(Ok(Tlv::NodeHash(probe))) => Some(probe.id),
        _ => None,
    }
}

/// A path on which `count` large datagrams have timed out, and the ping that follows if there is
/// one.
fn after_losing(count: u8) -> (Path, Option<NodeId>) {
    let mut path = new_path();
    (0..count).for_each(|_| _ = send(&mut path, LARGE, at(0)));
    path.poll(|| None, at(500));
    let ping = send(&mut path, SHORT, at(500));
    (path, ping)
}

/// A path that was found to be narrow at 550 ms, and whose time-out is 150 ms.
fn narrow_path() -> Path {
    let (mut path, ping) = after_losing(VANISHED);
    path.on_request(ping.expect("a ping"), None, at(550));
    path
}

#[test]
fn only_a_long_datagram_carries_a_probe() {
    assert_eq!(send(&mut new_path(), size::MAX_NODE_STATE, at(0)), None);
    assert_ne!(send(&mut new_path(), PROBED, at(0)), None);
}

#[test]
fn a_long_datagram_waits_for_a_ping_at_first_and_again_after_30_seconds() {
    let mut path = new_path();
    assert!(path.probe_first(at(0)));
    let ping = send(&mut path, 0, at(0)).expect("a ping");
    path.on_request(ping, None, at(50));
    assert!(!path.probe_first(at(30_049)));
    assert!(path.probe_first(at(30_050)));
}

#[test]
fn a_path_is_narrow_when_four_large_datagrams_vanish_and_a_ping_does_not() {
    assert_eq!(after_losing(3).1, None, "three may be lost by chance");
    assert_eq!(after_losing(4).0.max_datagram(), size::MAX_SENT, "the neighbour may be silent");
    assert_eq!(narrow_path().max_datagram(), SMALL);
}

#[test]
fn a_request_for_another_id_is_no_answer_to_a_ping() {
    let (mut path, ping) = after_losing(VANISHED);
    let mut other = ping.expect("a ping");
    other.0[0] ^= 1;
    path.on_request(other, None, at(550));
    assert_eq!(path.max_datagram(), size::MAX_SENT);
}

#[test]
fn a_narrow_path_to_a_base_peer_is_never_tried() {
    assert_eq!(narrow_path().limit(false, at(3_600_000)), SMALL);
}

#[test]
fn a_narrow_path_is_tried_at_once_and_then_at_gaps_that_grow_to_30_seconds() {
    let mut path = narrow_path();
    for millis in [550, 700, 1150, 2950, 10_150, 38_950, 68_950, 98_950] {
        assert_eq!(path.limit(true, at(millis - 1)), SMALL, "before {millis} ms");
        assert_eq!(path.limit(true, at(millis)), size::MAX_SENT, "at {millis} ms");
        send(&mut path, LARGE, at(millis));
    }
}

#[test]
fn an_answered_trial_makes_a_narrow_path_wide() {
    let mut path = narrow_path();
    let trial = send(&mut path, LARGE, at(700)).expect("a probe");
    path.on_request(trial, None, at(750));
    assert_eq!(path.max_datagram(), size::MAX_SENT);
}

#[test]
fn prompts_are_a_time_out_apart_or_a_quarter_of_the_neighbours_silence() {
    let mut path = new_path();
    for (now, again, pings) in [(1000, 1500, true), (1499, 1500, false), (8000, 10_000, true)] {
        assert_eq!(path.prompt(at(0), at(now)), at(again));
        assert_eq!(send(&mut path, 0, at(now)).is_some(), pings, "at {now} ms");
    }
}
