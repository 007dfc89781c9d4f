//! What a node answers, stores and refuses.

use std::net::SocketAddr;
use std::time::Duration;

use dazibao::dht::krpc::Kind;
use dazibao::dht::{Config, Family, Id, MAX_SENT};

use crate::by_hand::{Fields, Subject, at, dictionary, query, string};

const HASH: &[u8] = b"20:mnopqrstuvwxyz123456";

fn v4(n: u8) -> SocketAddr {
    ([192, 0, 2, n], 6881).into()
}

fn v6(n: u8) -> SocketAddr {
    ([0x2001, 0xdb8, n.into(), 0, 0, 0, 0, 1], 6881).into()
}

fn with_both_tables_filled() -> Subject {
    let mut node = Subject::new();
    (1..=10).flat_map(|n| [v4(n), v6(n)]).for_each(|address| node.befriend(address));
    node
}

fn announce(node: &mut Subject, from: SocketAddr, token: &[u8], more: Fields<'_>) -> Option<i64> {
    let arguments = [&[("info_hash", HASH), ("token", token)], more].concat();
    error(node, from, "announce_peer", &arguments)
}

fn error(node: &mut Subject, from: SocketAddr, method: &str, with: Fields<'_>) -> Option<i64> {
    match node.ask(from, method, with).message().kind {
        Kind::Error(code) => Some(code),
        _ => None,
    }
}

fn peers(node: &mut Subject, from: SocketAddr) -> Vec<SocketAddr> {
    let answer = node.ask(from, "get_peers", &[("info_hash", HASH)]);
    let mut peers: Vec<_> = answer.message().body.peers(Family::V6).collect();
    peers.sort();
    peers
}

#[test]
fn a_ping_gets_our_id_and_the_askers_address() {
    let mut node = Subject::new();
    let expected = [
        &b"d2:ip6:\xc0\x00\x02\x01\x1a\xe11:rd2:id20:"[..],
        &node.dht.id(Family::V4).0,
        b"e1:t2:aa1:v4:Dz\x00\x011:y1:re",
    ];
    assert_eq!(node.ask(v4(1), "ping", &[]).bytes, expected.concat());
}

#[test]
fn only_nodes_that_have_answered_are_named() {
    let mut node = Subject::new();
    node.ask(v4(1), "ping", &[]);
    node.befriend(v4(2));
    let answer = node.ask(v4(3), "find_node", &[("target", HASH)]);
    assert_eq!(answer.message().body.nodes.v4[20..], [192, 0, 2, 2, 0x1a, 0xe1]);
}

#[test]
fn want_chooses_the_families() {
    let mut node = with_both_tables_filled();
    for (from, want, expected) in [
        (v4(99), "le", (208, 0)),
        (v6(99), "l2:xxe", (0, 304)),
        (v4(99), "l2:n6e", (0, 304)),
        (v6(99), "l2:n42:n6e", (208, 304)),
    ] {
        let answer = node.ask(from, "find_node", &[("target", HASH), ("want", want.as_bytes())]);
        let nodes = answer.message().body.nodes;
        assert_eq!((nodes.v4.len(), nodes.v6.len()), expected, "{from} {want}");
    }
}

#[test]
fn peers_are_kept_by_family_under_the_given_or_the_implied_port() {
    let mut node = Subject::new();
    for (from, implied) in [(v4(1), b"i0e"), (v4(2), b"i1e"), (v6(1), b"i0e")] {
        let token = node.token(from);
        let ports: Fields<'_> = &[("port", b"i7e"), ("implied_port", implied)];
        assert_eq!(announce(&mut node, from, &token, ports), None);
    }
    assert_eq!(peers(&mut node, v4(9)), [at("192.0.2.1:7"), v4(2)]);
    assert_eq!(peers(&mut node, v6(9)), [at("[2001:db8:1::1]:7")]);
    node.now += Duration::from_secs(33 * 60);
    assert_eq!(peers(&mut node, v4(9)), []);
}

