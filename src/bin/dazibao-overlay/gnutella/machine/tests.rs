use std::collections::HashMap;

use super::membership::{MAX_NEIGHBOURS, Neighbour};
use super::message::{ACCEPTED, peer_from_entry, peer_to_entry};
use super::*;
use crate::stream::MAX_STRANGERS;
use crate::stream::sim::{Sim, address};

type Net = Sim<Node<'static, HashMap<Box<[u8]>, Resource>>>;

/// Nodes that each have `all` and a key of their own, both with their index as the value.
fn network(count: usize, wanted_neighbours: usize) -> Net {
    Sim::new((0..count).map(|index| {
        let resource = Resource { id: 1, value: index as u32 };
        let keys = ["all".into(), format!("key{index}")].map(|k| (k.as_bytes().into(), resource));
        let config = Config { address: address(index), wanted_neighbours, seed: [index as u8; 32] };
        let storage = Box::leak(Box::new(const { Storage::new() }));
        Node::new(storage, config, keys.into(), Instant::ZERO)
    }))
}

fn join(net: &mut Net, pairs: impl IntoIterator<Item = (usize, usize)>) {
    for (from, to) in pairs {
        assert!(net.nodes[from].join(net.now, address(to)));
    }
    net.run(0);
}

fn message(from: usize, ttl: u8, id: u32, body: Body<'_>) -> Vec<u8> {
    Message { ttl, origin: address(from), id, body }.encode().to_vec()
}

/// Joins node 0 as node `index`, and discards what that brings.
fn neighbour(net: &mut Net, index: usize) -> usize {
    let end = net.connect(index, 0);
    net.send(end, &message(index, 5, 77, Body::Join));
    assert_eq!(net.take(end)[0], message(0, 1, 77, Body::JoinResponse(ACCEPTED)));
    end
}

fn neighbours(net: &Net, node: usize) -> Vec<SocketAddrV4> {
    net.nodes[node].neighbours(net.now).map(|neighbour| neighbour.address).collect()
}

/// The values that node 0 finds, each checked against the node that it came from.
fn search(net: &mut Net, key: &str) -> Vec<u32> {
    let id = net.nodes[0].query(net.now, key.as_bytes(), net.now).unwrap();
    net.events.clear();
    net.run(0);
    let mut values = Vec::from_iter(net.events.iter().map(|(node, _, event)| match *event {
        Event::Hit { query, at, resource: Resource { value, .. } } => {
            assert_eq!((*node, query, at), (0, id, address(value as usize)));
            value
        }
        other => panic!("{other:?}"),
    }));
    values.sort();
    values
}

#[test]
fn a_query_goes_five_hops_and_its_hits_come_back_however_the_bytes_are_cut() {
    for piece in [1, 7, 512] {
        let mut net = network(7, 0);
        net.piece = piece;
        join(&mut net, (1..7).map(|node| (node, node - 1)));
        assert_eq!(search(&mut net, "all"), [0, 1, 2, 3, 4, 5]);
        assert_eq!(search(&mut net, "key5"), [5]);
        assert_eq!(search(&mut net, "key"), []);
    }
}

#[test]
fn nodes_that_dial_each_other_keep_one_link_and_loops_give_one_hit_each() {
    let mut net = network(5, 0);
    join(&mut net, (0..25).map(|n| (n / 5, n % 5)).filter(|(from, to)| from != to));
    net.run(60_000);
    assert!((0..5).all(|node| neighbours(&net, node).len() == 4));
    assert!(net.events.iter().all(|(.., event)| matches!(event, Event::Joined(_))));
    assert_eq!(search(&mut net, "all"), [0, 1, 2, 3, 4]);
}

#[test]
fn a_query_leaves_out_neighbours_that_joined_during_the_pause_before_it() {
    let mut net = network(1, 0);
    let early = neighbour(&mut net, 1);
    let joined_by = net.now;
    net.run(200);
    let late = neighbour(&mut net, 2);
    net.run(50);
    let id = net.nodes[0].query(net.now, b"k", joined_by).unwrap();
    net.run(0);
    let query = message(0, 5, id, Body::Query(b"k\0"));
    assert_eq!([net.take(early), net.take(late)], [vec![query], vec![]]);
}

