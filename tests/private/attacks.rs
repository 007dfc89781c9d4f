//! What somebody who lacks the key can do with recorded, altered and made-up datagrams.

use std::time::Duration;

use dazibao::base::random::Random;

use crate::handshakes::{connected, passes_at_once};
use testkit::private::{Datagram, PLACES, Switchboard, address, group, keys};

const HELLO: u8 = 0xe2;
const INITIATION: u8 = 0xe4;
const CHECKED_DATA: u8 = 0xe6;
const RESET: u8 = 0xe7;

/// The attacker's own.
const ELSEWHERE: usize = 99;

fn recorded(board: &Switchboard, kind: u8) -> Datagram {
    board.log.iter().find(|datagram| datagram.bytes[0] == kind).expect("such a message").clone()
}

#[test]
fn a_change_of_any_bit_or_of_the_length_is_counted_and_not_answered() {
    let mut board = Switchboard::new(2);
    // The greeting is sent on a session that is lost, so that there is a Reset too.
    assert!(passes_at_once(&mut board, 0, 1));
    board.run(5);
    board.restart(1);
    board.send(0, address(1), b"greeting");
    let mut forged = 0;
    while let Some(genuine) = board.wire.pop_front() {
        let (host, len) = (usize::from(genuine.to == address(1)), genuine.bytes.len());
        let flipped = (0..8 * len).map(|bit| {
            let mut bytes = genuine.bytes.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            bytes
        });
        let cut = (0..len).map(|len| genuine.bytes[..len].to_vec());
        for bytes in flipped.chain(cut).chain([[&genuine.bytes[..], &[0]].concat()]) {
            assert!(!board.inject(host, &Datagram { bytes, ..genuine.clone() }));
            forged += 1;
        }
        assert!(board.wire.is_empty() && board.received(host).is_empty());
        board.deliver(&genuine);
    }
    assert_eq!(board.received(1), [b"greeting"]);
    let counted = board.hosts.iter().map(|host| host.transport.stats().unauthenticated);
    assert_eq!(counted.sum::<u64>(), forged);
}

#[test]
fn replays_from_anywhere_at_any_time_draw_only_cookies_and_resets_and_leave_the_session_alone() {
    let mut board = connected();
    assert!(passes_at_once(&mut board, 1, 0));
    let recording = board.log.clone();
    for pause in [0, 2, 15, 30] {
        board.run(pause);
        for (datagram, host) in recording.iter().flat_map(|it| [(it, 0), (it, 1)]) {
            for from in [address(0), address(1), address(ELSEWHERE)] {
                let replay = Datagram { from, to: address(host), bytes: datagram.bytes.clone() };
                let may_be_answered = [HELLO, CHECKED_DATA].contains(&replay.bytes[0]);
                assert!(!board.inject(host, &replay) || may_be_answered);
            }
        }
        assert!(board.wire.iter().all(|answer| [HELLO + 1, RESET].contains(&answer.bytes[0])));
        board.run_through(Duration::ZERO, |answer| answer.bytes[0] != RESET);
        for host in [0, 1] {
            assert!(board.received(host).is_empty());
            assert!(board.hosts[host].transport.sessions().eq([(address(1 - host), 0)]));
            assert!(passes_at_once(&mut board, host, 1 - host));
            assert_eq!(board.hosts[host].transport.stats().handshakes, 1);
            board.received(host);
        }
    }
}

#[test]
fn a_copy_that_arrives_first_from_elsewhere_does_not_take_the_session_there() {
    let mut board = connected();
    board.send(0, address(1), b"packet");
    let copy = Datagram { from: address(ELSEWHERE), ..board.wire[0].clone() };
    board.deliver(&copy);
    board.run(5);
    assert_eq!(board.hosts[1].mailbox.received, [(address(0), b"packet".to_vec())]);
    let sent_there = board.log.iter().filter(|datagram| datagram.to == address(ELSEWHERE));
    assert_eq!(Vec::from_iter(sent_there.map(|datagram| datagram.bytes[0])), [RESET]);
}

#[test]
fn a_recorded_reset_causes_no_second_handshake() {
    let mut board = connected();
    board.restart(1);
    assert!(passes_at_once(&mut board, 0, 1));
    let reset = recorded(&board, RESET);
    for _ in 0..10 {
        assert!(passes_at_once(&mut board, 0, 1));
        board.deliver(&reset);
        assert!(board.wire.is_empty());
    }
}

#[test]
fn as_many_recordings_as_there_are_places_are_each_limited() {
    for round in 0..10 {
        let mut board = Switchboard::new(PLACES + 1);
        (0..round).for_each(|_| (1..=PLACES).for_each(|host| board.restart(host)));
        (1..=PLACES).for_each(|host| board.send(host, address(0), b"greeting"));
        let hellos = board.log.clone();
        let answered = hellos.iter().cycle().take(300).filter(|hello| board.inject(0, hello));
        assert_eq!(answered.count(), 4 * PLACES);
    }
}

