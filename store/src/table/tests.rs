use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use rand::SeedableRng;

use super::*;
use crate::Entry;

fn table_of(numbers: impl IntoIterator<Item = u32>) -> Table<Entry> {
    let mut table = Table::new(HashKey::default());
    numbers.into_iter().for_each(|number| _ = add(&mut table, number));
    table
}

fn add(table: &mut Table<Entry>, number: u32) -> bool {
    let key = number.to_le_bytes();
    table.insert_new(&key, || Entry::with_text(&key, b"", Some(UnixMillis(number.into()))))
}

fn number(entry: &Entry) -> u32 {
    u32::from_le_bytes(entry.key().try_into().unwrap())
}

/// Runs of insertions or removals, long enough to split and merge segments.
fn waves() -> impl Strategy<Value = Vec<(bool, u32, u32)>> {
    prop::collection::vec((any::<bool>(), 0..3000_u32, 0..3000_u32), 1..12)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn it_is_a_set_and_its_clones_stay_as_they_were(waves in waves()) {
        let (mut table, mut model, mut clones) = (table_of([]), BTreeSet::new(), Vec::new());
        for (grow, from, count) in waves {
            for n in from..from + count {
                if grow {
                    assert_eq!(add(&mut table, n), model.insert(n));
                } else {
                    assert_eq!(table.remove(&n.to_le_bytes()).is_some(), model.remove(&n));
                }
            }
            clones.push((table.clone(), model.clone()));
        }
        for (table, model) in clones {
            assert_eq!(table.len(), model.len());
            assert_eq!(table.iter().map(number).collect::<BTreeSet<_>>(), model);
        }
    }

    #[test]
    fn a_scan_sees_lasting_items_once_however_the_table_changes(waves in waves()) {
        let lasting = 10_000..10_300;
        let (mut table, mut seen) = (table_of(lasting.clone()), Vec::new());
        let (mut cursor, mut waves) = (Cursor::START, waves.into_iter());
        loop {
            cursor = table.scan(cursor, 100, |entry| seen.push(number(entry)));
            if cursor == Cursor::START {
                break;
            }
            let (grow, from, count) = waves.next().unwrap_or_default();
            for n in from..from + count {
                _ = if grow { add(&mut table, n) } else { table.remove(&n.to_le_bytes()).is_some() };
            }
        }
        seen.retain(|n| lasting.contains(n));
        seen.sort_unstable();
        assert!(seen.into_iter().eq(lasting));
    }
}

#[test]
fn items_that_arrive_and_leave_in_hash_order_are_kept_and_freed() {
    let mut in_order = Vec::new();
    table_of(0..8000).scan(Cursor::START, usize::MAX, |entry| in_order.push(number(entry)));
    let mut table = table_of(in_order.iter().copied());
    assert!(in_order.iter().all(|n| table.remove(&n.to_le_bytes()).is_some()));
    assert_eq!((table.segments.len(), table.directory.len()), (1, 1));
    assert!(table.memory_usage(|_| 0) < 512);
}

#[test]
fn removal_in_hash_order_never_crowds_the_survivors() {
    let displacement =
        |table: &Table<Entry>| table.segments.iter().map(|s| s.displacement()).max().unwrap();
    let (mut table, mut in_order) = (table_of(0..5000), Vec::new());
    table.scan(Cursor::START, usize::MAX, |entry| in_order.push(number(entry)));
    for some in in_order.chunks(50) {
        some.iter().for_each(|n| _ = table.remove(&n.to_le_bytes()));
        assert!(displacement(&table) < 64, "{} with {} left", displacement(&table), table.len());
    }
}

#[test]
fn a_table_that_has_lost_most_of_its_items_gives_their_slots_back() {
    let mut in_order = Vec::new();
    table_of(0..20_000).scan(Cursor::START, usize::MAX, |entry| in_order.push(number(entry)));
    for order in [in_order, (0..20_000).collect()] {
        let mut table = table_of(0..20_000);
        let full = table.memory_usage(|_| 0);
        order.iter().filter(|&n| n % 20 != 0).for_each(|n| _ = table.remove(&n.to_le_bytes()));
        let left: usize = table.segments.iter().map(|segment| segment.memory_usage()).sum();
        assert!(left < full / 4, "{left} bytes of {full}");
    }
}

#[test]
fn items_of_one_hash_are_told_apart_and_scanned_together() {
    let mut table = Table::new(HashKey::default());
    for n in 0..100_u32 {
        table.insert(KeyHash(u32::MAX - 1), Entry::with_text(&n.to_le_bytes(), b"", None));
    }
    let slot = table.find(KeyHash(u32::MAX - 1), &42_u32.to_le_bytes()).unwrap();
    assert_eq!(number(table.at(slot)), 42);
    let mut seen = 0;
    assert_eq!(table.scan(Cursor::START, 1, |_| seen += 1), Cursor::START);
    assert_eq!(seen, 100);
}

#[test]
fn a_sweep_finds_what_is_due_and_then_reads_nothing() {
    let mut table = table_of(0..3000);
    let mut sweep = |now| {
        let (mut due, mut read, mut cursor) = (BTreeSet::new(), 0, Cursor::START);
        loop {
            let (count, next) =
                table.sweep(cursor, UnixMillis(now), usize::MAX, |e| _ = due.insert(number(e)));
            (read, cursor) = (read + count, next.unwrap());
            if cursor == Cursor::START {
                return (due, read);
            }
        }
    };
    assert_eq!(sweep(0), (BTreeSet::new(), 0));
    assert_eq!(sweep(500), ((0..500).collect(), 3000));
    assert_eq!(sweep(500), (BTreeSet::new(), 0));
}

#[test]
fn random_items_are_evenly_spread() {
    let (table, mut random) = (table_of(0..1000), Random::seed_from_u64(1));
    let mut counts = BTreeMap::<u32, u32>::new();
    for _ in 0..100_000 {
        *counts.entry(number(table.random(&mut random).unwrap())).or_default() += 1;
    }
    assert_eq!(counts.len(), 1000);
    assert!(counts.values().all(|count| (55..150).contains(count)));
}
