//! One search among scripted nodes, some of which try to keep it from the others.

use std::net::SocketAddr;
use std::time::Duration;

use dazibao::base::random::Random;
use dazibao::dht::secure::id_for;
use dazibao::dht::{Config, Contact, Event, Goal, Id, K};

use crate::by_hand::{Sent, Subject, compact, string};

const TARGET: Id = Id([0; 20]);
const ANNOUNCE: Goal = Goal::Announce { info_hash: TARGET, port: 1, implied_port: false };
const STEP: Duration = Duration::from_millis(50);

/// The first two bytes of global and of private addresses.
const GLOBAL: [u8; 2] = [198, 18];
const PRIVATE: [u8; 2] = [10, 0];

/// Node number `n` of a network. Its id starts with `first` and ends with `n`.
fn node([a, b]: [u8; 2], first: u8, n: u16) -> Contact {
    let (mut id, [high, low]) = (TARGET, n.to_be_bytes());
    (id.0[0], id.0[18], id.0[19]) = (first, high, low);
    Contact { id, address: ([a, b, high, low], 6881).into() }
}

/// Nodes whose ids follow BEP 42, closest first.
fn compliant(count: u16) -> Vec<Contact> {
    let mut random = Random::for_tests(1);
    let addresses = (1..=count).map(|n| node([198, 19], 0, n).address);
    let mut nodes = Vec::from_iter(
        addresses.map(|address| Contact { id: id_for(address.ip(), &mut random), address }),
    );
    nodes.sort_by_key(|node| node.id);
    nodes
}

/// What a live node answers, and how many steps later.
#[derive(Default)]
struct Reply {
    nodes: Vec<Contact>,
    values: Vec<Vec<u8>>,
    delay: u32,
}

fn naming(nodes: impl IntoIterator<Item = Contact>) -> Reply {
    Reply { nodes: nodes.into_iter().collect(), ..Reply::default() }
}

#[derive(Default)]
struct Run {
    sent: Vec<Sent>,
    peers: Vec<SocketAddr>,
    closest: Vec<Contact>,
}

impl Run {
    fn stored_on(&self, nodes: &[Contact]) -> usize {
        let stores = || self.sent.iter().filter(|sent| sent.is_query("announce_peer"));
        nodes.iter().filter(|node| stores().any(|sent| sent.to == node.address)).count()
    }
}

/// Runs one pass of a search as a command does. Only the `live` nodes answer.
fn search(
    goal: Goal<'_>,
    bootstraps: &[Contact],
    live: &[Contact],
    mut script: impl FnMut(Contact) -> Reply,
) -> Run {
    let config = Config { read_only: true, ..Config::new([1; 32]) };
    let (mut subject, mut run, mut due) = (Subject::with(config), Run::default(), Vec::new());
    bootstraps.iter().for_each(|node| assert!(subject.dht.add_bootstrap(node.address)));
    subject.dht.search(goal).unwrap();
    for step in 0..1200 {
        for sent in subject.drain() {
            if let Some(&node) = bootstraps.iter().chain(live).find(|it| it.address == sent.to) {
                let Reply { nodes, values, delay } = script(node);
                let nodes = nodes.iter().flat_map(|it| [it.id.0.to_vec(), compact(it.address)]);
                let (id, nodes) =
                    (string(&node.id.0), string(&nodes.flatten().collect::<Vec<_>>()));
                let values = Vec::from_iter(values.iter().flat_map(|value| string(value)));
                let values = [b"l", &values[..], b"e"].concat();
                // Of two ids in one answer, the later stands.
                let fields =
                    [("id", &id[..]), ("nodes", &nodes), ("token", b"1:x"), ("values", &values)];
                due.push((step + delay, sent.to, sent.response(&[], &fields)));
            }
            run.sent.push(sent);
        }
        while let Some(event) = subject.dht.poll_event() {
            match event {
                Event::Peer(_, peer) => run.peers.push(peer),
                Event::Done(_, outcome) => {
                    return Run { closest: outcome.closest().collect(), ..run };
                }
            }
        }
        subject.now += STEP;
        for (_, from, response) in due.iter().filter(|(at, ..)| *at == step) {
            subject.dht.handle_datagram(subject.now, (*from).into(), response);
        }
    }
    panic!("the search does not end");
}

/// Announces where a quick liar names the `closest` as `lies`, and an honest node names them truly
/// after `delay` steps. Gives how many of them take the announcement.
fn stored_despite(network: [u8; 2], closest: &[Contact], lies: &[Contact], delay: u32) -> usize {
    let [liar, honest, bootstrap] = [1001, 1002, 1003].map(|n| node(network, 0xff, n));
    let run =
        search(ANNOUNCE, &[bootstrap], &[closest, &[liar, honest]].concat(), |asked| match asked {
            _ if asked == bootstrap => naming([liar, honest]),
            _ if asked == liar => naming(lies.iter().copied()),
            _ if asked == honest => Reply { delay, ..naming(closest.iter().copied()) },
            _ => Reply { delay: 1, ..Reply::default() },
        });
    run.stored_on(closest)
}

#[test]
fn naming_the_closest_nodes_under_farther_ids_does_not_hide_them() {
    let any_ids = |network| Vec::from_iter((1..=8).map(|n| node(network, 1, n)));
    let kinds = [(GLOBAL, compliant(8)), (GLOBAL, any_ids(GLOBAL)), (PRIVATE, any_ids(PRIVATE))];
    for (network, closest) in kinds {
        let mut lies = closest.clone();
        lies.iter_mut().for_each(|node| node.id.0[10..18].fill(0xff));
        // The truth comes before they are asked, while they are, or after they have answered.
        for delay in 0..12 {
            assert_eq!(stored_despite(network, &closest, &lies, delay), K, "{delay}: {closest:?}");
        }
    }
}

