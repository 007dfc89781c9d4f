//! `dazibao members`.

use testkit::{Node, stdout_of, wait_until};

use crate::states;

#[test]
fn a_member_that_stops_posting_goes_down_and_to_the_top() {
    let attic = Node::start(&[]);
    let shed = Node::start(&["--peer", &attic.address.to_string()]);
    attic.post("host=attic every=1h load=0.42 back at noon");
    shed.post("host=shed every=1s");
    attic.wait_for_entry(shed.id, "host=shed every=1s");
    let json = || stdout_of(attic.run(&["members", "--json"]));
    wait_until("shed to be down", || states(&json())["shed"] == "down");

    let own = format!(r#"{{"id":"{}","name":"attic","state":"up","age_ms":"#, attic.id);
    for expected in [&own, r#","values":{"host":"attic","every":"1h","load":"0.42"}}"#] {
        assert!(json().contains(expected), "{}", json());
    }
    let table = stdout_of(attic.run(&["members"]));
    let without_age = |line: &str| {
        let mut cells = Vec::from_iter(line.split_whitespace());
        cells.remove(2);
        cells.join(" ")
    };
    let (rows, summary) = table.trim_end().rsplit_once('\n').unwrap();
    assert_eq!(
        Vec::from_iter(rows.lines().map(without_age)),
        ["NAME STATE every load", "shed down 1s -", "attic up 1h 0.42 back at noon"]
    );
    assert_eq!(summary, "1 up, 1 down");
}

#[test]
fn a_wall_with_no_member_says_how_to_get_one() {
    let node = Node::start(&["--message", "bread at seven"]);
    let table = stdout_of(node.run(&["members"]));
    assert_eq!(table, "no members: start a node with `dazibao run --report`\n0 up, 0 down\n");
    assert_eq!(stdout_of(node.run(&["members", "--json"])), "[]\n");
}
