//! What each route serves, with the node up and down.

use std::io::Write;
use std::net::TcpListener;
use std::process::{Command, Stdio};

use dazibao::base::text::Hex;
use nojson::RawJson;
use rustix::process::Signal;
use testkit::{Launcher, Node, Peer, dazibao, error_of, id, loopback, stdout_of, wait_until};

use crate::server::{Server, between};

pub fn metric(web: &Server, name: &str) -> Option<u64> {
    between(&web.get("/metrics").body, &format!("\ndazibao_{name} "), "\n")?.parse().ok()
}

/// Each entry of a JSON wall, less its age.
fn entries(json: &str) -> Vec<[String; 5]> {
    let json = RawJson::parse(json).unwrap();
    let entries = json.value().to_array().unwrap().map(|entry| {
        ["id", "seqno", "text", "hex", "own"]
            .map(|name| entry.to_member(name).unwrap().required().unwrap().as_raw_str().into())
    });
    entries.collect()
}

#[test]
fn every_file_of_the_page_is_served_under_the_policy() {
    let web = Server::web(&Node::start(&[]), &[]);
    for file in
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/bin/dazibao/web/page")).unwrap()
    {
        let file = file.unwrap();
        let name = file.file_name().into_string().unwrap().replace("index.html", "?any=query");
        let response = web.get(&format!("/{name}"));
        assert_eq!(response.body, std::fs::read_to_string(file.path()).unwrap(), "{name}");
        let policy = response.header("Content-Security-Policy").unwrap();
        assert!(policy.starts_with("default-src 'none';") && !policy.contains("unsafe"));
        assert_eq!(response.header("X-Content-Type-Options"), Some("nosniff"));
    }
}

#[test]
fn other_paths_and_methods_are_refused() {
    let web = Server::web(&Node::start(&[]), &[]);
    assert_eq!(web.get("/index.php").status, 404);
    for (line, allowed) in [("DELETE /", "GET, HEAD"), ("GET /post", "POST")] {
        let response = web.request(line, &[], b"");
        assert_eq!((response.status, response.header("Allow")), (405, Some(allowed)));
    }
    for path in ["/", "/events"] {
        let response = web.request(&format!("HEAD {path}"), &[], b"");
        assert_eq!((response.status, response.body.as_str()), (200, ""));
    }
}

#[test]
fn wall_json_is_what_the_wall_command_prints() {
    let node = Node::start(&["--message", "ours"]);
    let web = Server::web(&node, &[]);
    let peer = Peer::new();
    peer.fill(node.address, (0..=255).map(|n| (id(n.into()), vec![n; usize::from(n) % 193])));
    peer.publish(node.address, id(7), 2, b"\"again\"");
    wait_until("the last change", || web.get("/wall.json").body.contains("again"));

    let served = entries(&web.get("/wall.json").body);
    assert_eq!(served.len(), 257);
    let printed = entries(&stdout_of(node.run(&["wall", "--json"])));
    assert_eq!(served.len(), printed.len());
    served.iter().zip(&printed).for_each(|(served, printed)| assert_eq!(served, printed));
}

#[test]
fn metrics_are_the_nodes_counters_of_the_moment() {
    let node = Node::start(&["--max-entries", "500"]);
    let web = Server::web(&node, &[]);
    assert_eq!(metric(&web, "received_packets_total"), Some(0));
    let peer = Peer::new();
    peer.send_raw(node.address, b"not a packet");
    peer.fill(node.address, [(id(1), vec![])]);

    let status = node.status();
    assert_eq!(metric(&web, "up"), Some(1));
    assert_eq!(metric(&web, "entries"), Some(2));
    assert_eq!(metric(&web, "capacity_entries"), Some(500));
    assert_eq!(metric(&web, "backlog_bytes"), Some(0));
    assert_eq!(metric(&web, "received_packets_total"), Some(status.datagrams_in));
    assert_eq!(metric(&web, "received_bytes_total"), Some(status.bytes_in));
    assert!(metric(&web, "sent_bytes_total") > metric(&web, "sent_packets_total"));
    let drops =
        |(cause, _): &(String, _)| metric(&web, &format!("drops_total{{cause=\"{cause}\"}}"));
    assert_eq!(status.drops.iter().map(drops).sum::<Option<u64>>(), Some(1));
    let neighbours = ["in_sync", "syncing", "disagreeing"]
        .map(|state| metric(&web, &format!("neighbours{{state=\"{state}\"}}")).unwrap());
    assert_eq!(neighbours.iter().sum::<u64>(), 1);
}