#[test]
fn naming_the_closest_nodes_with_dead_ports_does_not_hide_them() {
    let closest = compliant(8);
    for ports in [1, 2, 16] {
        let moved =
            |node: Contact, port| Contact { address: (node.address.ip(), port).into(), ..node };
        let lies = closest.iter().flat_map(|&node| (1..=ports).map(move |port| moved(node, port)));
        assert_eq!(stored_despite(GLOBAL, &closest, &Vec::from_iter(lies), 3), K, "{ports}");
    }
}

#[test]
fn naming_compliant_nodes_under_chosen_ids_does_not_hide_them() {
    let closest = compliant(10);
    let (closest, [bootstrap, honest]) = (&closest[..K], [closest[8], closest[9]]);
    let gang = Vec::from_iter((1..=8).map(|n| node(GLOBAL, 0, n)));
    let lies = closest.iter().map(|&it| Contact { id: node(GLOBAL, 0, 99).id, ..it });
    let run =
        search(
            ANNOUNCE,
            &[bootstrap],
            &[closest, &gang, &[honest]].concat(),
            |asked| match asked {
                _ if asked == bootstrap => naming(gang.iter().copied().chain([honest])),
                _ if asked == honest => naming(closest.iter().copied()),
                _ => naming(lies.clone()),
            },
        );
    assert_eq!(run.stored_on(closest), K);
}

#[test]
fn one_host_gets_few_queries_and_one_place_however_many_ports_it_is_named_with() {
    let bootstraps = Vec::from_iter((101..=108).map(|n| node(GLOBAL, 0xf0, n)));
    let ip = node(GLOBAL, 0, 1).address.ip();
    let ports =
        Vec::from_iter((1..=99).map(|n| Contact { address: (ip, n).into(), ..node(GLOBAL, 0, n) }));
    for (live, places) in [(&ports[..], 1), (&[], 0)] {
        let mut names = ports.iter().copied();
        let run = search(Goal::FindNode(TARGET), &bootstraps, live, |_| naming(names.next()));
        let asked = |port: &&Contact| run.sent.iter().any(|sent| sent.to == port.address);
        assert!(ports.iter().filter(asked).count() <= 4);
        assert_eq!(run.closest.iter().filter(|node| node.address.ip() == ip).count(), places);
    }
}

fn sixteen_dead(batch: u16) -> Reply {
    naming((0..16).map(|n| node(GLOBAL, 0, 60_000 - 16 * batch - n)))
}

#[test]
fn dead_names_do_not_push_out_bootstrap_nodes() {
    for count in [8, 12, 64] {
        let live = Vec::from_iter((1..=count).map(|n| node(GLOBAL, 0xf0, n)));
        let script = |asked: Contact| sixteen_dead(asked.id.0[19].into());
        assert_eq!(search(Goal::FindNode(TARGET), &live, &[], script).closest, live[..K]);
    }
}

#[test]
fn ever_new_dead_names_do_not_use_up_the_queries_that_bootstrap_nodes_need() {
    let live = Vec::from_iter((1..=5).map(|n| node(GLOBAL, 0xf0, n)));
    let mut batches = 0..;
    let run = search(ANNOUNCE, &live, &[], |_| sixteen_dead(batches.next().unwrap()));
    assert_eq!(run.stored_on(&live), live.len());
}

#[test]
fn a_peer_that_a_far_node_named_first_is_kept_for_the_close_one() {
    let (far, close) = (node(PRIVATE, 0xf0, 100), node(PRIVATE, 1, 99));
    let closer = Vec::from_iter((1..=7).map(|n| node(PRIVATE, 0, n)));
    let peer = SocketAddr::from(([192, 0, 2, 1], 7));
    let run = search(Goal::GetPeers(TARGET), &[far], &[&closer[..], &[close]].concat(), |asked| {
        let made_up = (1..=100).map(|port| compact((asked.address.ip(), port).into()));
        match asked {
            _ if asked == far => {
                Reply { values: vec![compact(peer)], delay: 0, nodes: vec![close] }
            }
            _ if asked == close => {
                Reply { values: vec![compact(peer)], delay: 2, nodes: closer.clone() }
            }
            _ => Reply { values: made_up.collect(), ..Reply::default() },
        }
    });
    assert!(run.peers.len() == 256 && run.peers.contains(&peer));
}

#[test]
fn eighteen_bytes_are_three_peers_only_as_the_one_value_of_an_ipv4_node() {
    let three = [1, 2, 3].map(|n| SocketAddr::from(([45, 51, 100, n], 6881)));
    let packed = three.map(compact).concat();
    let one = SocketAddr::from((<[u8; 16]>::try_from(&packed[..16]).unwrap(), 6881));
    let ipv4 = node(GLOBAL, 1, 1);
    let ipv6 = Contact { address: "[2001:db8::1]:1".parse().unwrap(), ..ipv4 };
    let found = |from, values: &[Vec<u8>]| {
        let script = |_| Reply { values: values.to_vec(), ..Reply::default() };
        search(Goal::GetPeers(TARGET), &[from], &[], script).peers
    };
    let hybrid = [packed, compact(three[0])];
    assert_eq!(found(ipv4, &hybrid[..1]), three);
    assert_eq!(found(ipv6, &hybrid[..1]), [one]);
    assert_eq!(found(ipv4, &hybrid), [one, three[0]]);
}
