//! Sessions between members: loss, crossing, restarts, rotation and full tables.

use std::time::Duration;

use dazibao::noise::{HandshakeStatus, MAX_PACKET, Transport};
use dazibao::wire::MAX_DATAGRAM;

use testkit::private::{Datagram, PLACES, Switchboard, address, group, keys};

/// Two hosts with a session, and nothing on the wire.
pub fn connected() -> Switchboard {
    let mut board = Switchboard::new(2);
    assert!(passes_at_once(&mut board, 0, 1));
    board.run(4);
    board
}

/// Whether a packet arrives without any timer's help.
pub fn passes_at_once(board: &mut Switchboard, from: usize, to: usize) -> bool {
    board.run(0);
    board.received(to);
    board.send(from, address(to), b"packet");
    board.run(0);
    board.received(to).contains(&b"packet".to_vec())
}

pub fn handshakes(board: &Switchboard) -> u64 {
    board.hosts.iter().map(|host| host.transport.stats().handshakes).sum()
}

pub fn session_keys(board: &Switchboard, host: usize) -> Vec<usize> {
    board.hosts[host].transport.sessions().map(|(_, key)| key).collect()
}

#[test]
fn a_greeting_and_a_post_wait_for_the_handshake() {
    let mut board = Switchboard::new(2);
    let packets = [vec![1; 22], vec![2; 224], vec![3; 22]];
    packets.iter().for_each(|packet| board.send(0, address(1), packet));
    board.run(0);
    assert_eq!(board.received(1), packets[..2]);
    assert_eq!(board.hosts[0].transport.stats().unsent, 1);
    let types = Vec::from_iter(board.log.iter().map(|datagram| datagram.bytes[0]));
    assert_eq!(types, [0xe2, 0xe3, 0xe4, 0xe5, 0xe6, 0xe6]);
}

#[test]
fn the_longest_packet_fills_a_datagram_and_a_longer_one_is_dropped() {
    let mut board = connected();
    board.send(0, address(1), &[7; MAX_PACKET]);
    board.send(0, address(1), &[7; MAX_PACKET + 1]);
    assert_eq!(Vec::from_iter(board.wire.iter().map(|it| it.bytes.len())), [MAX_DATAGRAM]);
    board.run(0);
    assert_eq!(board.received(1), [[7; MAX_PACKET]]);
}

#[test]
fn any_two_handshake_messages_may_be_lost() {
    for (first, second) in (0..6).flat_map(|first| (first..8).map(move |second| (first, second))) {
        let (mut board, mut numbers) = (Switchboard::new(2), 0..);
        board.send(0, address(1), b"greeting");
        let passes = |it: &Datagram| {
            it.bytes[0] == 0xe6 || numbers.next().is_some_and(|n| n != first && n != second)
        };
        board.run_through(Duration::from_secs(8), passes);
        assert!(board.received(1).contains(&b"greeting".to_vec()), "{first} and {second}");
    }
}

#[test]
fn handshakes_that_cross_in_any_order_both_serve_and_are_not_made_again() {
    for order in 0..1 << 8 {
        let mut board = Switchboard::new(2);
        board.send(0, address(1), b"a");
        board.send(1, address(0), b"b");
        for step in 0..8 {
            let datagram =
                if order >> step & 1 == 0 { board.wire.pop_front() } else { board.wire.pop_back() };
            datagram.iter().for_each(|datagram| board.deliver(datagram));
        }
        board.run(0);
        assert!(board.received(1).contains(&b"a".to_vec()), "{order}");
        assert!(board.received(0).contains(&b"b".to_vec()), "{order}");
        let made = handshakes(&board);
        for _ in 0..6 {
            board.run(20);
            assert!(passes_at_once(&mut board, 0, 1) && passes_at_once(&mut board, 1, 0));
        }
        assert_eq!(handshakes(&board), made, "{order}");
    }
}

