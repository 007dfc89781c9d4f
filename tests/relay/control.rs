//! The control protocol as a script sees it, and clients that misbehave.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use dazibao::relay::control::{Block, Change};
use testkit::{Launcher, Node, PATIENCE, Peer, id, uninterrupted};

const END: &str = r#"{"end":true}"#;

fn connect(node: &Node, commands: &str) -> UnixStream {
    let mut stream = UnixStream::connect(node.state_dir().join("control.sock")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(commands.as_bytes()).unwrap();
    stream
}

/// What socat does: write everything, close that direction, and read to the end.
fn converse(node: &Node, commands: &str) -> Vec<String> {
    let stream = connect(node, commands);
    stream.shutdown(Shutdown::Write).unwrap();
    BufReader::new(stream).lines().map(Result::unwrap).collect()
}

fn first_line(stream: &UnixStream) -> String {
    BufReader::new(stream).lines().next().unwrap().unwrap()
}

/// A wall whose listing is far more than a socket holds.
fn fill(node: &Node) {
    Peer::new().fill(node.address, (1..=1000).map(|number| (id(number), vec![1; 192])));
}

#[test]
fn commands_are_answered_in_order() {
    let node = Node::start(&[]);
    let replies = converse(&node, "post  a b \r\nwall\npost-hex 0aFF\npeers \npost\nstatus");
    assert_eq!(replies[..2], [r#"{"seqno":1}"#, END]);
    assert!(replies[2].contains(r#""text":" a b ""#) && replies[2].ends_with(r#""own":true}"#));
    assert_eq!(replies[3..9], [END, r#"{"seqno":2}"#, END, END, r#"{"seqno":3}"#, END]);
    assert!(replies[9].contains(r#""seqno":3"#));
    assert_eq!(replies[10..], [END]);
}

#[test]
fn each_bad_line_gets_one_error_and_posts_nothing() {
    let node = Node::start(&[]);
    let cases = [
        ("dance \x1b\"".into(), r#"unknown command 'dance \\x1b\"'"#),
        (String::new(), "unknown command ''"),
        ("status now".into(), "unknown command"),
        ("post-hex 123".into(), "pairs of hex digits"),
        (format!("post {}", "x".repeat(193)), "193 bytes"),
        (format!("post {}", "x".repeat(70_000)), "70000 bytes"),
        (format!("post-hex {}", "00".repeat(600)), "600 bytes"),
    ];
    let commands = String::from_iter(cases.iter().map(|case| format!("{}\n", case.0)));
    let replies = converse(&node, &commands);
    assert_eq!(replies.len(), cases.len());
    for (reply, (_, expected)) in replies.iter().zip(cases) {
        assert!(reply.starts_with(r#"{"error":"#) && reply.contains(expected), "{reply}");
    }
    assert_eq!(node.status().seqno.0, 0);
}

#[test]
fn a_stuck_reader_stalls_nothing_and_misses_nothing() {
    let node = Node::start(&[]);
    fill(&node);
    let mut stuck = BufReader::new(connect(&node, "wall\n")).lines().map(Result::unwrap);
    stuck.next().unwrap();

    let peer = Peer::new();
    for number in [1, 1000] {
        peer.publish(node.address, id(number), 2, b"changed");
        node.wait_for_entry(id(number), "changed");
    }
    assert_eq!(peer.fetch(node.address, id(1)).1, b"changed");

    let rest = Vec::from_iter(stuck.take_while(|line| line != END));
    assert_eq!(rest.len(), 1001, "the first comes twice, and the last once");
    assert!(rest[999..].iter().all(|line| line.contains("changed")));
}

#[test]
fn idle_clients_cannot_lock_others_out() {
    let node = Node::start(&[]);
    let idle = Vec::from_iter((0..40).map(|_| connect(&node, "sta")));
    assert_eq!(node.status().id, node.id);
    let read = uninterrupted(|| (&idle[0]).read(&mut [0])).map_err(|error| error.kind());
    assert!(matches!(read, Ok(0) | Err(ErrorKind::ConnectionReset)), "not closed: {read:?}");
}

#[test]
fn followers_are_bounded_and_one_that_left_frees_its_place() {
    let node = Node::start(&[]);
    let follow = || {
        let stream = connect(&node, "follow\n");
        stream.shutdown(Shutdown::Write).unwrap();
        (first_line(&stream), stream)
    };
    let mut followers = Vec::from_iter((0..16).map(|_| follow().1));
    assert!(follow().0.contains("too many followers"));
    followers.pop();
    testkit::wait_until("a place", || follow().0.contains("seqno"));

    node.post("for all");
    for follower in &followers {
        assert!(first_line(follower).contains("for all"));
    }
}

#[test]
fn only_the_owner_has_access() {
    let node = Node::start(&[]);
    let mode = |name| node.state_dir().join(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(["", "control.sock", "identity"].map(mode), [0o700, 0o600, 0o600]);
}

#[test]
#[cfg(target_os = "linux")]
fn the_folder_may_be_longer_than_a_socket_address() {
    let mut launcher = Launcher::new(&[]);
    launcher.state_dir.push("long".repeat(50));
    let node = launcher.start();
    assert!(node.state_dir().join("control.sock").exists());
    assert_eq!(node.post("reached").0, 1);
}

#[test]
fn a_script_steers_the_node_and_stops_it() {
    let (node, peer) = (Node::start(&[]), Peer::new());
    let commands = format!(
        "peers add {0}\npeers  remove {0} \nblock 192.0.2.9/24\nblock 00000000000000AB\nblock\n\
         unblock 192.0.2.0/24\npublish a b\nblock x\npeers add a:b\nstop\nstatus\n",
        peer.address
    );
    let replies = converse(&node, &commands);
    let listing = [r#"{"address":"192.0.2.0/24"}"#, r#"{"id":"00000000000000ab"}"#, END];
    assert_eq!(replies[..7], [&[END; 4][..], &listing].concat());
    assert_eq!(replies[7..10], [END, r#"{"seqno":1}"#, END]);
    assert!(replies[10].contains("expected an id") && replies[11].contains("a port is a number"));
    assert_eq!(replies[12..], [r#"{"stopping":true}"#, END]);
}

#[test]
fn watchers_learn_of_every_removal_and_followers_see_only_entries() {
    let (node, peer) = (Node::start(&["--max-entries", "1001"]), Peer::new());
    peer.fill(node.address, (1..1000).map(|number| (id(number), b"text".to_vec())));
    node.post("ours");
    peer.fill(node.address, [(id(1000), Vec::new())]);
    let follower = connect(&node, "follow\n");
    let mut lines = BufReader::new(&follower).lines().map(Result::unwrap);
    assert_eq!(lines.by_ref().take_while(|line| line != END).count(), 1001);
    let mut watcher = smol::block_on(node.client().follow()).unwrap().1;
    let mut changes = |count| {
        let next = || match smol::block_on(watcher.next_change()).unwrap() {
            Change::Entry(entry) => (entry.id, "new"),
            Change::Removed(id, _) => (id, "removed"),
        };
        let mut changes = Vec::from_iter(std::iter::repeat_with(next).take(count));
        changes.sort();
        changes
    };

    // The wall is full, and its one blank entry gives way.
    peer.fill(node.address, [(id(2000), b"newcomer".to_vec())]);
    assert_eq!(changes(2), [(id(1000), "removed"), (id(2000), "new")]);
    // These come during the pause after a roll call, and lie at the ends of its lines.
    for number in [1, 64, 65, 2000] {
        smol::block_on(node.client().block(Block::Id(id(number)))).unwrap();
    }
    assert_eq!(changes(4), [1, 64, 65, 2000].map(|number| (id(number), "removed")));
    node.post("the end");
    assert_eq!(changes(1), [(node.id, "new")]);

    assert!(lines.next().unwrap().contains(r#""text":"newcomer""#));
    assert!(lines.next().unwrap().contains(r#""text":"the end""#));
}
