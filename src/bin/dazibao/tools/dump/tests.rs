//! `dump`'s state machine against faulty peers and links, on virtual time.

use std::collections::VecDeque;
use std::time::Duration;

use dazibao::Instant;
use dazibao::base::random::Random;
use dazibao::wire::{NodeHash, NodeId, Seqno, Summary, Tlv};
use testkit::faulty::{Hash, Peer, random_wall};
use testkit::pack;
use testkit::world::Entries;

use super::{Outcome, Reader};

const TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Default)]
struct Link {
    delay: Duration,
    /// In percent, each way.
    loss: u64,
    /// The time that the peer takes over each packet that it reads, and over each that it sends.
    read_gap: Duration,
    send_gap: Duration,
    duplicates: bool,
    seed: u64,
}

struct Run {
    outcome: Outcome,
    wall: Entries,
    took: Duration,
    sent: usize,
}

fn dump(peer: &Peer, link: Link) -> Run {
    let mut random = Random::for_tests(link.seed);
    let [mut now, mut reads_at, mut sends_at] = [Instant::ZERO; 3];
    let mut reader = Reader::new(TIMEOUT, now);
    let (mut arrivals, mut sent) = (VecDeque::new(), 0);
    loop {
        while let Some(request) = reader.poll_transmit(now, &mut [0; 1024]) {
            sent += 1;
            if random.below(100) < link.loss {
                continue;
            }
            let read_at = reads_at.max(now + link.delay);
            reads_at = read_at + link.read_gap;
            for answer in peer.answer(request) {
                let sent_at = sends_at.max(read_at);
                sends_at = sent_at + link.send_gap;
                let copies =
                    usize::from(random.below(100) >= link.loss) << u8::from(link.duplicates);
                arrivals.extend(vec![(sent_at + link.delay, answer); copies]);
            }
        }
        if let Some(outcome) = reader.outcome() {
            let wall = reader.entries().map(|(of, data)| (of.id, (of.seqno, data.to_vec())));
            return Run { outcome, wall: wall.collect(), took: now.since(Instant::ZERO), sent };
        }
        assert!(reader.poll_at() > now, "the driver would spin");
        now = arrivals.front().map_or(Instant::MAX, |(at, _)| *at).min(reader.poll_at());
        if arrivals.front().is_some_and(|(at, _)| *at == now) {
            reader.handle_datagram(now, &arrivals.pop_front().unwrap().1);
        }
    }
}

#[track_caller]
fn assert_reads(peer: &Peer, link: Link, seconds: u64) -> Run {
    let run = dump(peer, link);
    assert!(matches!(run.outcome, Outcome::Proven | Outcome::Listed(_)), "{:?}", run.outcome);
    assert!(run.wall == peer.wall, "{} of {} entries", run.wall.len(), peer.wall.len());
    assert!(run.took <= Duration::from_secs(seconds), "{:?}", run.took);
    run
}

fn near() -> Link {
    Link { delay: Duration::from_millis(10), ..Link::default() }
}

#[test]
fn a_matching_hash_in_either_order_is_proof() {
    for hash in [Hash::Right, Hash::LittleEndian] {
        let run = assert_reads(&Peer { hash, ..Peer::with(&random_wall(500, 1)) }, near(), 1);
        assert_eq!(run.outcome, Outcome::Proven);
    }
}

#[test]
fn without_one_the_list_is_read_again() {
    for hash in [Hash::Never, Hash::Wrong] {
        let run = assert_reads(&Peer { hash, ..Peer::with(&random_wall(1500, 1)) }, near(), 3);
        assert_eq!(run.outcome, Outcome::Listed(3));
        assert!(run.sent <= 3 + 20, "{}", run.sent);
    }
    assert_eq!(
        assert_reads(&Peer::with(&random_wall(1, 1)), near(), 1).outcome,
        Outcome::Listed(5)
    );
}

#[test]
fn loss_never_passes_for_a_whole_wall() {
    for seed in 0..90 {
        let peer = Peer::with(&random_wall([1, 40, 150][seed as usize % 3], seed));
        assert_reads(&peer, Link { loss: 10 + seed / 30 * 10, seed, ..near() }, 90);
    }
}

#[test]
fn slow_far_and_paced_peers_are_waited_for() {
    let peer = Peer::with(&random_wall(800, 2));
    let second = Duration::from_secs(1);
    assert_reads(&peer, Link { read_gap: second, ..near() }, 30);
    assert_reads(&peer, Link { delay: second, ..near() }, 40);
    assert_reads(&peer, Link { send_gap: second, ..near() }, 220);
}