#[test]
fn an_address_is_told_only_where_it_means_the_same_host() {
    let (mut node, port) = (Subject::new(), [("port", &b"i1e"[..])]);
    let known = [at("192.0.2.2:1"), at("192.168.0.2:1"), at("127.0.0.2:1"), at("169.254.0.2:1")];
    for from in known {
        node.befriend(from);
        let token = node.token(from);
        assert_eq!(announce(&mut node, from, &token, &port), None);
    }
    for (asker, count) in [(v4(1), 1), (at("10.0.0.3:1"), 2), (at("127.0.0.3:1"), 3)] {
        let mut told = known[..count].to_vec();
        told.sort();
        assert_eq!(peers(&mut node, asker), told);
        let answer = node.ask(asker, "find_node", &[("target", HASH)]);
        assert_eq!(answer.message().body.nodes.v4.len(), 26 * count, "{asker}");
    }
    let scoped = at("[fe80::2%3]:1");
    let token = node.token(scoped);
    assert_eq!(announce(&mut node, scoped, &token, &port), Some(201));
}

#[test]
fn a_token_is_for_one_ip_address_and_lasts_five_to_ten_minutes() {
    let port: Fields<'_> = &[("port", b"i7e")];
    for start in [0, 150, 299] {
        let mut node = Subject::new();
        node.now += Duration::from_secs(start);
        let token = node.token(v4(1));
        assert_eq!(announce(&mut node, v4(2), &token, port), Some(203));
        node.now += Duration::from_secs(300);
        assert_eq!(announce(&mut node, at("192.0.2.1:9"), &token, port), None);
        node.now += Duration::from_secs(300);
        assert_eq!(announce(&mut node, v4(1), &token, port), Some(203));
    }
}

