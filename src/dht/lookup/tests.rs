use super::*;
use crate::base::random::Random;
use crate::dht::secure::id_for;

const TARGET: Id = Id([0; 20]);

fn node(n: u8) -> Contact {
    Contact { id: Id([n; 20]), address: ([10, 0, 0, n], 1).into() }
}

fn lookup_among(contacts: impl IntoIterator<Item = Contact>) -> Lookup {
    let mut lookup = Lookup::IDLE;
    lookup.restart(TARGET, true);
    contacts.into_iter().for_each(|contact| lookup.offer(contact, Evidence::Hearsay));
    lookup
}

#[test]
fn three_at_a_time_closest_first_and_a_late_one_makes_way_for_two() {
    let mut lookup = lookup_among((1..50).rev().map(node));
    assert!(core::iter::from_fn(|| lookup.next_to_ask()).eq((1..=3).map(node)));
    lookup.on_late(node(1).address);
    assert!(core::iter::from_fn(|| lookup.next_to_ask()).eq((4..=5).map(node)));
    (2..=9).for_each(|n| lookup.on_answer(node(n), 1, Opaque::new()));
    assert!(!lookup.has_converged(), "the closest may yet answer");
    lookup.on_failure(node(1).address);
    assert!(lookup.has_converged() && lookup.closest().eq((2..=9).map(node)));
}

#[test]
fn queries_for_neighbours_count_among_those_in_flight() {
    // Both the K chosen ids and the K compliant ones behind them matter.
    let chosen = |n| Contact { address: ([192, 0, 2, n], 1).into(), ..node(n) };
    let live: std::vec::Vec<_> = (51..=58).map(chosen).chain((61..=68).map(node)).collect();
    let mut lookup = lookup_among((1..=40).map(node).chain(live.iter().copied()));
    for _ in 0..40 + live.len() {
        let contact = lookup.next_to_ask().unwrap();
        if live.contains(&contact) {
            lookup.on_answer(contact, 1, Opaque::new());
        } else {
            lookup.on_late(contact.address);
        }
    }
    assert_eq!(core::iter::from_fn(|| lookup.next_to_ask()).count(), MAX_PARALLEL);
}

#[test]
fn a_node_that_is_named_under_a_false_id_is_still_believed() {
    let falsely = |n| Contact { id: node(n).id, ..node(5) };
    let mut lookup = lookup_among([falsely(9), falsely(1), node(5)]);
    assert_eq!((lookup.next_to_ask(), lookup.next_to_ask()), (Some(falsely(1)), None));
    assert!(lookup.believes(node(5)) && !lookup.believes(falsely(0)));
}

#[test]
fn chosen_ids_around_the_target_do_not_hide_compliant_nodes() {
    let mut random = Random::for_tests(1);
    let contacts: std::vec::Vec<Contact> = (1..=110)
        .map(|n| {
            let address = SocketAddr::from(([192, 0, 2, n], 1));
            let near = TARGET.random_relative(100, &mut random);
            Contact { id: if n > 100 { id_for(address.ip(), &mut random) } else { near }, address }
        })
        .collect();
    let mut lookup = lookup_among(contacts.iter().chain(&contacts).copied());
    while let Some(contact) = lookup.next_to_ask() {
        lookup.on_answer(contact, 1, Opaque::new());
    }
    lookup.choose();
    let chosen = core::iter::from_fn(|| lookup.next_to_store());
    assert_eq!(chosen.filter(|&contact| is_compliant(contact)).count(), K);
}

#[test]
fn an_endless_supply_of_closer_nodes_ends() {
    let invented = |n: u16| {
        let mut id = TARGET;
        id.0[..2].copy_from_slice(&(!n).to_be_bytes());
        Contact { id, address: ([10, 0, 0, 1], n).into() }
    };
    let mut lookup = lookup_among([invented(1)]);
    while let Some(contact) = lookup.next_to_ask() {
        lookup.on_answer(contact, 1, Opaque::new());
        lookup.offer(invented(contact.address.port() + 1), Evidence::Hearsay);
    }
    assert!(lookup.has_converged() && lookup.queries() == MAX_QUERIES as u16);
}