#[test]
fn forwarding_changes_only_the_ttl_and_hits_take_the_reverse_path() {
    let mut net = network(1, 0);
    let [asker, holder, other] = [1, 2, 3].map(|index| neighbour(&mut net, index));
    let query = |ttl| message(9, ttl, 1, Body::Query(b"far\0"));
    net.send(asker, &query(3));
    net.send(other, &query(3));
    assert_eq!(
        [asker, holder, other].map(|end| net.take(end)),
        [vec![], vec![query(2)], vec![query(2)]]
    );

    let entries = [1, 2].map(|id| Resource { id, value: 5 }.to_entry());
    let hit = |ttl, id| message(8, ttl, id, Body::Hit(&entries));
    net.send(holder, &[hit(4, 1), hit(1, 1), hit(4, 2)].concat());
    net.send(asker, &hit(4, 1));
    assert_eq!([asker, holder, other].map(|end| net.take(end)), [vec![hit(3, 1)], vec![], vec![]]);

    // The asker's successor in the table must not inherit its routes.
    net.close(asker);
    let heir = neighbour(&mut net, 4);
    net.send(holder, &hit(4, 1));
    assert!(net.take(heir).is_empty());
}

#[test]
fn a_last_hop_query_is_answered_with_or_without_its_nul_and_goes_no_further() {
    let mut net = network(1, 0);
    let [asker, other] = [1, 2].map(|index| neighbour(&mut net, index));
    for (id, key) in [(1, &b"all\0"[..]), (2, b"all")] {
        net.send(asker, &message(1, 1, id, Body::Query(key)));
        let hit = message(0, 5, id, Body::Hit(&[Resource { id: 1, value: 0 }.to_entry()]));
        assert_eq!([net.take(asker), net.take(other)], [vec![hit], vec![]]);
    }
}

#[test]
fn heartbeats_get_an_empty_pong_and_probes_five_other_neighbours() {
    let mut net = network(1, 0);
    let asker = neighbour(&mut net, 1);
    net.send(asker, &[message(1, 1, 5, Body::Ping), message(1, 2, 6, Body::Ping)].concat());
    assert_eq!(net.take(asker), [message(0, 1, 5, Body::Pong), message(0, 1, 6, Body::Peers(&[]))]);

    let others = Vec::from_iter((2..10).map(|index| neighbour(&mut net, index)));
    let mut named = Vec::new();
    for id in 0..10 {
        net.send(asker, &message(1, 5, id, Body::Ping));
        let pong = net.take(asker).concat();
        let Body::Peers(entries) = Message::parse(&pong).unwrap().body else { panic!() };
        assert_eq!(entries.len(), 5);
        named.extend(entries.iter().copied().map(peer_from_entry));
    }
    named.sort();
    named.dedup();
    assert_eq!(named, Vec::from_iter((2..10).map(address)));
    assert!(others.into_iter().all(|end| net.take(end).is_empty()), "a probe is not forwarded");
}

#[test]
fn a_silent_neighbour_is_pinged_every_five_seconds_and_kept() {
    let mut net = network(1, 0);
    let end = neighbour(&mut net, 1);
    net.run(60_000);
    let pings = net.take(end);
    let is_heartbeat = |bytes: &Vec<u8>| {
        matches!(Message::parse(bytes), Some(Message { ttl: 1, body: Body::Ping, .. }))
    };
    assert!(pings.len() == 12 && pings.iter().all(is_heartbeat));
    let silent = Neighbour { address: address(1), silent: true };
    assert_eq!(Vec::from_iter(net.nodes[0].neighbours(net.now)), [silent]);
}

#[test]
fn probes_grow_a_chain_into_a_mesh_that_outlives_its_first_nodes() {
    let mut net = network(12, 4);
    for node in 1..12 {
        join(&mut net, [(node, node - 1)]);
    }
    net.run(30_000);
    assert!((0..12).all(|node| neighbours(&net, node).len() >= 4));
    for node in [1, 2] {
        net.nodes[node].leave(net.now);
    }
    net.run(30_000);
    assert!(net.nodes[1].has_left() && !neighbours(&net, 0).contains(&address(1)));
    assert_eq!(search(&mut net, "key11"), [11]);
}