#[test]
fn a_recording_means_nothing_after_a_restart() {
    let mut board = connected();
    let recording = board.log.clone();
    (0..2).for_each(|host| board.restart(host));
    board.send(0, address(1), b"lost");
    board.wire.clear();
    recording.iter().for_each(|datagram| board.deliver(datagram));
    for host in &board.hosts {
        assert!(host.mailbox.received.is_empty() && host.transport.sessions().next().is_none());
    }
}

#[test]
fn an_initiation_is_spent_although_its_sender_has_lost_its_place() {
    let mut board = Switchboard::new(PLACES + 2);
    assert!((1..PLACES + 2).all(|member| passes_at_once(&mut board, member, 0)));
    assert_eq!(board.hosts[0].transport.stats().evicted, 1);
    assert!(!board.inject(0, &recorded(&board, INITIATION)));
    assert_eq!(board.hosts[0].transport.stats().evicted, 1);
}

#[test]
fn an_earlier_initiation_does_not_displace_a_later_one() {
    let mut board = connected();
    let earlier = recorded(&board, INITIATION);
    board.restart(0);
    board.send(0, address(1), b"greeting");
    while let Some(datagram) = board.wire.pop_front() {
        board.deliver(&datagram);
        assert!(!board.inject(1, &earlier));
    }
    assert_eq!(board.received(1), [b"greeting"]);
}

#[test]
fn hellos_and_beacons_replayed_from_many_addresses_take_no_place() {
    let mut board = connected();
    (0..2).for_each(|host| board.send(host, group(), b"greeting"));
    for datagram in [recorded(&board, HELLO), recorded(&board, 0xe1)] {
        for from in (ELSEWHERE..ELSEWHERE + 10 * PLACES).map(address) {
            board.run(1);
            assert!(board.inject(1, &Datagram { from, ..datagram.clone() }));
        }
    }
    board.wire.clear();
    let sent = board.log.len();
    board.run(60);
    assert_eq!((board.log.len(), board.hosts[1].transport.stats().evicted), (sent, 0));
}

#[test]
fn a_flood_of_one_message_draws_two_answers_a_second_and_keeps_no_member_out() {
    for kind in [HELLO, INITIATION, CHECKED_DATA] {
        let mut board = Switchboard::new(3);
        board.send(0, address(1), b"greeting");
        // The first packet is lost, so the responder is ready to repeat its Response.
        board.run_through(Duration::ZERO, |datagram| datagram.bytes[0] != CHECKED_DATA);
        if kind == CHECKED_DATA {
            board.restart(1);
        }
        board.restart(0);
        let (replay, mut answers) = (recorded(&board, kind), 0);
        for _ in 0..500 {
            answers += usize::from(board.inject(1, &replay));
            board.run_through(Duration::from_millis(10), |_| false);
        }
        assert!((12..=14).contains(&answers), "{answers}");
        assert_eq!(board.hosts[1].transport.stats().replayed, 500 - answers as u64);
        assert!(passes_at_once(&mut board, 2, 1));
    }
}

#[test]
fn a_replayed_beacon_cannot_put_the_attacker_between_two_members() {
    let mut board = Switchboard::new(2);
    (0..2).for_each(|host| board.send(host, group(), b"greeting"));
    let beacon = recorded(&board, 0xe1);
    assert!(board.inject(1, &Datagram { from: address(ELSEWHERE), ..beacon }));
    let bytes = recorded(&board, HELLO).bytes;
    for to in [address(0), group()] {
        assert!(!board.inject(0, &Datagram { from: address(ELSEWHERE), to, bytes: bytes.clone() }));
    }
}

#[test]
fn our_own_handshake_sent_back_does_not_replace_a_live_session() {
    for mirror in [address(1), address(ELSEWHERE)] {
        let mut board = connected();
        // A new first key starts a handshake, whose messages all come back to their sender.
        board.set_keys(1, keys(1, &[2]));
        board.set_keys(0, keys(2, &[1]));
        while let Some(datagram) = board.wire.pop_front() {
            let from = if datagram.to == mirror { address(1) } else { mirror };
            board.inject(0, &Datagram { from, to: address(0), ..datagram });
        }
        assert_eq!(board.hosts[0].transport.stats().handshakes, 1, "{mirror}");
        assert!(passes_at_once(&mut board, 0, 1) && passes_at_once(&mut board, 1, 0));
    }
}

#[test]
fn messages_may_be_reordered_by_127() {
    let mut board = connected();
    (0..130).for_each(|number| board.send(0, address(1), &[number]));
    board.wire.make_contiguous().reverse();
    board.run(0);
    assert_eq!(board.received(1), Vec::from_iter((2..130).rev().map(|number| [number])));
    assert_eq!(board.hosts[1].transport.stats().replayed, 2);
}

#[test]
fn random_scripts_break_no_rule() {
    let mut random = Random::for_tests(1);
    for _ in 0..30 {
        testkit::private::fuzz(&random.bytes::<900>());
    }
}
