//! What it takes to keep a session, and to replace one that is lost.

use std::time::Duration;

use dazibao::noise::HandshakeStatus;
use sha2::{Digest, Sha256};
use testkit::private::{Switchboard, address};
use testkit::world::{ms, secs};

use crate::handshakes::{connected, handshakes, passes_at_once, session_keys};

/// Each host sends the other one packet every 23 s, as idle neighbours do at their slowest.
fn idle(board: &mut Switchboard, span: Duration, round_trip: Duration) {
    let mut due = [board.now, board.now + secs(17)];
    board.run_slowly(span, round_trip / 2, |board| {
        for (host, at) in due.iter_mut().enumerate() {
            if *at <= board.now {
                *at += secs(23);
                board.send(host, address(1 - host), b"hash");
            }
        }
        assert_ne!(
            board.hosts[0].transport.handshake_status(address(1)),
            HandshakeStatus::Unanswered
        );
    });
}

#[test]
fn an_idle_pair_sends_its_packets_and_one_handshake_an_hour_at_any_round_trip() {
    for round_trip in [1, 100, 1000, 2000, 3000, 4000, 5000].map(ms) {
        let mut board = Switchboard::new(2);
        idle(&mut board, secs(23 * 2), round_trip);
        assert_eq!(board.received(1), [b"hash"; 2], "{round_trip:?}");
        board.log.clear();
        idle(&mut board, secs(23 * 100), round_trip);
        assert_eq!((board.log.len(), handshakes(&board)), (200, 2), "{round_trip:?}");
        idle(&mut board, secs(23 * 100), round_trip);
        assert_eq!(handshakes(&board), 4, "{round_trip:?}");
        assert!(board.received(1).len() >= 200, "{round_trip:?}");
    }
}

#[test]
fn a_one_way_stream_draws_nothing_and_an_unused_session_is_wiped() {
    let mut board = connected();
    board.log.clear();
    for _ in 0..100 {
        board.send(0, address(1), b"packet");
        board.run_through(ms(101), |_| true);
    }
    board.run(200);
    assert_eq!((board.log.len(), board.received(1).len()), (100, 100));
    assert_eq!((session_keys(&board, 0), session_keys(&board, 1)), (vec![], vec![]));
}

#[test]
fn a_packet_for_a_restarted_peer_arrives_without_any_timer() {
    for (restarted, other) in [(0, 1), (1, 0)] {
        let mut board = connected();
        // Earlier packets do not keep it from being held.
        board.send(other, address(restarted), &[0; 250]);
        board.run(4);
        board.restart(restarted);
        board.send(other, address(restarted), b"post");
        board.run(0);
        assert_eq!(board.received(restarted), [b"post"]);

        board.restart(restarted);
        assert!(passes_at_once(&mut board, restarted, other));
        assert!(passes_at_once(&mut board, other, restarted));
    }
}

#[test]
fn a_packet_is_not_delivered_long_after_it_was_sent() {
    let mut board = Switchboard::new(2);
    for second in 0..20 {
        board.send(0, address(1), &[second]);
        board.run_through(secs(1), |_| false);
    }
    board.send(0, address(1), &[20]);
    board.run(2);
    assert_eq!(board.received(1), [[20]]);
}

#[test]
fn the_side_that_dials_follows_its_route_with_the_next_packet() {
    for last_to_dial in [0, 1] {
        let mut board = Switchboard::new(2);
        assert!(passes_at_once(&mut board, last_to_dial, 1 - last_to_dial));
        board.run(4);
        board.hosts[0].uplink = Some(address(7));
        board.send(0, address(1), b"moved");
        board.run(0);
        assert_eq!(board.hosts[1].mailbox.received, [(address(7), b"moved".to_vec())]);
        board.send(1, address(7), b"answer");
        board.run(0);
        assert_eq!(board.received(0), [b"answer"]);
    }
}

/// Turns a Cookie under key 1 into that of a responder that knows no Resets.
fn withdraw_promise(cookie: &mut [u8]) {
    fn hmac(key: &[u8], text: &[u8]) -> Vec<u8> {
        let padded = |pad| Vec::from_iter((0..64).map(|at| key.get(at).unwrap_or(&0) ^ pad));
        let inner = Sha256::digest([&padded(0x36)[..], text].concat());
        Sha256::digest([&padded(0x5c)[..], &inner].concat()).to_vec()
    }
    cookie[49] = 0;
    let mac = hmac(&hmac(&[1; 32], b"dazibao mac"), &cookie[..97]);
    cookie[97..].copy_from_slice(&mac[..16]);
}

#[test]
fn a_peer_that_knows_no_resets_gets_keepalives_and_is_expected_to_send_them() {
    let mut board = Switchboard::new(2);
    board.send(0, address(1), b"greeting");
    while let Some(mut datagram) = board.wire.pop_front() {
        if datagram.bytes[0] == 0xe3 {
            withdraw_promise(&mut datagram.bytes);
        }
        board.deliver(&datagram);
    }
    board.run(20);
    let after_handshake = board.log[4..].iter().map(|it| (it.bytes[0], it.bytes.len()));
    assert_eq!(Vec::from_iter(after_handshake), [(0xe0, 25 + 8), (0xe0, 25)]);

    board.restart(1);
    board.send(0, address(1), b"post");
    board.run(3);
    assert_eq!(board.received(1), [b"post"]);
}
