//! Hashes, whose fields may expire.

use rand::RngExt;

use crate::listpack::{self, Element, Listpack};
use crate::table::Table;
use crate::{Cursor, Entry, Random, Text, Tuning, UnixMillis, View};

/// A map of strings to strings. A hash with an expiring field is always a table.
#[derive(Clone, Debug)]
pub struct Hash(pub(crate) Encoding);

#[derive(Clone, Debug)]
pub(crate) enum Encoding {
    /// Each field, then its value.
    Packed(Listpack),
    Table(Box<FieldTable>),
}

#[derive(Clone, Debug)]
pub(crate) struct FieldTable {
    pub(crate) table: Table<Entry>,
    expiring: usize,
    /// No field expires before this.
    earliest: UnixMillis,
}

/// One field.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "self-explanatory")]
pub struct Field<'a> {
    pub name: Text<'a>,
    pub value: Text<'a>,
    pub expiry: Option<UnixMillis>,
}

impl<'a> Field<'a> {
    fn of(entry: &'a Entry) -> Self {
        let value = Text::Bytes(entry.text().unwrap_or_default());
        Self { name: Text::Bytes(entry.key()), value, expiry: entry.expiry() }
    }

    fn next(elements: &mut listpack::Iter<'a>) -> Option<Self> {
        Some(Self { name: elements.next()?.text(), value: elements.next()?.text(), expiry: None })
    }
}

impl Default for Hash {
    fn default() -> Self {
        Self(Encoding::Packed(Listpack::default()))
    }
}

impl Hash {
    /// The latest expiry that a field can have, which is the latest that Redis lets a command set.
    pub const LATEST_EXPIRY: UnixMillis = UnixMillis((1 << 46) - 1);

    /// The number of fields, those that a replica hides included.
    pub fn len(&self) -> usize {
        match &self.0 {
            Encoding::Packed(packed) => packed.len() / 2,
            Encoding::Table(fields) => fields.table.len(),
        }
    }

    /// Whether it has no fields.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// A field, expired or not. Opening the key for a write has removed those that are.
    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        match &self.0 {
            Encoding::Packed(packed) => Field::next(&mut packed.iter_from(packed.find(name, 2)?)),
            Encoding::Table(fields) => fields.table.get(name).map(Field::of),
        }
    }

    /// Every field, expired or not.
    pub fn iter(&self) -> Box<dyn Iterator<Item = Field<'_>> + '_> {
        match &self.0 {
            Encoding::Packed(packed) => {
                let mut elements = packed.iter();
                Box::new(std::iter::from_fn(move || Field::next(&mut elements)))
            }
            Encoding::Table(fields) => Box::new(fields.table.iter().map(Field::of)),
        }
    }

    /// The fields that a reader with this view sees.
    pub fn visible(&self, view: View) -> Visible<'_> {
        Visible { hash: self, view }
    }

    /// Sets a field's value and expiry, and says whether the field is new.
    #[inline]
    pub fn set(
        &mut self,
        name: &[u8],
        value: &[u8],
        expiry: Option<UnixMillis>,
        tuning: &Tuning,
    ) -> bool {
        if let Encoding::Packed(packed) = &mut self.0
            && expiry.is_none()
            && name.len().max(value.len()) <= tuning.hash_max_listpack_value
            && packed.size() + name.len() + value.len() < listpack::MAX_SIZE
        {
            let (pair, found) = ([Element::of(name), Element::of(value)], packed.find(name, 2));
            if found.is_some() || packed.len() / 2 < tuning.hash_max_listpack_entries {
                packed.splice(found.unwrap_or(packed.end()), 2, &pair);
                return found.is_none();
            }
        }
        self.table(tuning).set(name, value, expiry)
    }

    /// Sets or clears the expiry of a field that exists.
    pub fn set_expiry(&mut self, name: &[u8], expiry: Option<UnixMillis>, tuning: &Tuning) {
        let fields = self.table(tuning);
        if let Some(slot) = fields.table.slot(name) {
            fields.recount(fields.table.at(slot).expiry(), expiry);
            fields.table.at_mut(slot).set_expiry(expiry);
            fields.table.note_deadline(slot);
        }
    }

    /// Removes a field, and says whether it was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        match &mut self.0 {
            Encoding::Packed(packed) => {
                packed.find(name, 2).map(|at| packed.splice(at, 2, &[])).is_some()
            }
            Encoding::Table(fields) => {
                fields.table.remove(name).map(|old| fields.recount(old.expiry(), None)).is_some()
            }
        }
    }

    #[inline]
    fn table(&mut self, tuning: &Tuning) -> &mut FieldTable {
        if let Encoding::Packed(_) = self.0 {
            let mut fields = FieldTable {
                table: Table::new(tuning.hash_key),
                expiring: 0,
                earliest: UnixMillis::NEVER,
            };
            self.iter().for_each(|field| _ = fields.set(&field.name, &field.value, None));
            self.0 = Encoding::Table(fields.into());
        }
        match &mut self.0 {
            Encoding::Table(fields) => fields,
            Encoding::Packed(_) => unreachable!("it was just converted"),
        }
    }

    /// No field expires before this, which is `NEVER` exactly when none has an expiry.
    #[inline]
    pub(crate) fn deadline(&self) -> UnixMillis {
        match &self.0 {
            Encoding::Table(fields) if fields.expiring > 0 => fields.earliest,
            _ => UnixMillis::NEVER,
        }
    }

    /// Removes the fields that expired before `now`, and returns their names.
    pub(crate) fn remove_expired(&mut self, now: UnixMillis) -> Vec<Vec<u8>> {
        let Encoding::Table(fields) = &mut self.0 else { return Vec::new() };
        let (mut names, mut cursor) = (Vec::new(), Cursor::START);
        loop {
            let note = |entry: &Entry| names.push(entry.key().to_vec());
            cursor =
                fields.table.sweep(cursor, now, usize::MAX, note).1.expect("there is no limit");
            if cursor == Cursor::START {
                break;
            }
        }
        fields.earliest = fields.table.earliest();
        names.retain(|name| self.remove(name));
        names
    }

    pub(crate) fn encoding(&self) -> &'static str {
        match self.0 {
            Encoding::Packed(_) => "listpack",
            Encoding::Table(_) => "hashtable",
        }
    }

    pub(crate) fn allocations(&self) -> usize {
        if matches!(self.0, Encoding::Table(_)) { self.len() } else { 1 }
    }

    pub(crate) fn memory_usage(&self) -> usize {
        match &self.0 {
            Encoding::Packed(packed) => packed.memory_usage(),
            Encoding::Table(fields) => fields.table.memory_usage(Entry::memory_usage),
        }
    }
}