#[test]
fn a_peer_that_reads_once_a_second_is_not_taken_for_a_lossy_one() {
    for (hash, one_tlv_per_datagram) in [(Hash::Never, false), (Hash::Wrong, true)] {
        let peer = Peer { hash, one_tlv_per_datagram, ..Peer::with(&random_wall(21, 2)) };
        for (millis, seconds) in [(10, 15), (500, 25)] {
            let (delay, read_gap) = (Duration::from_millis(millis), Duration::from_secs(1));
            let run = assert_reads(&peer, Link { delay, read_gap, ..near() }, seconds);
            assert_eq!(run.outcome, Outcome::Listed(5));
        }
    }
}

#[test]
fn peers_that_do_not_aggregate_are_read() {
    let wall = random_wall(1500, 3);
    assert_reads(&Peer { reads_one_tlv: true, ..Peer::with(&wall) }, near(), 4);
    assert_reads(&Peer { one_tlv_per_datagram: true, ..Peer::with(&wall) }, near(), 2);
}

#[test]
fn a_peer_that_drops_two_byte_bodies_is_read() {
    let peer = Peer { drops_two_byte_bodies: true, ..Peer::with(&random_wall(300, 3)) };
    assert_reads(&peer, near(), 3);
}

#[test]
fn an_entry_under_the_filler_id_is_read_like_any_other() {
    let mut wall = random_wall(50, 3);
    wall.insert(NodeId([0; 8]), (Seqno(4), b"zero".into()));
    assert_reads(&Peer::with(&wall), Link { loss: 10, ..near() }, 30);
}

#[test]
fn garbage_and_duplicates_change_nothing() {
    let peer = Peer { sends_garbage: true, ..Peer::with(&random_wall(300, 4)) };
    assert_reads(&peer, Link { duplicates: true, loss: 10, ..near() }, 30);
}

#[test]
fn what_does_not_come_right_is_counted() {
    let mut wall = random_wall(200, 5);
    let ids = Vec::from_iter(wall.keys().copied());
    let (withheld, corrupt) = (ids[..2].to_vec(), ids[2..5].to_vec());
    let run = dump(&Peer { withheld, corrupt, hash: Hash::Right, ..Peer::with(&wall) }, near());
    assert_eq!(run.outcome, Outcome::Missing { unanswered: 2, wrong_hash: 3 });
    assert!(run.wall == wall.split_off(&ids[5]));
}

#[test]
fn silence_ends_at_the_timeout() {
    let run = dump(&Peer::default(), near());
    assert_eq!((run.outcome, run.took), (Outcome::Silent, TIMEOUT));
    assert!(run.sent < 20);
}

fn hear(reader: &mut Reader, tlv: Tlv<'_>) -> Vec<Vec<u8>> {
    reader.handle_datagram(Instant::ZERO, &pack(&[tlv])[0]);
    let next = || reader.poll_transmit(Instant::ZERO, &mut [0; 1024]).map(<[u8]>::to_vec);
    std::iter::from_fn(next).collect()
}

#[test]
fn every_challenge_is_answered_at_once_and_is_no_entry() {
    let mut reader = Reader::new(TIMEOUT, Instant::ZERO);
    let [first, second] = [8, 9].map(|byte| {
        let (id, hash) = (NodeId([byte; 8]), NodeHash([byte; 16]));
        (Tlv::NodeHash(Summary { id, seqno: Seqno(0), hash }), pack(&[Tlv::NodeStateRequest(id)]))
    });
    reader.handle_datagram(Instant::ZERO, &pack(&[first.0])[0]);
    assert_eq!(hear(&mut reader, second.0)[..2], [first.1, second.1].concat());
    assert_eq!(reader.progress(), (0, 0));
}

#[test]
fn the_newest_state_of_a_changing_entry_is_kept() {
    let mut reader = Reader::new(TIMEOUT, Instant::ZERO);
    let id = NodeId([1; 8]);
    let [old, new] =
        [(65_535, b"old"), (0, b"new")].map(|(n, data)| Summary::of(id, Seqno(n), data));
    hear(&mut reader, Tlv::NodeState(old, b"old"));
    assert_eq!(hear(&mut reader, Tlv::NodeHash(new)), pack(&[Tlv::NodeStateRequest(id)]));
    hear(&mut reader, Tlv::NodeState(old, b"old"));
    assert_eq!(reader.progress(), (0, 1));
    hear(&mut reader, Tlv::NodeState(new, b"new"));
    assert_eq!(Vec::from_iter(reader.entries()), [(new, &b"new"[..])]);
}