#[test]
fn bad_queries_get_the_code_of_their_fault_and_store_nothing() {
    let mut node = Subject::new();
    let token = ("token", &node.token(v4(1))[..]);
    let long = string(&[0; 997]);
    let cases: [(&str, Fields<'_>, i64); 12] = [
        ("vote", &[], 204),
        ("ping", &[("id", b"3:abc")], 203),
        ("find_node", &[], 203),
        ("get_peers", &[("info_hash", b"i1e")], 203),
        ("announce_peer", &[("info_hash", HASH), ("port", b"i1e")], 203),
        ("announce_peer", &[("info_hash", HASH), ("port", b"i0e"), token], 203),
        ("announce_peer", &[("info_hash", HASH), ("port", b"i65537e"), token], 203),
        ("put", &[("token", b"0:"), ("v", b"1:a")], 203),
        ("put", &[token], 203),
        ("put", &[token, ("v", b"d1:b0:1:a0:e")], 203),
        ("put", &[token, ("v", &long)], 205),
        ("put", &[("k", b"0:"), token, ("v", b"1:a")], 201),
    ];
    for (method, arguments, code) in cases {
        assert_eq!(error(&mut node, v4(1), method, arguments), Some(code), "{arguments:?}");
    }
    assert_eq!(node.dht.stored(node.now), (0, 0));
}

#[test]
fn the_fullest_answers_fit_their_limits() {
    let mut node = with_both_tables_filled();
    let item = string(&[7; 996]);
    for from in (1..=80).flat_map(|n| [v4(n), v6(n)]) {
        let token = node.token(from);
        announce(&mut node, from, &token, &[("port", b"i7e")]);
        node.ask(from, "put", &[("token", &token), ("v", &item)]);
    }
    let key = string(&Id::hash(&[&item]).0);
    for from in [v4(99), v6(99)] {
        let mut ask = |method: &[u8], subject| {
            let a = dictionary(&[("id", HASH), subject, ("want", b"l2:n42:n6e")]);
            let t = string(&[0; 32]);
            node.receive(from, &dictionary(&[("a", &a), ("q", method), ("t", &t), ("y", b"1:q")]))
        };
        let answer = ask(b"9:get_peers", ("info_hash", HASH)).remove(0);
        assert!(
            answer.bytes.len() <= 1024 && answer.message().body.peers(Family::V6).count() >= 15
        );
        let answer = ask(b"3:get", ("target", &key)).remove(0);
        assert!(answer.bytes.len() <= MAX_SENT);
        assert_eq!(answer.message().body.item, Some(&item[..]));
        assert!(!answer.message().body.nodes[Family::of(from)].is_empty());
    }
}

#[test]
fn an_item_comes_with_nodes_and_within_1024_bytes_if_it_can() {
    let mut node = with_both_tables_filled();
    let token = node.token(v4(1));
    for (len, want, expected, limit) in [
        (200, "l2:n42:n6e", (208, 304), 1024),
        (600, "l2:n42:n6e", (208, 0), 1024),
        (996, "l2:n6e", (0, 304), MAX_SENT),
    ] {
        let item = string(&vec![7; len]);
        node.ask(v4(1), "put", &[("token", &token), ("v", &item)]);
        let key = string(&Id::hash(&[&item]).0);
        let answer = node.ask(v4(1), "get", &[("target", &key), ("want", want.as_bytes())]);
        let nodes = answer.message().body.nodes;
        assert_eq!((nodes.v4.len(), nodes.v6.len()), expected, "{len}");
        assert!(answer.bytes.len() <= limit, "{len}");
    }
}

#[test]
fn read_only_nodes_are_served_but_not_pinged_and_do_not_serve() {
    let ping = query(v4(1), "ping", &[]);
    let flagged = [&ping[..ping.len() - 1], b"2:roi1ee"].concat();
    assert_eq!(Subject::new().receive(v4(1), &flagged).len(), 1);
    assert_eq!(Subject::new().receive(v4(1), &ping).len(), 2);

    let mut node = Subject::with(Config { read_only: true, ..Config::new([1; 32]) });
    assert!(node.receive(v4(1), &ping).is_empty());
    node.dht.add_bootstrap(v4(1));
    assert!(node.drain()[0].message().read_only);
}

#[test]
fn queries_are_limited_per_sender_and_overall() {
    fn answered(node: &mut Subject, senders: impl Iterator<Item = SocketAddr>) -> usize {
        let sent = senders.flat_map(|from| node.receive(from, &query(from, "ping", &[])));
        sent.filter(|sent| sent.message().kind == Kind::Response).count()
    }
    let one_host = || (1..=2000).map(|port| SocketAddr::from(([192, 0, 2, 1], port)));
    let mut node = Subject::new();
    assert_eq!(answered(&mut node, one_host()), 100);
    let crowd = (0..4000_u16).map(|n| SocketAddr::from(([0x2001, 0xdb8, n, 0, 0, 0, 0, 1], 1)));
    assert_eq!(answered(&mut node, crowd), 900);
    node.now += Duration::from_secs(1);
    assert_eq!(answered(&mut node, one_host()), 20);

    let mut node = Subject::with(Config { rate_limits: false, ..Config::new([1; 32]) });
    assert_eq!(answered(&mut node, one_host()), 2000);
}

#[test]
fn junk_and_stray_replies_get_no_answer() {
    let mut node = Subject::new();
    let deep = "l".repeat(900) + &"e".repeat(900);
    let junk =
        [&b"d"[..], b"de", b"le", b"d1:y1:qe", &query(v4(1), "ping", &[("x", deep.as_bytes())])];
    let strays = [&b"d1:rde1:t1:a1:y1:re"[..], b"d1:eli201e0:e1:t1:a1:y1:ee"];
    assert!(junk.iter().chain(&strays).all(|datagram| node.receive(v4(1), datagram).is_empty()));
    assert_eq!((node.dht.stats().malformed, node.dht.stats().unsolicited), (5, 2));
}