impl FieldTable {
    #[inline]
    fn set(&mut self, name: &[u8], value: &[u8], expiry: Option<UnixMillis>) -> bool {
        let hash = self.table.hash(name);
        let Some(slot) = self.table.find(hash, name) else {
            self.recount(None, expiry);
            self.table.insert(hash, Entry::with_text(name, value, expiry));
            return true;
        };
        self.recount(self.table.at(slot).expiry(), expiry);
        self.table.at_mut(slot).overwrite(value, expiry);
        self.table.note_deadline(slot);
        false
    }

    #[inline]
    fn recount(&mut self, old: Option<UnixMillis>, new: Option<UnixMillis>) {
        self.expiring = self.expiring + usize::from(new.is_some()) - usize::from(old.is_some());
        self.earliest = self.earliest.min(new.unwrap_or(UnixMillis::NEVER));
    }
}

/// A hash without the fields that have expired but, as on a replica, are still there.
#[derive(Clone, Copy)]
pub struct Visible<'a> {
    hash: &'a Hash,
    view: View,
}

impl<'a> Visible<'a> {
    fn hides_some(self) -> bool {
        self.view.is_past(Some(self.hash.deadline()))
    }

    fn shows(self, field: &Field<'_>) -> bool {
        !self.view.is_past(field.expiry)
    }

    /// The number of fields.
    pub fn count(self) -> usize {
        if self.hides_some() { self.iter().count() } else { self.hash.len() }
    }

    /// A field.
    #[inline]
    pub fn get(self, name: &[u8]) -> Option<Field<'a>> {
        self.hash.get(name).filter(|field| self.shows(field))
    }

    /// Every field.
    pub fn iter(self) -> impl Iterator<Item = Field<'a>> {
        self.hash.iter().filter(move |field| self.shows(field))
    }

    /// Any field, each as likely as any other.
    pub fn random(self, random: &mut Random) -> Option<Field<'a>> {
        if let Encoding::Table(fields) = &self.hash.0 {
            let draws = (0..100).map_while(|_| fields.table.random(random).map(Field::of));
            if let Some(field) = draws.into_iter().find(|field| self.shows(field)) {
                return Some(field);
            }
        }
        self.iter().nth(random.random_range(0..self.count().max(1)))
    }

    /// Visits about `count` fields from `cursor` on. A small hash is visited whole.
    pub fn scan(self, cursor: Cursor, count: usize, mut visit: impl FnMut(Field<'a>)) -> Cursor {
        let Encoding::Table(fields) = &self.hash.0 else {
            self.iter().for_each(visit);
            return Cursor::START;
        };
        fields.table.scan(cursor, count, |entry| {
            Some(Field::of(entry))
                .filter(|field| self.shows(field))
                .into_iter()
                .for_each(&mut visit)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Expired;
    use crate::listpack::tests::member;
    use proptest::prelude::*;
    use std::collections::BTreeMap;

    type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<UnixMillis>)>;

    fn contents<'a>(fields: impl Iterator<Item = Field<'a>>) -> Model {
        fields.map(|field| (field.name.to_vec(), (field.value.to_vec(), field.expiry))).collect()
    }

    proptest! {
        #[test]
        fn it_matches_a_plain_map(
            steps in prop::collection::vec((0..6, member(), member(), prop::option::weighted(0.15, 0..9_i64)), 0..60),
        ) {
            let (mut hash, mut model, tuning) = (Hash::default(), Model::new(), Tuning::tiny());
            for (action, name, value, time) in steps {
                let time = time.map(UnixMillis);
                match (action, time) {
                    (0, _) => prop_assert_eq!(hash.remove(&name), model.remove(&name).is_some()),
                    (1, Some(now)) => {
                        let before = model.len();
                        model.retain(|_, (_, expiry)| expiry.is_none_or(|expiry| expiry >= now));
                        prop_assert_eq!(&contents(hash.visible(View::internal(now, Expired::Hide)).iter()), &model);
                        prop_assert_eq!(hash.remove_expired(now).len(), before - model.len());
                        prop_assert!(hash.deadline() >= now);
                    }
                    (2, _) if let Some(field) = model.get_mut(&name) => {
                        hash.set_expiry(&name, time, &tuning);
                        field.1 = time;
                    }
                    _ => prop_assert_eq!(hash.set(&name, &value, time, &tuning), model.insert(name, (value, time)).is_none()),
                }
                prop_assert_eq!(&contents(hash.iter()), &model);
                let soonest = model.values().filter_map(|field| field.1).min();
                prop_assert!(soonest.map_or(hash.deadline() == UnixMillis::NEVER, |at| hash.deadline() <= at));
            }
        }
    }
}