#[test]
fn a_pong_cannot_send_us_to_ourselves_our_loopback_or_a_group() {
    let mut net = network(1, 8);
    let end = neighbour(&mut net, 1);
    let bad = ["127.0.0.1:22", "224.0.0.1:1", "192.0.2.9:0"].map(|text| text.parse().unwrap());
    let entries = [bad[0], bad[1], bad[2], address(0), address(5)].map(peer_to_entry);
    net.send(end, &message(1, 1, 1, Body::Peers(&entries)));
    net.close(net.calls_to(address(5))[0]);
    net.send(end, &message(1, 1, 2, Body::Peers(&entries)));
    assert_eq!(net.ends.len(), 4, "one call, to the one good address");
}

#[test]
fn a_refused_join_is_reported_and_tried_again() {
    let mut net = network(1, 0);
    join(&mut net, [(0, 1)]);
    let mut answer = |status: Option<u16>, wait| {
        let end = *net.calls_to(address(1)).last().unwrap();
        let request = net.take(end).concat();
        let id = Message::parse(&request).unwrap().id;
        assert_eq!(request, message(0, 5, id, Body::Join));
        match status {
            // Old reference peers echo the requester's address.
            Some(status) => net.send(end, &message(0, 5, id, Body::JoinResponse(status))),
            None if wait > 10_000 => {}
            None => net.close(end),
        }
        net.run(wait);
    };
    answer(None, 1000);
    answer(Some(0x0400), 2000);
    answer(None, 14_000);
    answer(Some(ACCEPTED), 0);
    let failed = [Cause::Closed, Cause::Refused("it refused the Join"), Cause::TimedOut];
    let mut expected = failed.map(|cause| Event::JoinFailed(address(1), cause)).to_vec();
    expected.push(Event::Joined(address(1)));
    assert_eq!(Vec::from_iter(net.events.iter().map(|(.., event)| *event)), expected);
}

#[test]
fn joins_are_refused_to_ourselves_to_duplicates_and_when_full() {
    let mut net = network(1, 0);
    join(&mut net, [(0, 0)]);
    assert_eq!(
        net.events[0].2,
        Event::JoinFailed(address(0), Cause::Refused("it is this very node"))
    );
    for index in 1..=MAX_NEIGHBOURS {
        neighbour(&mut net, index);
        let next = if index < MAX_NEIGHBOURS { index } else { index + 1 };
        let end = net.connect(next, 0);
        net.send(end, &message(next, 5, 1, Body::Join));
        assert!(net.was_closed(end) && net.take(end).is_empty());
    }
}

#[test]
fn bye_is_obeyed_at_once_and_its_sender_waits_for_the_close() {
    let mut net = network(1, 0);
    let [leaver, polite, deaf] = [1, 2, 3].map(|index| neighbour(&mut net, index));
    net.send(leaver, &message(1, 1, 1, Body::Bye));
    assert!(net.was_closed(leaver) && net.take(polite).is_empty());

    net.nodes[0].leave(net.now);
    net.run(1999);
    let bye = net.take(polite).concat();
    assert!(matches!(Message::parse(&bye), Some(Message { ttl: 1, body: Body::Bye, .. })));
    net.close(polite);
    assert!(!net.was_closed(deaf) && !net.nodes[0].has_left());
    net.run(1);
    assert!(net.was_closed(deaf) && net.nodes[0].has_left());
}

#[test]
fn an_invalid_message_is_dropped_and_a_run_of_them_ends_the_link() {
    let mut net = network(1, 0);
    let end = neighbour(&mut net, 1);
    let ping = message(1, 1, 1, Body::Ping);
    for (offset, byte) in [(0, 2), (1, 0), (1, 6), (2, 0x42)].repeat(4) {
        let mut bad = ping.clone();
        bad[offset] = byte;
        net.send(end, &[bad, ping.clone()].concat());
        assert_eq!(net.take(end), [message(0, 1, 1, Body::Pong)]);
    }
    net.send(end, &[0; 16 * MAX_STRIKES as usize]);
    assert!(net.was_closed(end));
}

