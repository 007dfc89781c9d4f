//! `dazibao run --rendezvous`, on loopback.

use std::fs;

use dazibao::dht::krpc::Message;
use testkit::dht::programs::{Server, dht};
use testkit::lab::Host;
use testkit::{Launcher, Node, PATIENCE, error_of, stdout_of, uninterrupted, wait_until};

/// SHA-1 of "dazibao:ours". Nodes of every version must derive the same.
const INFO_HASH: &str = "b1d0e64683c387503f3fa98c5652962ce5650ce0";

pub fn wall(name: &str, bootstrap: &str) -> Launcher {
    Launcher::new(&["--message", "hello", "--rendezvous", name, "--dht-bootstrap", bootstrap])
}

pub fn assert_meet(one: &Node, other: &Node) {
    one.wait_for_entry(other.id, "hello");
    other.wait_for_entry(one.id, "hello");
}

#[test]
fn walls_meet_by_name_and_say_so() {
    let servers = Server::network("127.0.0.1:0", 2);
    let by_name = servers[1].address.replace("127.0.0.1", "localhost");
    let stranger = wall("theirs", &servers[0].address).start();
    let one = wall("ours", &servers[0].address).start();
    let other = wall("ours", &by_name).listen("0.0.0.0:0").start();
    assert_meet(&one, &other);
    assert_eq!((one.peers().len(), other.peers().len(), stranger.wall().len()), (1, 1, 1));

    let found = || servers[0].ask(&["peers", INFO_HASH]).unwrap_or_default();
    wait_until("the announcement", || found().contains(&format!("{}\n", one.address)));
    wait_until("a round that finds the other", || one.status().json.contains(r#""found":1}"#));
    let status = one.status();
    assert!(status.json.contains(&format!(r#""rendezvous":{{"infohash":"{INFO_HASH}","#)));
    assert!(status.drops.iter().all(|(_, count)| *count == 0), "{}", status.json);
    assert!(stdout_of(one.run(&["status"])).contains(INFO_HASH));
}

#[test]
fn addresses_that_are_found_and_do_not_answer_are_shown_until_one_does() {
    let (server, deaf) = (Server::start("127.0.0.1:0", &[]), testkit::Peer::new());
    server.ask(&["announce", INFO_HASH, "--port", &deaf.address.port().to_string()]).unwrap();
    let found = server.ask(&["peers", INFO_HASH]).unwrap();
    let node = wall("ours", &server.address).start();
    let advises = |command| {
        let words = [found.trim(), "no answer", "try --port-map"];
        stdout_of(node.run(&[command])).lines().any(|line| words.iter().all(|it| line.contains(it)))
    };
    wait_until("the advice", || advises("peers"));
    assert!(advises("status"));

    assert_meet(&node, &wall("ours", &server.address).start());
    wait_until("the advice to go", || node.status().json.contains(r#""unanswered":[]"#));
}

#[test]
fn a_wall_is_a_dht_node_that_takes_long_datagrams() {
    let first = Node::start(&["--message", "hello", "--rendezvous", "ours"]);
    first.wait_for_log("needs a --dht-bootstrap");
    let (address, text) = (first.address.to_string(), "x".repeat(996));
    let key = dht(&["put", &text, "--bootstrap", &address]).unwrap();
    assert_eq!(dht(&["get", key.trim(), "--raw", "--bootstrap", &address]).unwrap(), text);
    assert_meet(&first, &wall("ours", &address).start());
}

#[test]
fn a_later_start_needs_no_bootstrap_even_after_a_kill_and_a_run_without_network() {
    let server = Server::start("127.0.0.1:0", &[]);
    let id_of = |node: &Node| dht(&["ping", &node.address.to_string()]).unwrap();
    let node = wall("ours", &server.address).start();
    let id = id_of(&node);
    wait_until("the first save", || node.state_dir().join("dht").exists());
    let launcher = node.kill().args(&["--rendezvous", "another"]);

    server.process.signal(rustix::process::Signal::STOP);
    let launcher = launcher.start().stop();
    server.process.signal(rustix::process::Signal::CONT);

    let node = launcher.start();
    assert_eq!(id_of(&node), id);
    assert_meet(&node, &wall("another", &server.address).start());
}

#[test]
#[ignore = "needs root and iproute2, for a namespace in which the fixture's port is free"]
fn format_1_of_the_dht_file_is_read() {
    let host = Host::new();
    let saved_node = host.udp("127.0.12.13:12121");
    saved_node.set_read_timeout(Some(PATIENCE)).unwrap();
    let launcher = Launcher::new(&["--rendezvous", "ours"]);
    fs::create_dir(&launcher.state_dir).unwrap();
    fs::write(launcher.state_dir.join("dht"), include_bytes!("fixtures/format-1/dht")).unwrap();
    let node = launcher.wrapper(&host.wrapper()).start();
    let mut buffer = [0; 1024];
    let (len, from) = uninterrupted(|| saved_node.recv_from(&mut buffer)).unwrap();
    let id = Message::parse(&buffer[..len]).unwrap().body.id.unwrap();
    assert_eq!(
        (from, &id.to_string()[..]),
        (node.address, "e79631ac07cd1fa6c4e59ca90d40669411015bb5")
    );
    assert!(!node.log().contains("damaged"));
}

#[test]
fn without_the_flag_there_is_no_dht() {
    let node = Node::start(&[]);
    assert!(!node.status().json.contains("dht"));
    assert!(!node.stop().state_dir.join("dht").exists());
    let alone = Launcher::new(&["--dht-bootstrap", "127.0.0.1:1"]).command().output().unwrap();
    assert!(error_of(alone).contains("without --rendezvous"));
}
