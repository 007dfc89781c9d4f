//! What `peers`, `status` and the log say of a peer that is not a live neighbour.

use dazibao::wire::{Tlv, extension};
use testkit::{Node, Peer, stdout_of, wait_until};

#[test]
fn a_peer_that_never_answers_is_no_live_neighbour_and_draws_one_warning() {
    let silent = Peer::new();
    let node = Node::start(&["--peer", &silent.address.to_string()]);
    let (status, peer) = (node.status(), node.peers().remove(0));
    assert_eq!((status.neighbours, status.live_neighbours, status.alone.is_some()), (1, 0, true));
    assert_eq!((peer.state.as_str(), peer.condition(), peer.live), ("syncing", "no answer", false));
    assert!(stdout_of(node.run(&["peers"])).contains("no answer"));
    let summary = stdout_of(node.run(&["status"]));
    assert!(summary.contains("neighbours     0 (alone for "), "{summary}");
    assert!(summary.contains(&format!("no answer      {}, for ", silent.address)), "{summary}");

    node.wait_for_log("no live neighbour");
    silent.send(node.address, &[Tlv::Pad1]);
    node.wait_for_log("has a live neighbour now");
    assert_eq!(node.log().matches("no live neighbour").count(), 1);
    assert_eq!((node.status().live_neighbours, node.peers()[0].silent), (1, None));
}

#[test]
fn a_newcomer_joins_through_a_full_peer_and_says_so() {
    let relay = Node::start(&["--message", "welcome"]);
    let named = relay.address.to_string();
    let member = Node::start(&["--peer", &named]);
    member.wait_for_entry(relay.id, "welcome");
    // Fourteen that never answer a greeting, and say that they have no room.
    let others = [(); 14].map(|()| Peer::new());
    let is_full = |mark| Tlv::NodeStateRequest(extension::announcement([0, mark]));
    wait_until("the relay is full", || {
        others.iter().zip(0..).for_each(|(it, mark)| it.send(relay.address, &[is_full(mark)]));
        relay.status().live_neighbours == 15
    });
    // Permanent neighbours lend no place, so the wall has to come through the member.
    for address in others.iter().map(|it| it.address).chain([member.address]) {
        stdout_of(relay.run(&["peers", "add", &address.to_string()]));
    }

    let newcomer = Node::start(&["--peer", &named]);
    newcomer.wait_for_entry(relay.id, "welcome");
    let peers = stdout_of(newcomer.run(&["peers"]));
    let row = peers.lines().find(|row| row.starts_with(&named)).unwrap();
    assert!(row.contains(" full ") && row.contains("referred us on"), "{peers}");
    assert!(stdout_of(newcomer.run(&["status"])).contains(&format!("referred on    by {named}")));
    assert!(newcomer.status().referrals_in > 0 && relay.status().referrals_out > 0);
}
