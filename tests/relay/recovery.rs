//! Posts that were published and never saved, after a crash.

use std::fs;

use testkit::{Launcher, Node, Peer, stdout_of, wait_until};

/// A node that has published these texts to a witness, and was then killed.
fn crash_after(node: Node, texts: &[&str]) -> (Launcher, Node) {
    let witness = Node::start(&["--peer", &node.address.to_string()]);
    stdout_of(node.run(&["peers", "add", &witness.address.to_string()]));
    let identity = || fs::read(node.state_dir().join("identity")).unwrap();
    let before = identity();
    for text in texts {
        stdout_of(node.run(&["post", "--no-save", text]));
        wait_until("the mark", || identity() != before);
        wait_until("the post", || ends_with(&witness, &node, text));
    }
    (node.kill(), witness)
}

fn ends_with(reader: &Node, author: &Node, text: &str) -> bool {
    reader.entry(author.id).is_some_and(|entry| entry.data.ends_with(text.as_bytes()))
}

#[track_caller]
fn assert_defends(node: &Node, text: &str) {
    let forged = node.status().seqno.0 + 100;
    Peer::new().publish(node.address, node.id, forged, b"forged");
    wait_until("the entry to be taken back", || node.status().seqno.0 == forged + 1);
    assert!(ends_with(node, node, text));
}

#[test]
fn the_networks_later_version_stands_and_is_saved() {
    let (launcher, witness) = crash_after(Node::start(&[]), &["door=closed", "door=open"]);
    let node = launcher.start();
    node.wait_for_entry(node.id, "door=open");
    assert_eq!(witness.entry(node.id).unwrap().seqno.0, 2);
    drop(witness);
    assert_defends(&node.stop().start(), "door=open");
}

#[test]
fn a_clean_stop_before_the_network_is_back_does_not_end_the_recovery() {
    let (launcher, witness) = crash_after(Node::start(&[]), &["door=closed", "door=open"]);
    let witness = witness.stop();
    let launcher = launcher.start().stop();
    let (_witness, node) = (witness.start(), launcher.start());
    node.wait_for_entry(node.id, "door=open");
}

#[test]
fn a_forger_is_overtaken_once_the_latest_post_is_known_to_be_saved() {
    let node = Node::start(&[]);
    stdout_of(node.run(&["post", "--no-save", "stopped cleanly"]));
    let node = node.stop().start();
    assert_defends(&node, "stopped cleanly");

    stdout_of(node.run(&["post", "--no-save", "unsaved"]));
    node.post("saved");
    assert_defends(&node.kill().start(), "saved");
}

#[test]
fn a_reporter_takes_its_text_back_from_its_last_report() {
    let node = Node::start(&["--report", "--report-every", "1h"]);
    let (launcher, witness) = crash_after(node, &["door=closed", "door=open"]);
    let node = launcher.args(&["--report", "--report-every", "2h"]).start();
    wait_until("a new report", || ends_with(&witness, &node, " every=2h door=open"));
}
