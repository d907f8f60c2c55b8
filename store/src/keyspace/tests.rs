use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;
use crate::{
    Hash, List, LongString, Set, SortedSet, Stream, StreamId, Tuning, Typed, UnixMillis, rdb,
};

const SET: Event = Class::String.event("set");
const DB: DbIndex = DbIndex(0);

fn keyspace() -> Keyspace {
    let mut keyspace = Keyspace::new(2, HashKey::default(), 1);
    keyspace.journal().observed = true;
    keyspace
}

fn at(now: i64, expired: Expired) -> View {
    View { now: UnixMillis(now), expired, touch: true, count: false }
}

fn events(keyspace: &mut Keyspace) -> Vec<&'static str> {
    let names = keyspace.journal().changes().map(|change| change.event.name).collect();
    keyspace.journal().clear();
    names
}

fn fill(keyspace: &mut Keyspace, names: std::ops::Range<u16>, expiry: impl Fn(u16) -> Option<i64>) {
    for name in names {
        let mut db = keyspace.db(DB, at(0, Expired::Remove));
        db.key(&name.to_be_bytes()).set_text(b"v", expiry(name).map(UnixMillis), SET);
    }
}

#[test]
fn only_a_master_removes_an_expired_key() {
    let mut keyspace = keyspace();
    fill(&mut keyspace, 0..1, |_| Some(10));
    let mut exists = |now, expired| keyspace.db(DB, at(now, expired)).key(&[0, 0]).exists();
    assert!(exists(10, Expired::Remove));
    assert!(!exists(11, Expired::Hide));
    assert!(exists(11, Expired::Keep));
    assert!(!exists(11, Expired::Remove));
    assert_eq!(events(&mut keyspace), ["new", "set", "expired"]);
    assert_eq!(
        keyspace.journal().removals,
        [Removal { db: DB, key: vec![0, 0], cause: Cause::Expired }]
    );
    assert_eq!((keyspace.journal().writes(), keyspace.census(DB)), (1, Census::default()));
}

#[test]
fn an_edit_leaves_no_empty_collection() {
    let mut keyspace = keyspace();
    let mut db = keyspace.db(DB, at(0, Expired::Remove));
    drop(db.edit_or_create::<Set>(b"untouched"));
    let mut set = db.edit_or_create::<Set>(b"emptied").unwrap();
    set.insert(b"a", &Tuning::default());
    set.changed(Class::Set.event("sadd"));
    set.remove(b"a");
    drop(set);
    assert_eq!((events(&mut keyspace), keyspace.key_count()), (vec!["new", "sadd", "del"], 0));
}

#[test]
fn the_sweep_removes_exactly_what_is_due() {
    let mut keyspace = keyspace();
    fill(&mut keyspace, 0..5000, |name| (name % 2 == 0).then_some(name.into()));
    while !keyspace.sweep(UnixMillis(3000)).wrapped {}
    assert_eq!((keyspace.key_count(), keyspace.census(DB).expiring), (3500, 1000));
    assert_eq!(keyspace.census(DB).average_ttl(UnixMillis(3000)), 999);
}

#[test]
fn a_segment_that_is_all_due_is_swept_in_several_steps_of_one_round() {
    let mut keyspace = keyspace();
    fill(&mut keyspace, 0..800, |_| Some(1));
    let first = keyspace.sweep(UnixMillis(2));
    assert!((1..800).contains(&first.expired) && !first.wrapped);
    while !keyspace.sweep(UnixMillis(2)).wrapped {}
    assert_eq!(keyspace.key_count(), 0);
}

#[test]
fn eviction_prefers_the_soonest_and_spares_lasting_keys() {
    let mut keyspace = keyspace();
    fill(&mut keyspace, 0..3000, |name| (name < 1000).then_some(name.into()));
    let evict = |keyspace: &mut Keyspace| {
        keyspace.evict(Victims::Expiring, Eviction::Soonest, 5, UnixMillis(0))
    };
    assert!((0..300).all(|_| evict(&mut keyspace)));
    let kept = (700..1000_u16).filter(|name| keyspace.stored(DB, &name.to_be_bytes()).is_some());
    assert!(kept.count() > 290);
    while evict(&mut keyspace) {}
    assert_eq!(keyspace.key_count(), 2000);
}

#[derive(Clone, Debug)]
enum Step {
    Set,
    Append,
    AddMembers,
    ChangeCollection,
    Expire,
    Remove,
    Move,
    Fill,
    Swap,
    Flush,
    Sweep,
    Evict,
    Walk,
}

