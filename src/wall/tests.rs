use std::collections::BTreeMap;
use std::vec::Vec;

use super::*;
use crate::base::random::Random;

fn id(number: u64) -> NodeId {
    NodeId(number.to_be_bytes())
}

fn put(wall: &mut Wall<'_>, id: NodeId, seqno: u16, data: &[u8]) -> Result<Slot, StoreError> {
    wall.store(Summary::of(id, Seqno(seqno), data), data, Instant::ZERO)
}

fn changes(wall: &Wall<'_>, cursor: &mut Cursor) -> Vec<NodeId> {
    core::iter::from_fn(|| wall.next_change(cursor).map(Entry::id)).collect()
}

#[test]
fn both_orders_give_their_known_hash() {
    let mut tables = Tables::<3>::new();
    let mut wall = Wall::new(&mut tables, 3, id(0xff), 1, Instant::ZERO);
    put(&mut wall, id(0x8000_0000_0000_0001), 65535, b"\xff\0").unwrap();
    put(&mut wall, id(0x0100_0000_0000_0000), 258, b"hello").unwrap();
    put(&mut wall, id(0xff), 1, b"").unwrap();
    assert_eq!(wall.hash(Order::Bytewise).to_string(), "a36019887d8027921ac1df5d137bca67");
    assert_eq!(wall.hash(Order::LittleEndian).to_string(), "db021c75fb795f457b6404626f63fbbc");
    assert_eq!(put(&mut wall, id(4), 0, b""), Err(StoreError::Full));
    assert_eq!(put(&mut wall, id(0xff), 2, &[0; 193]), Err(StoreError::TooLong(193)));
    assert_eq!(wall.own().seqno(), Seqno(1));
}

#[test]
fn it_behaves_as_a_sorted_map_and_a_slow_reader_misses_nothing() {
    let mut random = Random::for_tests(1);
    let ids: Vec<NodeId> = (0..300).map(|_| NodeId(random.bytes())).collect();
    let mut tables = Tables::<300>::new();
    let mut wall = Wall::new(&mut tables, 300, ids[0], 0x9e37_79b9_7f4a_7c15, Instant::ZERO);
    let mut model = BTreeMap::from([(ids[0], Vec::new())]);
    let (mut read, mut cursor) = (BTreeMap::new(), Cursor::START);
    for seqno in 0..2000 {
        let id = *random.choose(ids.iter()).unwrap();
        assert_eq!(wall.get(id).map(Entry::data), model.get(&id).map(Vec::as_slice));
        let data = vec![seqno as u8; random.below(193) as usize];
        put(&mut wall, id, seqno, &data).unwrap();
        model.insert(id, data);
        if random.below(3) == 0 {
            read.extend(wall.next_change(&mut cursor).map(|at| (at.id(), at.data().to_vec())));
        }
    }
    while let Some(entry) = wall.next_change(&mut cursor) {
        read.insert(entry.id(), entry.data().to_vec());
    }
    assert_eq!(read, model);
    assert!(wall.iter().map(Entry::id).eq(model.keys().copied()));
    assert_eq!(wall.data_bytes(), model.values().map(Vec::len).sum::<usize>());
}

#[test]
fn the_end_sees_only_later_changes() {
    let mut tables = Tables::<4>::new();
    let mut wall = Wall::new(&mut tables, 4, id(1), 1, Instant::ZERO);
    put(&mut wall, id(2), 0, b"").unwrap();
    let mut cursor = wall.end();
    assert_eq!(changes(&wall, &mut cursor), []);
    put(&mut wall, id(3), 0, b"").unwrap();
    put(&mut wall, id(2), 1, b"").unwrap();
    assert_eq!(changes(&wall, &mut cursor), [id(3), id(2)]);
}

#[test]
fn restored_entries_keep_their_times() {
    let mut tables = Tables::<4>::new();
    let mut wall = Wall::new(&mut tables, 1, id(1), 1, Instant::ZERO);
    let saved = [(3, -30), (1, -20), (2, -10)].map(|(n, ms)| (id(n), Instant::from_millis(ms)));
    for (id, at) in saved {
        wall.restore(Summary::of(id, Seqno(7), b""), b"", at).unwrap();
    }
    assert_eq!(changes(&wall, &mut { Cursor::START }), [id(3), id(1), id(2)]);
    assert!(saved.iter().all(|&(id, at)| wall.get(id).unwrap().changed_at() == at));
}

#[test]
fn the_latest_entry_changing_again_at_the_same_instant_is_a_change() {
    let mut tables = Tables::<1>::new();
    let mut wall = Wall::new(&mut tables, 1, id(1), 1, Instant::ZERO);
    let (before, mut cursor) = (wall.changed_at(), wall.end());
    put(&mut wall, id(1), 1, b"").unwrap();
    assert!(wall.changed_at() > before);
    assert_eq!(changes(&wall, &mut cursor), [id(1)]);
}

#[test]
fn removals_leave_every_order_and_a_slow_reader_intact() {
    let mut random = Random::for_tests(2);
    let ids: Vec<NodeId> = (0..40).map(|_| NodeId(random.bytes())).collect();
    let mut tables = Tables::<40>::new();
    let mut wall = Wall::new(&mut tables, 40, ids[0], 0x9e37_79b9_7f4a_7c15, Instant::ZERO);
    let mut model = BTreeMap::from([(ids[0], wall.own().hash())]);
    let (mut read, mut cursor) = (BTreeMap::new(), Cursor::START);
    for seqno in 0..3000 {
        let id = *random.choose(ids[1..].iter()).unwrap();
        match (wall.find(id), random.below(3)) {
            (Some((slot, _)), 0) => (wall.remove(slot), model.remove(&id)).0,
            (_, size) => {
                put(&mut wall, id, seqno, &[7][..size as usize / 2]).unwrap();
                model.insert(id, wall.get(id).unwrap().hash());
            }
        }
        read.extend(wall.next_change(&mut cursor).map(|at| (at.id(), at.hash())));
        assert!(ids.iter().all(|id| wall.get(*id).map(Entry::hash) == model.get(id).copied()));
        let blanks = wall.iter().filter(|entry| entry.data().is_empty() && entry.id() != ids[0]);
        assert!(wall.all_at(wall.blanks).map(Entry::id).eq(blanks.clone().map(Entry::id)));
        let next_to_go = wall.find_blank().and_then(|slot| wall.at(slot));
        assert_eq!(next_to_go.map(Entry::id), blanks.map(Entry::id).max());
        for order in [Order::Bytewise, Order::LittleEndian].into_iter().take(random.below(3) as _) {
            let mut sorted = Vec::from_iter(model.iter());
            sorted.sort_by_key(|(id, _)| order.key(**id));
            assert_eq!(wall.hash(order), NetworkHash::of(sorted.iter().map(|it| *it.1)));
        }
    }
    while let Some(entry) = wall.next_change(&mut cursor) {
        read.insert(entry.id(), entry.hash());
    }
    assert!(model.iter().all(|(id, hash)| read[id] == *hash) && wall.removals() > 500);
    assert_eq!(changes(&wall, &mut { Cursor::START }).len(), model.len());
}
