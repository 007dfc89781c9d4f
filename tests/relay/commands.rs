//! The command line.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use dazibao::wire::{Seqno, Summary, Tlv, extension};
use testkit::{Launcher, Node, Peer, dazibao, error_of, id, stdout_of, wait_for, wait_until};

const NASTY: &[u8] = b"\x1b[2J\0\xe2\x80\xae\xff\n";

#[test]
fn two_nodes_share_their_posts() {
    let first = Node::start(&["--message", "from the first"]);
    let second = Node::start(&["--peer", &first.address.to_string()]);
    assert_eq!(stdout_of(second.run(&["post", "from the second"])), "");
    first.wait_for_entry(second.id, "from the second");
    second.wait_for_entry(first.id, "from the first");
    assert_eq!(first.status().network_hash, second.status().network_hash);
    assert_eq!(std::fs::read(first.launcher.scratch().join("stdout")).unwrap(), b"");
}

#[test]
fn the_wall_is_a_table_or_json_and_others_text_stays_text() {
    let node = Node::start(&["--id", "00000000000000ff", "--message=héllo"]);
    Peer::new().publish(node.address, id(1), 9, NASTY);
    node.wait_for_entry(id(1), NASTY);

    let table = stdout_of(node.run(&["wall"]));
    let rows = Vec::from_iter(table.lines().map(|row| (&row[..25], &row[36..])));
    let expected = [
        ("  ID                SEQNO", "TEXT"),
        ("* 00000000000000ff      1", "héllo"),
        ("  0000000000000001      9", r"\x1b[2J\x00\u{202e}\xff\n"),
    ];
    assert_eq!(rows, expected);

    let json = stdout_of(node.run(&["wall", "--json"]));
    let parsed = nojson::RawJson::parse(&json).unwrap();
    let first = parsed.value().to_array().unwrap().next().unwrap();
    let field = |name| first.to_member(name).unwrap().required().unwrap().as_raw_str();
    assert_eq!([field("id"), field("seqno")], ["\"0000000000000001\"", "9"]);
    assert_eq!(field("hex"), "\"1b5b324a00e280aeff0a\"");
    assert_eq!(field("text"), "\"\\u001b[2J\\u0000\\u202e\u{fffd}\\u000a\"");
}