#[test]
fn another_key_gets_no_answer_and_the_caller_is_told() {
    let mut board = Switchboard::new(2);
    board.set_keys(1, keys(2, &[]));
    let status = |board: &Switchboard| board.hosts[0].transport.handshake_status(address(1));
    board.send(0, address(1), b"greeting");
    board.run(2);
    assert_eq!(status(&board), HandshakeStatus::Pending);
    board.run(600);
    assert_eq!(status(&board), HandshakeStatus::Unanswered);
    assert_eq!(Vec::from_iter(board.log.iter().map(|it| it.from)), [address(0); 3]);
    assert_eq!(board.hosts[0].transport.stats().unanswered, 1);
    assert_eq!(board.hosts[1].transport.stats().unauthenticated, 3);
    board.send(0, address(1), b"greeting");
    board.run(600);
    assert_eq!(board.log.len(), 3 + 1);

    board.set_keys(1, keys(2, &[1]));
    assert!(passes_at_once(&mut board, 0, 1));
    assert_eq!(status(&board), HandshakeStatus::Done);
}

#[test]
fn a_rotation_in_three_steps_loses_no_packet() {
    for order in [[0, 1], [1, 0]] {
        let mut board = connected();
        for step in [keys(1, &[2]), keys(2, &[1]), keys(2, &[])] {
            for host in order {
                // These are too long to be held, and are on the wire while the keys change.
                board.send(0, address(1), &[0; 900]);
                board.set_keys(host, step.clone());
                board.send(1, address(0), &[1; 900]);
                board.run(2);
                assert_eq!(board.received(1), [[0; 900]]);
                assert_eq!(board.received(0), [[1; 900]]);
            }
            assert_eq!((session_keys(&board, 0), session_keys(&board, 1)), (vec![0], vec![0]));
        }
        assert_eq!(handshakes(&board), 2 * 3);
    }
}

#[test]
fn a_rotation_loses_no_packet_after_handshakes_have_crossed_under_two_keys() {
    // Each ends up sending on the session that the other began, as after an hourly renewal.
    let mut board = Switchboard::new(2);
    board.set_keys(0, keys(2, &[1]));
    board.set_keys(1, keys(1, &[2]));
    board.send(0, address(1), b"a");
    board.send(1, address(0), b"b");
    board.run(2);
    assert_eq!((session_keys(&board, 0), session_keys(&board, 1)), (vec![1], vec![1]));

    board.set_keys(1, keys(2, &[1]));
    board.run(2);
    assert_eq!((session_keys(&board, 0), session_keys(&board, 1)), (vec![0], vec![0]));
    board.set_keys(1, keys(2, &[]));
    assert!(passes_at_once(&mut board, 0, 1) && passes_at_once(&mut board, 1, 0));
}

#[test]
fn a_member_that_missed_the_end_of_a_rotation_gets_in_with_its_other_key() {
    let mut board = connected();
    board.set_keys(0, keys(1, &[3, 4, 2]));
    board.set_keys(1, keys(2, &[]));
    board.run_through(Duration::from_secs(40), |_| false);
    board.send(0, address(1), b"awake");
    board.run(1);
    assert_eq!(board.received(1), [b"awake"]);
    assert_eq!(session_keys(&board, 0), [3]);
}

#[test]
fn removing_a_key_ends_its_sessions_and_its_handshakes() {
    for steps in 0..=5 {
        let mut board = Switchboard::new(2);
        board.set_keys(1, keys(2, &[1]));
        board.send(0, address(1), b"greeting");
        for _ in 0..steps {
            let datagram = board.wire.pop_front().unwrap();
            board.deliver(&datagram);
        }
        board.set_keys(1, keys(2, &[]));
        assert_eq!(session_keys(&board, 1), []);
        assert!(!passes_at_once(&mut board, 0, 1) && !passes_at_once(&mut board, 1, 0));
        board.run(10);
        assert!(board.received(0).is_empty() && board.received(1).is_empty());
    }
}

#[test]
fn a_full_table_lets_every_member_in_and_keeps_the_neighbours() {
    let mut board = Switchboard::new(4 * PLACES);
    board.hosts[0].mailbox.neighbours.push(address(1));
    for member in 1..4 * PLACES {
        assert!(passes_at_once(&mut board, member, 0));
        board.run(2);
    }
    assert_eq!(board.hosts[0].transport.stats().evicted, 3 * PLACES as u64 - 1);
    assert!(passes_at_once(&mut board, 1, 0));
    board.send(2, address(0), b"evicted");
    board.run(0);
    assert_eq!(board.received(0), [b"evicted"]);
}

