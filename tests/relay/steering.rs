//! Changing a running node's peers and blocks, and stopping it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use dazibao::relay::control::Block;
use dazibao::wire::Tlv;
use smol::block_on;

use crate::config::permanent;
use testkit::{Guard, Launcher, Node, Peer, error_of, id, stdout_of, wait_until};

fn has_neighbour(node: &Node, address: SocketAddr) -> bool {
    node.peers().iter().any(|peer| peer.address == address.to_string())
}

fn blocked_drops(node: &Node) -> u64 {
    node.status().drops.iter().find(|drop| drop.0 == "blocked").unwrap().1
}

/// Whether any datagram is waiting for `peer`. It discards them all.
fn has_mail(peer: &Peer) -> bool {
    std::iter::from_fn(|| peer.receive(Duration::from_millis(20))).count() > 0
}

#[test]
fn an_added_peer_is_greeted_and_outlasts_a_crash_until_it_is_removed() {
    let (node, peer) = (Node::start(&[]), Peer::new());
    let address = peer.address.to_string();
    for _ in 0..2 {
        assert_eq!(stdout_of(node.run(&["peers", "add", &address])), "");
    }
    assert_eq!(peer.expect_greeting(), node.address);
    let node = node.kill().start();
    assert_eq!(permanent(&node), [&*address]);

    stdout_of(node.run(&["peers", "remove", &address]));
    assert!(node.peers().is_empty());
    assert!(error_of(node.run(&["peers", "remove", &address])).contains("is not a permanent peer"));
    assert!(node.kill().start().peers().is_empty());
}

#[test]
fn a_peer_is_added_and_removed_by_name() {
    let other = Launcher::new(&["--message", "hello"]).listen("127.0.0.1:0").start();
    let (node, name) = (Node::start(&[]), format!("localhost:{}", other.address.port()));
    stdout_of(node.run(&["peers", "add", &name]));
    node.wait_for_entry(other.id, "hello");
    stdout_of(node.run(&["peers", "remove", &name]));
    assert!(permanent(&node).is_empty());
}

#[test]
fn a_configured_peer_stays_removed_for_as_long_as_it_is_configured() {
    let peers = [Peer::new(), Peer::new()];
    let [a, b] = peers.each_ref().map(|peer| peer.address.to_string());
    let both = ["--peer", &format!("{a},{b}")];
    let node = Node::start(&both);
    assert_eq!(permanent(&node).len(), 2);
    stdout_of(node.run(&["peers", "remove", &a]));
    let node = node.kill().start();
    assert_eq!(permanent(&node), [&*b]);
    node.wait_for_log(&format!("peer {a} stays removed"));

    let node = node.stop().args(&[]).start();
    assert_eq!(permanent(&node.stop().args(&both).start()).len(), 2);
}

#[test]
fn a_peer_that_cannot_be_had_is_refused() {
    let node = Node::start(&[]);
    let add = |peer: &str| node.run(&["peers", "add", peer]);
    assert!(error_of(add("[::1]:1")).contains("cannot be reached"));
    let peers = Vec::from_iter((0..16).map(|_| Peer::new()));
    peers[..15].iter().for_each(|peer| drop(stdout_of(add(&peer.address.to_string()))));
    assert!(error_of(add(&peers[15].address.to_string())).contains("15 peers at most"));
    assert_eq!(permanent(&node.kill().start()).len(), 15);
}

