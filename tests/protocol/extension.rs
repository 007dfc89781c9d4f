//! Who is sent the sync extension, and what its requests draw.

use dazibao::base::random::Random;
use dazibao::wire::extension::{self, Extension, IdRange, Name, Salt};
use dazibao::wire::{self, MAX_DATAGRAM, Seqno, Writer};
use testkit::world::busy::Crowd;
use testkit::world::{Base, Fault, Heard, Peer, secs, state};

use super::*;

const ANNOUNCEMENT: Tlv<'_> = Tlv::NodeStateRequest(extension::announcement([1, 2]));
const ROOT: Extension = Extension::RangeRequest { tag: 7, range: IdRange::ALL, salt: Salt([1; 8]) };

/// Sends `tlv` after `first`, and returns the extension TLVs that come back within 50 ms.
fn ask(world: &mut World, probe: usize, first: &[Tlv<'_>], tlv: &Extension) -> Vec<Extension> {
    let mut buffer = [0; MAX_DATAGRAM];
    let mut writer = Writer::new(&mut buffer);
    assert!(first.iter().all(|tlv| writer.push(tlv)) && tlv.write(&mut writer));
    world.send_bytes(probe, NODE, writer.finish());
    extensions(&world.listen(probe, ms(50)))
}

pub fn extensions(heard: &Heard) -> Vec<Extension> {
    let parse = |tlv| match tlv {
        Tlv::Unknown(kind, body) => Extension::parse(kind, body).map(Result::unwrap),
        _ => None,
    };
    heard.tlvs().into_iter().filter_map(parse).collect()
}

#[test]
fn a_range_request_is_answered_only_after_an_announcement_and_a_proof() {
    let (mut world, _) = pair_with(199, (4, 4), |_| {});
    let stranger = world.add_probe("192.0.2.1:1212");
    assert_eq!(ask(&mut world, PROBE, &[], &ROOT), []);
    assert_eq!(ask(&mut world, stranger, &[ANNOUNCEMENT], &ROOT), []);

    let answers = ask(&mut world, PROBE, &[ANNOUNCEMENT], &ROOT);
    let [Extension::RangeSplit { tag: 7, count: 200, parts }] = &answers[..] else {
        panic!("{answers:?}")
    };
    let mut entries = world.node(NODE).wall().iter().peekable();
    for part in parts {
        let hashes =
            Vec::from_iter(std::iter::from_fn(|| entries.next_if(|it| it.id() <= part.last)));
        assert!((12..=13).contains(&hashes.len()));
        assert_eq!(part.fingerprint, Salt([1; 8]).fingerprint(hashes.iter().map(|it| it.hash())));
    }
    assert!(entries.next().is_none());
}

#[test]
fn scans_of_the_wall_are_bounded() {
    let (mut world, _) = pair_with(16_000, (0, 0), |_| {});
    let answers: usize = (0..20)
        .map(|_| {
            let mut buffer = [0; MAX_DATAGRAM];
            let mut writer = Writer::new(&mut buffer);
            assert!(writer.push(&ANNOUNCEMENT));
            for tag in 0..8 {
                let request =
                    Extension::RangeRequest { tag, range: IdRange::ALL, salt: Salt([1; 8]) };
                assert!(request.write(&mut writer));
            }
            world.send_bytes(PROBE, NODE, writer.finish());
            extensions(&world.listen(PROBE, ms(10))).len()
        })
        .sum();
    assert!((16..=24).contains(&answers), "{answers} in 0.2 s");
}

#[test]
fn an_entry_that_bears_an_announcements_id_makes_no_base_peer_one_of_ours() {
    let mut world = World::new(1, Link::perfect(20));
    let ids = (0..100).map(|free| extension::announcement([0, free]));
    world.add_ours(200, &ids.map(|id| (id, (Seqno(1), b"bait".to_vec()))).collect());
    // These peers fail the test if they are sent an unknown TLV.
    let plain = world.add_base(&Entries::new(), &[Fault::Fragile]);
    let reversing = world.add_base(&Entries::new(), &[Fault::Fragile, Fault::ReversesIds]);
    [plain, reversing].iter().for_each(|&base| world.connect(NODE, base));
    for _ in 0..3000 {
        world.run_for(ms(10));
        assert!(world.node(NODE).neighbours().all(|neighbour| !neighbour.extended));
    }
    assert!(world.len(plain) > 101);
}

#[test]
fn a_base_peer_that_takes_over_an_address_is_sent_no_extension() {
    for silence in [ms(0), secs(2)] {
        let mut world = World::new(1, Link::perfect(20));
        let (_, other) =
            (world.add_ours(100, &Entries::new()), world.add_ours(100, &Entries::new()));
        world.connect(NODE, other);
        let mut crowd = Crowd::new(&mut world, NODE, 40);
        (0..100).for_each(|_| crowd.post(&mut world, 16, 20));
        assert!(world.neighbour(NODE, other).unwrap().extended);

        // Either it speaks as it starts, or it says nothing after the last node has been silent.
        world.host_mut(other).up = false;
        (0..silence.as_millis() / 50).for_each(|_| crowd.post(&mut world, 16, 20));
        if silence.is_zero() {
            // The last node's packets that are on their way come first.
            world.run_for(ms(21));
            let (now, route) = (world.now(), world.address(other).into());
            world.node_mut(NODE).handle_datagram(now, route, &[95, 1, 0, 2, 2, 0]);
        }
        world.run_for(ms(21));
        let base = Base::new(&Entries::new(), &[Fault::Fragile], world.now(), Random::for_tests(1));
        world.host_mut(other).machine = Peer::Base(Box::new(base));
        world.host_mut(other).up = true;
        (0..600).for_each(|_| crowd.post(&mut world, 16, 20));
        world.run_for(secs(30));
        assert!(!world.neighbour(NODE, other).unwrap().extended && world.all_equal(0..2));
    }
}

#[test]
fn walls_become_equal_whatever_their_ids_and_while_they_change() {
    for (seed, sequential) in [(1, true), (2, false), (3, true), (4, false)] {
        let mut world = World::new(seed, Link { jitter: ms(30), ..Link::perfect(20).lossy(0.2) });
        let mut all = world.random_entries(2000, 0, 40);
        if sequential {
            all = (0_u64..).map(|id| NodeId(id.to_be_bytes())).zip(all.into_values()).collect();
        }
        for _ in 0..2 {
            let mut wall = all.clone();
            wall.retain(|_, (seqno, _)| {
                seqno.0 = seqno.0.wrapping_add(world.random.below(20) as u16 / 19);
                world.random.below(10) > 0
            });
            world.add_ours(2100, &wall);
        }
        world.connect(0, 1);
        for count in 0..100 {
            world.post(count % 2, &[count as u8]);
            world.run_for(ms(100));
        }
        let took = world.run_until(secs(120), secs(1), |world| world.all_equal(0..2));
        assert!(took.is_some() && world.node(0).stats().rounds == 0, "seed {seed}");
    }
}

#[test]
fn a_caller_may_keep_room_for_a_header() {
    let (mut world, entries) = pair_with(100, (16, 16), |config| config.max_datagram = 900);
    let Heard(heard) = world.ask(PROBE, NODE, &requests(&entries));
    assert_eq!(heard.iter().map(|it| it.bytes.len()).max(), Some(4 + 20 * 44));
    assert!(heard.iter().all(|it| wire::parse(&it.bytes).is_ok()));
}

#[test]
fn two_versions_under_one_seqno_are_settled_far_from_their_author() {
    for stale in [&b"an old and longer text"[..], b"old", b"same"] {
        let mut world = World::new(1, Link::CUT);
        let version = |data: &[u8]| Entries::from([(A, (Seqno(1), data.to_vec()))]);
        let mut config = world.config(10);
        config.id = A;
        world.add_node(config, &version(b"mine"));
        for (host, data) in (1..).zip([b"mine", b"mine", stale, stale]) {
            world.add_ours(10, &version(data));
            world.set_link(host, host - 1, Some(Link::perfect(20)));
            world.set_link(host - 1, host, Some(Link::perfect(20)));
            world.connect(host, host - 1);
        }
        world.run_for(secs(30));
        assert!(world.all_equal(0..5) && world.data(4, A) == Some(b"mine"));
    }
}

#[test]
fn a_late_request_for_an_entry_that_has_left_is_no_announcement() {
    let (blocked, blank) = (extension::announcement([9, 9]), extension::announcement([8, 8]));
    let (mut world, _) = pair_with(0, (0, 0), |config| config.max_entries = 3);
    world.ask(
        PROBE,
        NODE,
        &[state(blocked, 1, b"bait"), state(blank, 1, b""), state(A, 1, b"data")],
    );
    world.node_mut(NODE).block(blocked).unwrap();
    for id in [blocked, blank] {
        world.ask(PROBE, NODE, &[Tlv::NodeStateRequest(id)]);
        assert!(!world.neighbour(NODE, PROBE).unwrap().extended);
    }
}

#[test]
fn a_strangers_news_is_ignored() {
    let mut world = pair();
    let stranger = world.add_probe("192.0.2.1:1212");
    let news = Extension::News([Name { id: A, seqno: Seqno(1) }].into_iter().collect());
    for (probe, requests) in [(stranger, 0), (PROBE, 1)] {
        world.log = Some(Vec::new());
        ask(&mut world, probe, &[ANNOUNCEMENT], &news);
        let log = Heard(world.log.take().unwrap());
        assert_eq!(log.count(|tlv| *tlv == Tlv::NodeStateRequest(A)), requests);
    }
}

#[test]
fn a_first_request_for_news_is_repeated_as_soon_as_other_neighbours_would_have_answered() {
    let mut world = pair();
    let (other, b) = (join(&mut world, 2), NodeId([9; 8]));
    let news = |id| Extension::News([Name { id, seqno: Seqno(1) }].into_iter().collect());
    ask(&mut world, PROBE, &[ANNOUNCEMENT], &news(A));
    world.send(PROBE, NODE, &[ANNOUNCEMENT, state(A, 1, b"after 50 ms")]);

    ask(&mut world, other, &[ANNOUNCEMENT], &news(b));
    assert_eq!(world.listen(other, ms(150)).count(|tlv| *tlv == Tlv::NodeStateRequest(b)), 1);
}

#[test]
fn a_newcomer_does_not_wait_for_its_sources_comparison() {
    for seed in 0..10 {
        let mut world = World::new(seed, Link::perfect(1));
        let entries = world.random_entries(200, 16, 16);
        let [source, newcomer] = [&entries, &Entries::new()].map(|wall| world.add_ours(202, wall));
        world.connect(source, newcomer);
        world.connect(newcomer, source);
        world.run_for(ms(30));
        assert_eq!(world.len(newcomer), 202, "seed {seed}");
    }
}