#[test]
fn queries_and_hits_with_no_ttl_left_are_dropped_and_the_link_is_kept() {
    let mut net = network(1, 0);
    let [relay, other] = [1, 2].map(|index| neighbour(&mut net, index));
    for body in [Body::Query(b"all\0"), Body::Hit(&[])] {
        (1..=20).for_each(|id| net.send(relay, &message(9, 0, id, body)));
    }
    net.send(relay, &message(1, 1, 1, Body::Ping));
    assert_eq!([net.take(relay), net.take(other)], [vec![message(0, 1, 1, Body::Pong)], vec![]]);
}

#[test]
fn a_query_or_hit_that_is_too_long_is_skipped_and_costs_its_relay_nothing() {
    let long = |body, size: u16| {
        let mut bytes = message(9, 3, 1, body)[..16].to_vec();
        bytes[6..8].copy_from_slice(&size.to_be_bytes());
        [bytes, vec![0; size.into()]].concat()
    };
    for piece in [1, 512] {
        let mut net = network(1, 0);
        net.piece = piece;
        let [relay, other] = [1, 2].map(|index| neighbour(&mut net, index));
        let (query, hit) = (long(Body::Query(b""), 1009), long(Body::Hit(&[]), 65_532));
        net.send(relay, &[query.repeat(10), hit, message(1, 1, 1, Body::Ping)].concat());
        assert_eq!(
            [net.take(relay), net.take(other)],
            [vec![message(0, 1, 1, Body::Pong)], vec![]]
        );
        net.send(relay, &long(Body::Query(b""), 1008));
        assert_eq!(net.take(other).concat().len(), 1024);
        net.send(relay, &long(Body::Ping, 1009));
        assert!(net.was_closed(relay));
    }
}

#[test]
fn strangers_get_nothing_and_cannot_keep_others_out() {
    let mut net = network(1, 0);
    let strangers = Vec::from_iter((0..200).map(|_| net.connect(9, 0)));
    let open = |net: &Net| strangers.iter().filter(|&&end| !net.was_closed(end)).count();
    assert_eq!(open(&net), MAX_STRANGERS);
    net.send(strangers[199], &message(9, 5, 1, Body::Query(b"all")));
    let end = neighbour(&mut net, 1);
    net.run(10_000);
    assert!(open(&net) == 0 && net.take(strangers[199]).is_empty() && !net.was_closed(end));
}

#[test]
fn peers_that_stall_lose_only_their_own_links() {
    let mut net = network(1, 0);
    let [asker, deaf, mute, good] = [1, 2, 3, 4].map(|index| neighbour(&mut net, index));
    net.ends[deaf].stalled = true;
    net.send(mute, &message(3, 1, 1, Body::Ping)[..9]);
    let queries = (1..=3000).flat_map(|id| message(1, 2, id, Body::Query(b"x")));
    net.send(asker, &Vec::from_iter(queries));
    net.run(1000);
    let early = net.take(good).len();
    assert!((1200..1300).contains(&early), "a burst, then 1000 a second: {early}");
    net.run(2000);
    assert_eq!(early + net.take(good).len(), 3000);
    net.events.clear();
    net.run(7000);
    let left = [(2, Cause::Stalled), (3, Cause::Truncated)];
    let left = left.map(|(node, cause)| (0, net.now, Event::Left(address(node), cause)));
    assert_eq!(net.events, left);
}

#[test]
fn mangled_streams_harm_nobody_else() {
    let (mut net, mut random) = (network(2, 0), Random::for_tests(1));
    join(&mut net, [(1, 0)]);
    let entry = [peer_to_entry(address(7))];
    let bodies =
        [Body::Ping, Body::Peers(&entry), Body::Query(b"all"), Body::Hit(&entry), Body::Join];
    for id in 0..300 {
        let end = neighbour(&mut net, 5);
        let mut bytes = bodies.map(|body| message(5, 3, id, body)).concat();
        for _ in 0..4 {
            *random.choose(0..bytes.len()).map(|at| &mut bytes[at]).unwrap() =
                random.bytes::<1>()[0];
        }
        net.send(end, &bytes);
        net.close(end);
        net.run(10);
    }
    assert_eq!(search(&mut net, "all"), [0, 1]);
}
