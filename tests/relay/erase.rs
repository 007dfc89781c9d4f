//! `dazibao erase`.

use std::fs;

use dazibao::wire::NodeId;
use testkit::{Launcher, Node, Peer, error_of, id, stdout_of, wait_until};

use crate::state::write_wall;

const OWN: [&str; 2] = ["--id", "0000000000000001"];

fn text(node: &Node, id: NodeId) -> String {
    String::from_utf8(node.entry(id).unwrap().data).unwrap()
}

#[test]
fn an_erased_text_leaves_every_wall_and_disk_and_an_absent_node_does_not_bring_it_back() {
    let (node, dead) = (Node::start(&OWN), id(0xdead << 48));
    Peer::new().fill(node.address, [(dead, b"last words".to_vec())]);
    let [present, absent] = [(); 2].map(|()| Node::start(&["--peer", &node.address.to_string()]));
    present.wait_for_entry(dead, "last words");
    absent.wait_for_entry(dead, "last words");
    let (absent, node) = (absent.stop(), node.stop().start());

    assert_eq!(stdout_of(node.run(&["erase", "DEAD00"])), "");
    present.wait_for_entry(dead, "");
    let saved = || fs::read(node.state_dir().join("wall")).unwrap();
    wait_until("the disk to lose it", || !saved().windows(10).any(|it| it == b"last words"));
    let absent = absent.start();
    absent.wait_for_entry(dead, "");
    wait_until("equal walls", || absent.status().network_hash == node.status().network_hash);
    assert_eq!(text(&node, dead), "");
}

#[test]
fn a_live_author_takes_its_entry_back() {
    let author = Node::start(&["--message", "still here"]);
    let node = Node::start(&["--peer", &author.address.to_string()]);
    node.wait_for_entry(author.id, "still here");
    stdout_of(node.run(&["erase", &author.id.to_string()]));
    node.wait_for_entry(author.id, "still here");
    assert_eq!(node.entry(author.id).unwrap().seqno.0, 3);
}

#[test]
fn a_name_or_a_prefix_must_match_one_entry_or_nothing_is_erased() {
    let node = Node::start(&OWN);
    let entries = [(0xa1, "attic"), (0xa2, "twin"), (0xdb, "twin"), (0xe0, "db")];
    let line = |name| format!("host={name} every=30s");
    Peer::new().fill(node.address, entries.map(|(it, name)| (id(it << 56), line(name).into())));
    for (args, expected) in [
        (&["attic", "a"][..], "a matches 2 entries: a100000000000000 a200000000000000"),
        (&["attic", "twin"], "twin matches 2 entries"),
        (&["attic", "db"], "db matches 2 entries: db00000000000000 e000000000000000"),
        (&["attic", "cellar\x1b"], r"cellar\x1b matches no entry"),
        (&["attic", "00"], "this node's own entry"),
        (&["attic", "--older-than", "1s"], "give either"),
        (&[], "give either"),
    ] {
        let error = error_of(node.run(&[&["erase"], args].concat()));
        assert!(error.contains(expected), "{error}");
    }
    assert_eq!(text(&node, id(0xa1 << 56)), line("attic"));
    stdout_of(node.run(&["erase", "attic", "a2"]));
    let texts = entries.map(|(it, _)| text(&node, id(it << 56)));
    assert_eq!(texts, [String::new(), String::new(), line("twin"), line("db")]);
}

#[test]
fn old_entries_are_listed_and_erased_only_with_yes_which_makes_room_on_a_full_wall() {
    let launcher = Launcher::new(&["--max-entries", "1002"]);
    let days = |number| if number == 1 { 29 } else { 31 };
    write_wall(&launcher, 0, (1..=1001).map(|number| (id(number), days(number) * 86_400)));
    let node = launcher.start();
    let blanks = || node.wall().iter().filter(|it| !it.own && it.data.is_empty()).count();
    let listed = stdout_of(node.run(&["erase", "--older-than", "30d"]));
    assert_eq!((listed.matches(">31d ago  old").count(), blanks()), (1000, 0));

    assert!(stdout_of(node.run(&["erase", "--older-than", "30d", "--yes"])) == listed);
    assert_eq!((blanks(), text(&node, id(1))), (1000, "old".into()));
    Peer::new().publish(node.address, id(5000), 1, b"new");
    node.wait_for_entry(id(5000), "new");
}
