use proptest::prelude::*;

use super::*;
use crate::{
    Dataset, DbIndex, End, Entry, Group, Hash, HashKey, Keyspace, List, Set, SortedSet, Stream,
    StreamId, Tuning, UnixMillis,
};

/// One value of each type and encoding.
fn samples() -> Vec<Entry> {
    let tuning = Tuning::tiny();
    let texts = ["", "-5", "300", "70000", "5000000000", "text", &"long ".repeat(300)];
    let mut values = Vec::new();
    for members in ["2 -70000", "a b 1", "a b c d e f g h i j"] {
        let (mut list, mut hash) = (List::default(), Hash::default());
        for member in members.split(' ').map(str::as_bytes) {
            list.push(End::Back, member, &tuning);
            hash.set(member, b"v", (member == b"1").then_some(UnixMillis(7)), &tuning);
        }
        let scored =
            SortedSet::of(members.split(' ').zip([0.5, 3.0, 1e99].into_iter().cycle()), &tuning);
        values.extend([
            Set::of(members.split(' '), &tuning).into(),
            list.into(),
            hash.into(),
            scored.into(),
        ]);
    }
    let (mut stream, mut group) = (Stream::default(), Group::default());
    let id = |millis| StreamId { millis, sequence: 7 };
    (1..6).for_each(|millis| {
        stream.push(id(millis), &[if millis == 2 { "b" } else { "a" }, "1"], &tuning)
    });
    group.add_consumer(b"c", UnixMillis(3));
    group.assign(id(2), b"c", UnixMillis(4), 1);
    stream.add_group(b"g", group);
    values.push(stream.into());
    let texts = texts.iter().map(|text| Entry::with_text(b"", text.as_bytes(), None));
    let values = values.into_iter().map(|value| Entry::with_value(b"", value, Some(UnixMillis(9))));
    texts.chain(values).enumerate().map(|(n, entry)| entry.renamed(&[n as u8])).collect()
}

fn file() -> Vec<u8> {
    let aux = vec![("repl-offset", "12".to_owned())];
    let header = Header { aux, compress: true, checksum: true, ..Header::default() };
    let mut writer = Writer::new(Vec::new(), header).unwrap();
    for entry in samples() {
        writer.entry(DbIndex(u32::from(entry.key()[0]) % 2), &entry).unwrap();
    }
    writer.finish().unwrap()
}

fn load_bytes(bytes: &[u8], databases: u32) -> Result<Loaded, Error> {
    let options = LoadOptions { tuning: Tuning::tiny(), ..LoadOptions::default() };
    load(bytes, Dataset::new(databases, HashKey::default()), &options, drop)
}

fn problem(bytes: &[u8], databases: u32) -> String {
    load_bytes(bytes, databases).err().unwrap().problem.to_string()
}

#[test]
fn a_file_loads_as_it_was_saved() {
    let loaded = load_bytes(&file(), 2).unwrap();
    assert_eq!((loaded.aux("repl-offset"), loaded.size), (Some(&b"12"[..]), file().len() as u64));
    let mut keyspace = Keyspace::new(2, HashKey::default(), 0);
    keyspace.replace(loaded.dataset);
    assert_eq!(keyspace.key_count(), samples().len());
    for entry in samples() {
        let found = keyspace.stored(DbIndex(u32::from(entry.key()[0]) % 2), entry.key()).unwrap();
        assert_eq!((dump(found), found.expiry()), (dump(&entry), entry.expiry()));
        assert_eq!(found.encoding(), entry.encoding());
    }
}

#[test]
fn a_file_cut_or_changed_at_any_byte_is_refused() {
    let file = file();
    for at in 0..file.len() {
        assert_eq!(problem(&file[..at], 2), "the data ends too early");
        let mut changed = file.clone();
        changed[at] ^= 0x40;
        assert!(load_bytes(&changed, 2).is_err(), "a change at {at} went unnoticed");
    }
}

#[test]
fn what_we_cannot_hold_is_named() {
    assert_eq!(problem(&file(), 1), "it uses database 1, but 'databases' is 1");
    assert_eq!(problem(b"REDIS0013", 1), "RDB version 13 is not one that Picket reads (1 to 12)");
    let module = b"REDIS0009\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03";
    assert!(problem(module, 1).contains("'ReJSON-RL'"));
}

#[test]
fn field_names_that_a_stream_saved_once_are_loaded_once() {
    let one_node =
        Tuning { stream_node_max_bytes: 0, stream_node_max_entries: 0, ..Tuning::default() };
    let (mut stream, name) = (Stream::default(), "n".repeat(10_000));
    (1..=500)
        .for_each(|millis| stream.push(StreamId { millis, sequence: 0 }, &[&name, "v"], &one_node));
    let saved = Entry::with_value(b"", stream.into(), None);
    let loaded = restore(&dump(&saved), b"", None, &Tuning::default()).unwrap();
    assert!(loaded.memory_usage() < 2 * saved.memory_usage(), "{}", loaded.memory_usage());
    assert_eq!(dump(&loaded), dump(&saved));
}

#[test]
fn only_a_string_value_may_be_as_long_as_4_gib() {
    let too_long = "a key or element, of 4 GiB or more, is damaged";
    let plain = &b"\x81\0\0\0\x01\0\0\0\0"[..];
    for length in [plain, &[b"\xc3\x01", plain].concat()] {
        let after = |start: &[u8]| problem(&[b"REDIS0010", start, length].concat(), 1);
        assert_eq!(after(&[tag::STRING]), too_long);
        for tag in [tag::LIST, tag::SET, tag::HASH, tag::SORTED_SET_2] {
            assert_eq!(after(&[tag, 1, b'k', 1]), too_long);
        }
        assert_eq!(after(&[tag::STRING, 1, b'k']), "the data ends too early");
    }
}

#[test]
fn a_field_expiry_that_no_command_could_set_is_loaded_as_the_latest_that_one_can() {
    let loaded = |millis| {
        let (mut hash, tuning) = (Hash::default(), Tuning::tiny());
        hash.set(b"f", b"1", Some(UnixMillis(millis)), &tuning);
        let payload = dump(&Entry::with_value(b"", hash.into(), None));
        restore(&payload, b"", None, &tuning).ok().map(|entry| dump(&entry))
    };
    let latest = (1 << 46) - 1;
    assert_ne!(loaded(latest - 1), loaded(latest));
    assert_eq!(loaded(latest + 1), loaded(latest));
    assert_eq!(loaded((1 << 48) - 1), loaded(latest));
    assert_eq!(loaded(1 << 48), None);
}

#[test]
fn a_payload_is_the_one_redis_writes() {
    let payload = dump(&Entry::with_text(b"", b"10", None));
    assert_eq!(payload, b"\0\xc0\n\n\0n\x9fWE\x0e\xaec\xbb");
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(2000))]

    /// The checksum is made right again, so that the damage reaches the decoders.
    #[test]
    fn a_damaged_payload_is_refused_or_gives_a_sound_value(
        sample: prop::sample::Index, changes in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..3),
    ) {
        let mut payload = dump(sample.get(&samples()));
        payload.truncate(payload.len() - 8);
        changes.iter().for_each(|(at, byte)| *at.get_mut(&mut payload) = *byte);
        payload.extend(CRC.checksum(&payload).to_le_bytes());
        if let Ok(entry) = restore(&payload, b"", None, &Tuning::tiny()) {
            prop_assert!(restore(&dump(&entry), b"", None, &Tuning::tiny()).is_ok());
        }
    }
}