#[test]
fn a_host_can_be_its_own_peer_so_that_the_node_finds_out() {
    let mut board = Switchboard::new(1);
    assert!(passes_at_once(&mut board, 0, 0) && passes_at_once(&mut board, 0, 0));
}

#[test]
fn a_host_with_two_addresses_keeps_a_session_at_each() {
    let mut board = Switchboard::new(2);
    let second = address(7);
    for round in 0..5 {
        for to in [address(1), second] {
            board.send(0, to, b"packet");
        }
        for _ in 0..6 {
            while let Some(datagram) = board.wire.pop_front() {
                board.inject(usize::from(datagram.to != address(0)), &datagram);
            }
            board.wait_until(board.now + Duration::from_secs(1));
        }
        assert_eq!((board.received(1).len(), handshakes(&board)), (2, 4), "round {round}");
    }
}

#[test]
fn a_beacon_brings_the_greetings_of_members_only() {
    let mut board = Switchboard::new(4);
    board.set_keys(3, keys(2, &[]));
    (1..4).for_each(|host| board.send(host, group(), &[host as u8]));
    board.wire.clear();
    for expected in [vec![[1], [2]], vec![]] {
        board.send(0, group(), &[0]);
        board.run(5);
        assert_eq!(board.received(0), expected);
    }
    assert_eq!(board.log.iter().filter(|it| it.from == address(3)).count(), 1);
}

#[test]
fn a_crowded_link_is_greeted_at_a_bounded_rate() {
    let mut board = Switchboard::new(21);
    board.send(0, group(), b"greeting");
    board.wire.clear();
    for newcomer in 1..21 {
        board.send(newcomer, group(), b"greeting");
        let is_of_first =
            |it: &Datagram| it.to == group() || [it.from, it.to].contains(&address(0));
        board.run_through(Duration::from_secs(2), is_of_first);
    }
    // Six at once, and two in the 40 s at the costs that this seed draws.
    assert_eq!(board.hosts[0].transport.stats().handshakes, 6 + 2);
}

#[test]
fn beacons_are_answered_soon_after_a_crowd_has_started_together() {
    let mut board = Switchboard::new(22);
    board.send(0, group(), b"greeting");
    board.wire.clear();
    (1..21).for_each(|newcomer| board.send(newcomer, group(), b"greeting"));
    let is_of_first = |it: &Datagram| it.to == group() || [it.from, it.to].contains(&address(0));
    board.run_through(Duration::from_secs(60), is_of_first);
    let before = board.hosts[0].transport.stats().handshakes;
    board.send(21, group(), b"greeting");
    board.run_through(Duration::from_secs(2), is_of_first);
    assert_eq!(board.hosts[0].transport.stats().handshakes, before + 1);
}

#[test]
fn a_host_that_starts_twice_with_one_seed_does_not_use_a_key_twice() {
    for cloned in [0, 1] {
        let mut board = Switchboard::new(2);
        for _ in 0..2 {
            board.restart(1 - cloned);
            board.hosts[cloned].transport = Transport::new(keys(1, &[]), [0xcc; 32]);
            assert!(passes_at_once(&mut board, 0, 1));
        }
        // The ephemeral keys of both Noise messages, and the first packet, which is the same.
        for (kind, field) in [(0xe4, 49..81), (0xe5, 49..81), (0xe6, 9..15)] {
            let sent = Vec::from_iter(board.log.iter().filter(|it| it.bytes[0] == kind));
            assert_ne!(sent[0].bytes[field.clone()], sent[1].bytes[field]);
        }
    }
}

#[test]
fn a_place_takes_no_more_memory_than_the_docs_say() {
    let size = size_of::<Transport<2>>() - size_of::<Transport<1>>();
    assert!(size < 1150, "{size}");
}