#[test]
fn status_and_peers_show_what_happened() {
    let peer = Peer::new();
    let address = peer.address.to_string();
    let node = Node::start(&["--peer", &address, "--max-entries", "2", "--rate", "5000"]);
    assert!(stdout_of(node.run(&["peers"])).contains("never"));
    peer.send_raw(node.address, &[95; 2000]);
    peer.publish(node.address, id(1), 1, b"");
    node.wait_for_entry(id(1), "");

    let summary = stdout_of(node.run(&["status"]));
    for expected in [&node.id.to_string(), "2 of 2 (full)", "5.0 kB/s", "bad packet 1"] {
        assert!(summary.contains(expected), "{summary}");
    }
    let json = stdout_of(node.run(&["status", "--json"]));
    assert!(json.contains(r#""entries":2,"capacity":2,"full":true"#), "{json}");

    let table = stdout_of(node.run(&["peers"]));
    assert!(table.contains(&address) && table.contains("s ago") && table.contains("permanent"));
    let json = stdout_of(node.run(&["peers", "--json"]));
    assert!(json.starts_with(&format!("[\n{{\"address\":\"{address}\",\"permanent\":true")));
}

#[test]
fn peers_shows_who_speaks_the_extension() {
    let (node, base) = (Node::start(&[]), Peer::new());
    let ours = Node::start(&["--peer", &node.address.to_string()]);
    base.fetch(node.address, node.id);
    testkit::wait_until("the announcement", || node.peers().iter().any(|peer| peer.extended));

    let [table, json] = [&["peers"][..], &["peers", "--json"]].map(|it| stdout_of(node.run(it)));
    for (address, extended) in [(ours.address, true), (base.address, false)] {
        let is_about_it = |line: &&str| line.contains(&address.to_string());
        let [row, object] = [&table, &json].map(|text| text.lines().find(is_about_it).unwrap());
        assert_eq!(row.contains("extended"), extended, "{row}");
        let fields = format!(r#""extended":{extended},"slowed_to":null,"max_datagram":1023"#);
        assert!(object.contains(&fields), "{object}");
    }
}

#[test]
fn follow_streams_changes_and_ends_quietly_on_a_closed_pipe() {
    let node = Node::start(&["--message", "before"]);
    let mut command = node.command(&["wall", "--follow", "--json"]);
    let mut follower = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines();
    assert!(lines.next().unwrap().unwrap().contains(r#""text":"before""#));
    node.post("after");
    assert!(lines.next().unwrap().unwrap().contains(r#""seqno":2,"text":"after""#));
    // The longer text wins a tie, and keeps the seqno.
    let (peer, announcement) = (Peer::new(), extension::announcement([0x40, 1]));
    for text in ["loses", "wins the tie"] {
        let state = Tlv::NodeState(Summary::of(id(1), Seqno(1), text.as_bytes()), text.as_bytes());
        peer.send(node.address, &[Tlv::NodeStateRequest(announcement), state]);
        assert!(lines.next().unwrap().unwrap().contains(text));
    }

    drop(lines);
    wait_for("the follower to end", || follower.try_wait().unwrap());
    let output = follower.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn every_report_ends_quietly_on_a_closed_pipe() {
    let node = Node::start(&[]);
    for name in ["wall", "peers", "status"] {
        let (_, closed) = std::io::pipe().unwrap();
        let output = node.command(&[name]).stdout(closed).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    }
}

#[test]
fn any_text_up_to_192_bytes_can_be_posted() {
    let node = Node::start(&[]);
    for text in ["help", "", "two\nlines", &"é".repeat(96)] {
        stdout_of(node.run(&["post", text]));
        assert_eq!(node.entry(node.id).unwrap().data, text.as_bytes());
    }
    stdout_of(node.run(&["post", "--", "--a=b"]));
    assert!(error_of(node.run(&["post", &"é".repeat(97)])).contains("194 bytes"));
    assert_eq!(node.entry(node.id).unwrap().data, b"--a=b");
}

#[test]
fn each_mistake_gets_one_line() {
    let too_long = "x".repeat(193);
    let sixteen = Vec::from_iter((1..=16).map(|port| format!("--peer=127.0.0.1:{port}")));
    for (args, expected) in [
        (&["--peer", "192.0.2.256"][..], "not an address or a host name"),
        (&["--id", "abc"], "16 hex digits"),
        (&["--message", &too_long], "193 bytes"),
        (&["--max-entries", "65536"], "from 1 to 65535"),
        (&["--rate", "0"], "or \"unlimited\""),
        (&["--burst", "1023"], "from 1024"),
        (&["--colour"], "--colour"),
        (&Vec::from_iter(sixteen.iter().map(String::as_str)), "15 peers at most"),
    ] {
        let error = error_of(Launcher::new(args).command().output().unwrap());
        assert!(error.contains(expected), "{error}");
    }
    let taken = Peer::new();
    let error = error_of(Launcher::new(&[]).listen(taken.address).command().output().unwrap());
    assert!(error.contains(&format!("cannot listen on {}: Address", taken.address)), "{error}");
}

#[test]
fn without_a_node_clients_say_so() {
    let killed = Node::start(&[]).kill();
    for folder in [killed.state_dir.clone(), killed.scratch().join("absent")] {
        for args in [&["status"][..], &["wall"], &["peers"], &["post", "x"]] {
            let output = dazibao().args(args).arg("--state-dir").arg(&folder).output().unwrap();
            assert!(
                error_of(output).contains(&format!("no node is running in {}", folder.display()))
            );
        }
    }
}

#[test]
fn clients_find_the_folder_from_the_environment() {
    let mut launcher = Launcher::new(&[]);
    launcher.state_dir = launcher.scratch().join("dazibao");
    let node = launcher.start();
    for (name, value) in
        [("STATE_DIRECTORY", node.state_dir()), ("XDG_STATE_HOME", node.launcher.scratch())]
    {
        let summary = stdout_of(dazibao().arg("status").env(name, value).output().unwrap());
        assert!(summary.contains(&node.id.to_string()));
    }
}

#[test]
fn warnings_are_sent_and_packets_logged_only_when_asked_for() {
    for (args, asked) in [(&["--send-warnings", "-vv"][..], true), (&["-q"], false)] {
        let (node, peer) = (Node::start(args), Peer::new());
        peer.send_raw(node.address, b"\x5f\x01\x00\x04\x03\x02\x23\x31");
        wait_until("the bad TLV", || node.status().datagrams_in == 1);
        peer.send(node.address, &[Tlv::NodeStateRequest(node.id)]);
        let warned = peer.expect("an answer", |tlv, _| match tlv {
            Tlv::Warning(_) => Some(true),
            Tlv::NodeState(..) => Some(false),
            _ => None,
        });
        assert_eq!(warned, asked);
        assert_eq!([node.log().contains("trace: "), node.log().contains("info: ")], [asked; 2]);
    }
}