#[test]
fn a_blocked_id_is_not_shown_saved_or_passed_on() {
    let (node, peer, abuser) = (Node::start(&[]), Peer::new(), id(0xbad).to_string());
    peer.fill(node.address, [(id(0xbad), b"abusive".to_vec()), (id(1), b"kind".to_vec())]);
    let node = node.stop().start();
    let is_saved =
        || fs::read(node.state_dir().join("wall")).unwrap().windows(7).any(|it| it == b"abusive");
    assert!(is_saved());
    let mut command = node.command(&["wall", "--follow", "--json"]);
    let mut follower = Guard(command.stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.by_ref().take(3).count(), 3);

    assert_eq!(stdout_of(node.run(&["block", &abuser])), "");
    let notice = lines.next().unwrap();
    assert!(notice.contains(&abuser) && notice.ends_with(r#""removed":true}"#), "{notice}");
    assert!(notice.contains(r#""seqno":1,"#), "it bears the last seqno: {notice}");
    node.post("still followed");
    assert!(lines.next().unwrap().contains("still followed"));
    drop(follower);
    wait_until("the wall file to lose the entry", || !is_saved());

    let node = node.kill().start();
    assert_eq!(stdout_of(node.run(&["block"])), format!("{abuser}\n"));
    peer.publish(node.address, id(0xbad), 2, b"again");
    peer.fill(node.address, [(id(2), b"after".to_vec())]);
    let other = Node::start(&["--peer", &node.address.to_string()]);
    other.wait_for_entry(id(1), "kind");
    assert_eq!([node.entry(id(0xbad)), other.entry(id(0xbad))], [None, None]);

    stdout_of(node.run(&["unblock", &abuser]));
    let node = node.kill().start();
    peer.publish(node.address, id(0xbad), 3, b"sorry");
    node.wait_for_entry(id(0xbad), "sorry");
}

#[test]
fn the_first_digits_of_an_id_block_and_unblock_it() {
    let node = Node::start(&["--id", "0000000000000001"]);
    Peer::new().fill(node.address, [0xab1, 0xab2].map(|it| (id(it << 52), b"rude".to_vec())));
    let error = error_of(node.run(&["block", "ab"]));
    assert!(error.contains("ab matches 2 entries: ab10000000000000 ab20000000000000"), "{error}");
    for _ in 0..2 {
        stdout_of(node.run(&["block", "AB2"]));
        assert_eq!(stdout_of(node.run(&["block"])), "ab20000000000000\n");
    }
    stdout_of(node.run(&["unblock", "a"]));
    assert_eq!(stdout_of(node.run(&["block"])), "");
}

#[test]
fn an_entry_is_gone_after_a_crash_that_follows_its_block() {
    let node = Node::start(&[]);
    Peer::new().fill(node.address, [(id(1), b"abusive".to_vec())]);
    let node = node.stop().start();
    stdout_of(node.run(&["block", &id(1).to_string()]));
    assert_eq!(node.kill().start().entry(id(1)), None);
}

#[test]
#[cfg(target_os = "linux")]
fn a_blocked_address_is_ignored_and_never_greeted() {
    let (banned, friend) = (Peer::new(), Peer::new());
    let node = Node::start(&["--peer", &banned.address.to_string()]);
    banned.fetch(node.address, node.id);
    let address = banned.address.ip().to_string();
    stdout_of(node.run(&["block", &address]));
    assert!(!has_neighbour(&node, banned.address));
    has_mail(&banned);

    // It is a permanent peer, a saved neighbour, and named by another neighbour too.
    let node = node.stop().start();
    banned.publish(node.address, id(1), 1, b"ignored");
    friend.send(node.address, &[Tlv::Neighbour(banned.address)]);
    friend.fetch(node.address, node.id);
    assert_eq!((blocked_drops(&node), node.entry(id(1))), (1, None));
    assert!(!has_neighbour(&node, banned.address) && !has_mail(&banned));
    let error = error_of(node.run(&["peers", "add", &format!("{address}:9")]));
    assert!(error.contains("is blocked"), "{error}");

    stdout_of(node.run(&["unblock", &address]));
    assert_eq!(banned.expect_greeting(), node.address);
    assert_eq!(permanent(&node), [banned.address.to_string()]);
}

#[test]
fn a_prefix_covers_every_address_in_it() {
    let (node, peer) = (Node::start(&[]), Peer::new());
    peer.fetch(node.address, node.id);
    stdout_of(node.run(&["block", "127.1.2.3/8", "2001:db8::/32"]));
    peer.publish(node.address, id(1), 1, b"ignored");
    wait_until("the drop", || blocked_drops(&node) == 1);
    assert!(node.peers().is_empty() && node.entry(id(1)).is_none());
    assert_eq!(
        stdout_of(node.run(&["block", "--json"])),
        "[\n{\"address\":\"127.0.0.0/8\"},\n{\"address\":\"2001:db8::/32\"}\n]\n"
    );
    let error = error_of(node.run(&["unblock", "127.0.0.1"]));
    assert!(error.contains("is part of 127.0.0.0/8"), "{error}");
}

#[test]
fn mistakes_in_a_block_are_named() {
    let node = Node::start(&[]);
    for (args, expected) in [
        (["block", &node.id.to_string()], "own id"),
        (["block", "f377cg"], "16 hex digits"),
        (["block", "f377cd0a11a8"], "f377cd0a11a8 matches no entry"),
        (["block", "192.0.2.1:1212"], "write 192.0.2.1"),
        (["block", "192.0.2.1/33"], "from 0 to 32"),
        (["unblock", "192.0.2.1"], "192.0.2.1 is not blocked"),
        (["unblock", "0000000000000001"], "0000000000000001 is not blocked"),
    ] {
        let error = error_of(node.run(&args));
        assert!(error.contains(expected), "{error}");
    }
    assert_eq!(stdout_of(node.run(&["block"])), "");
}

#[test]
fn full_lists_refuse_more_and_come_back_whole() {
    let node = Node::start(&[]);
    let prefix =
        |n| Block::Address(format!("2001:db8:ffff:ffff:ffff:ffff:{n:x}:fff0/124").parse().unwrap());
    let ids = (0..=256).map(|number| Block::Id(id(number)));
    let mut client = node.client();
    let outcomes = ids.chain((0..=256).map(prefix)).map(|it| (it, block_on(client.block(it))));
    let (taken, refused): (Vec<_>, Vec<_>) = outcomes.partition(|outcome| outcome.1.is_ok());
    assert_eq!(Vec::from_iter(refused.iter().map(|it| it.0)), [Block::Id(id(256)), prefix(256)]);
    assert!(refused.into_iter().all(|it| it.1.unwrap_err().to_string().contains("256")));
    let listed = block_on(node.kill().start().client().blocks()).unwrap();
    assert_eq!(listed, Vec::from_iter(taken.into_iter().map(|it| it.0)));
}

#[test]
fn a_change_that_cannot_be_saved_holds_and_says_so() {
    let node = Node::start(&[]);
    let obstacle = node.state_dir().join("blocked.new");
    fs::create_dir(&obstacle).unwrap();
    let error = error_of(node.run(&["block", "192.0.2.1"]));
    assert!(error.contains("in force, but not saved yet: cannot save the blocked file"), "{error}");
    assert_eq!(stdout_of(node.run(&["block"])), "192.0.2.1\n");
    fs::remove_dir(&obstacle).unwrap();
    assert_eq!(stdout_of(node.stop().start().run(&["block"])), "192.0.2.1\n");
}

#[test]
fn format_1_of_peers_and_blocks_opens_whole() {
    // The node listens on IPv4 alone, so it can send nothing to any of these peers.
    let launcher = Launcher::new(&["--peer", "[::1]:9"]);
    fs::create_dir(&launcher.state_dir).unwrap();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/relay/fixtures/format-1");
    for name in ["peers", "blocked"] {
        fs::copy(fixture.join(name), launcher.state_dir.join(name)).unwrap();
    }
    let node = launcher.start();
    assert_eq!(stdout_of(node.run(&["block"])), "0123456789abcdef\n192.0.2.0/24\n2001:db8::1\n");
    node.wait_for_log("peer [::1]:9 stays removed");
    stdout_of(node.run(&["peers", "remove", "[::1]:7"]));
    stdout_of(node.run(&["peers", "remove", "[fe80::1%absent0]:1212"]));
}

#[test]
fn stop_returns_once_the_node_has_saved_and_gone() {
    let mut node = Node::start(&[]);
    Peer::new().fill(node.address, [(id(1), b"saved".to_vec())]);
    assert_eq!(stdout_of(node.run(&["stop"])), "");
    assert!(node.exit_status().unwrap().success());
    assert_eq!(node.launcher.clone().start().entry(id(1)).unwrap().data, b"saved");
}

#[test]
fn stop_fails_if_the_last_save_does() {
    let mut node = Node::start(&[]);
    Peer::new().fill(node.address, [(id(1), Vec::new())]);
    fs::create_dir(node.state_dir().join("wall.new")).unwrap();
    assert!(error_of(node.run(&["stop"])).contains("cannot save the wall file"));
    assert_eq!(node.exit_status().unwrap().code(), Some(1));
}