#[test]
fn each_figure_of_a_private_wall_is_a_metric() {
    let keys = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&keys, stdout_of(dazibao().arg("keygen").output().unwrap())).unwrap();
    let open = Node::start(&[]);
    let private = Node::start(&["--key-file", keys.path().to_str().unwrap()]);
    let [open_web, private_web] = [&open, &private].map(|node| Server::web(node, &[]));
    let count = |web: &Server| web.get("/metrics").body.matches("# TYPE ").count();
    wait_until("a metric for each figure", || {
        count(&private_web) == count(&open_web) + private.status().private.len()
    });
    assert_eq!(metric(&private_web, "sent_resets_total"), Some(0));
}

#[test]
#[ignore = "needs promtool, from Debian's prometheus"]
fn promtool_accepts_the_metrics() {
    let node = Node::start(&[]);
    let web = Server::web(&node, &[]);
    let up = web.get("/metrics").body;
    node.stop();
    assert_promtool_accepts(&up);
    assert_promtool_accepts(&web.get("/metrics").body);
}

pub fn assert_promtool_accepts(metrics: &str) {
    assert!(metrics.contains("\ndazibao_up "));
    let mut command = Command::new("promtool");
    let mut promtool = command.args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
    promtool.stdin.take().unwrap().write_all(metrics.as_bytes()).unwrap();
    assert!(promtool.wait().unwrap().success(), "{metrics}");
}

#[test]
fn it_starts_without_the_node_and_outlives_it() {
    let mut launcher = Launcher::new(&[]);
    let web = Server::web_at((loopback(), 0).into(), &launcher.state_dir, &["--allow-post"]);
    for text in ["first life", "second life"] {
        web.wait_for_health(503);
        assert_eq!(web.get("/").status, 200);
        assert_eq!(web.get("/wall.json").status, 503);
        assert_eq!(web.request("POST /post", &[], b"lost").status, 503);
        assert_eq!((metric(&web, "up"), metric(&web, "entries")), (Some(0), None));

        let node = launcher.args(&["--message", text]).start();
        web.wait_for_health(200);
        assert!(web.get("/wall.json").body.contains(text));
        launcher = node.kill();
    }
    assert!(web.log().contains("warning: waiting for the node: no node is running"));
}

#[test]
fn a_frozen_node_is_unhealthy() {
    let node = Node::start(&[]);
    let web = Server::web(&node, &[]);
    node.signal(Signal::STOP);
    web.wait_for_health(503);
    node.signal(Signal::CONT);
    web.wait_for_health(200);
}

#[test]
fn a_stream_resumes_from_its_cursor_unless_the_node_restarted() {
    let node = Node::start(&["--message", "old"]);
    let web = Server::web(&node, &[]);
    let (old, new) = (Hex(b"old").to_string() + "\"", Hex(b"new").to_string() + "\"");
    let first = web.events("").find(&old);
    let cursor = between(&first, "\nid: ", "\n").unwrap();

    let mut events = web.events(cursor);
    Peer::new().fill(node.address, [(id(1), b"new".to_vec())]);
    let second = events.find("event: wall");
    assert!(second.contains(r#""reset":false"#) && second.contains(&new) && !second.contains(&old));

    let _node = node.stop().start();
    assert!(events.find(r#""reset":true"#).contains(&old));
}

#[test]
fn a_blocked_id_leaves_open_streams_and_is_unknown_to_new_ones() {
    let node = Node::start(&[]);
    Peer::new().fill(node.address, [(id(7), b"abuse".to_vec())]);
    let (web, blocked) = (Server::web(&node, &[]), id(7).to_string());
    let mut events = web.events("");
    events.find(&blocked);
    stdout_of(node.run(&["block", &blocked]));
    events.find(&format!(r#"["{blocked}",0,0,null]"#));
    assert_eq!(entries(&web.get("/wall.json").body).len(), 1);
    assert!(!web.events("").find(r#""more":false"#).contains(&blocked));
}

#[test]
fn bad_arguments_get_one_clear_line() {
    let taken = TcpListener::bind((loopback(), 0)).unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    for (args, expected) in [
        (&["--listen", &taken][..], "in use"),
        (&["--listen", "127.0.0.1:99999"], "port"),
        (&["--listen", &taken, "--origin", "http://wall.example"], "needs --allow-post"),
        (&["--listen", &taken, "--allow-post", "--origin", "wall.example"], "a scheme and a host"),
    ] {
        let error = error_of(dazibao().arg("web").args(args).output().unwrap());
        assert!(error.contains(expected), "{error}");
    }
}