fn apply(keyspace: &mut Keyspace, (step, db, name): &(Step, u32, u16), saved: &mut Vec<Saved>) {
    let (index, key) = (DbIndex(*db), name.to_be_bytes());
    let mut db = keyspace.db(index, at(5, Expired::Remove));
    match step {
        Step::Set => db.key(&key).set_text(&vec![1; usize::from(*name) * 100], None, SET),
        Step::Append => {
            if let Ok(mut text) = db.edit_or_create::<LongString>(&key) {
                text.bytes_mut().push(2);
                text.changed(SET);
            }
        }
        Step::AddMembers => {
            db.store(&key, Set::of((0..*name * 60).map(|n| n.to_string()), &Tuning::tiny()), SET);
            if let Ok(Some(mut set)) = db.edit::<Set>(&(name / 2).to_be_bytes()) {
                set.remove(b"1");
                set.insert(&key, &Tuning::tiny());
            }
        }
        Step::ChangeCollection => change_collection(&mut db, *name),
        Step::Expire => db.key(&key).set_expiry(Some(UnixMillis((*name).into())), SET),
        Step::Remove => _ = db.key(&key).remove(SET),
        Step::Move => {
            if let Some(entry) = db.key(&key).take(SET) {
                db.other((1 - index.0).into()).unwrap().key(b"m").put(entry.renamed(b"m"), SET);
            }
        }
        Step::Fill => fill(keyspace, 100..name * 150, |name| Some((name % 20).into())),
        Step::Swap => keyspace.swap(DbIndex(0), DbIndex(1)),
        Step::Flush => keyspace.flush(index),
        Step::Sweep => _ = keyspace.sweep(UnixMillis((*name).into())),
        Step::Evict => _ = keyspace.evict(Victims::All, Eviction::Random, 1, UnixMillis(0)),
        Step::Walk => _ = keyspace.continue_snapshot(saved),
    }
}

/// Changes a list, a hash, a sorted set and a stream in place, enough to outgrow their small forms.
fn change_collection(db: &mut Db<'_>, amount: u16) {
    fn change<T: Typed>(
        db: &mut Db<'_>,
        key: &[u8],
        amount: u16,
        change: impl Fn(&mut T, &[u8], u16),
    ) {
        let mut value = db.edit_or_create::<T>(key).unwrap();
        (0..=amount).for_each(|n| change(&mut value, (n * amount).to_string().as_bytes(), n));
        value.changed(SET);
    }
    let tuning = &Tuning::tiny();
    change(db, b"list", amount, |list: &mut List, text, n| {
        list.insert(usize::from(n).min(list.len()), text, tuning)
    });
    change(db, b"hash", amount, |hash: &mut Hash, text, n| {
        _ = hash.set(text, text, Some(UnixMillis(5 + i64::from(n))), tuning)
    });
    change(db, b"sorted", amount, |set: &mut SortedSet, text, n| {
        _ = set.insert(text, n.into(), tuning)
    });
    change(db, b"stream", amount, |stream: &mut Stream, text, n| {
        stream.push(stream.history().last_id.next().unwrap(), &[text, text], tuning);
        stream.remove(StreamId { millis: 0, sequence: (n * 2).into() });
    });
}

fn steps() -> impl Strategy<Value = Vec<(Step, u32, u16)>> {
    use Step::*;
    let all = &[
        Set,
        Append,
        AddMembers,
        ChangeCollection,
        ChangeCollection,
        Expire,
        Remove,
        Move,
        Fill,
        Swap,
        Flush,
        Sweep,
        Evict,
        Walk,
    ];
    prop::collection::vec((prop::sample::select(all), 0..2_u32, 0..20_u16), 0..25)
}

type State = BTreeMap<(DbIndex, Vec<u8>), (Vec<u8>, Option<UnixMillis>)>;

fn state_of<'a>(entries: impl Iterator<Item = (DbIndex, &'a Entry)>) -> State {
    let mut state = State::new();
    for (db, entry) in entries {
        let earlier = state.insert((db, entry.key().to_vec()), (rdb::dump(entry), entry.expiry()));
        assert!(earlier.is_none(), "{entry:?} appears twice");
    }
    state
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn a_snapshot_is_the_state_at_its_start(
        before in steps(), rounds in prop::collection::vec((steps(), any::<bool>()), 1..4),
    ) {
        let mut keyspace = keyspace();
        before.iter().for_each(|step| apply(&mut keyspace, step, &mut Vec::new()));
        for (during, abandon) in rounds {
            let all = keyspace.indexes().flat_map(|db| keyspace.entries(db).map(move |e| (db, e)));
            let (expected, mut saved) = (state_of(all), Vec::new());
            keyspace.begin_snapshot();
            during.iter().for_each(|step| apply(&mut keyspace, step, &mut saved));
            if abandon {
                keyspace.abandon_snapshot();
            }
            while keyspace.continue_snapshot(&mut saved) == Progress::More {}
            let found = state_of(saved.iter().map(|saved| (saved.db, &saved.entry)));
            prop_assert!(abandon || found == expected);
        }
    }
}
