//! Sets.

use picket_resp::number::parse_i64;
use rand::RngExt;

use crate::intset::IntSet;
use crate::listpack::{self, Element, Listpack};
use crate::table::Table;
use crate::{Cursor, Entry, Random, Text, Tuning};

/// A set of strings. Its encoding only ever moves towards the table.
#[derive(Clone, Debug)]
pub struct Set(pub(crate) Encoding);

#[derive(Clone, Debug)]
pub(crate) enum Encoding {
    Ints(IntSet),
    Packed(Listpack),
    Table(Box<Table<Entry>>),
}

impl Default for Set {
    fn default() -> Self {
        Self(Encoding::Ints(IntSet::default()))
    }
}

impl Set {
    /// The set of these members.
    pub fn of(members: impl IntoIterator<Item: AsRef<[u8]>>, tuning: &Tuning) -> Self {
        let mut set = Self::default();
        members.into_iter().for_each(|member| _ = set.insert(member.as_ref(), tuning));
        set
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        match &self.0 {
            Encoding::Ints(ints) => ints.len(),
            Encoding::Packed(packed) => packed.len(),
            Encoding::Table(table) => table.len(),
        }
    }

    /// Whether it has no members.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether `member` is in the set.
    pub fn contains(&self, member: &[u8]) -> bool {
        match &self.0 {
            Encoding::Ints(ints) => parse_i64(member).is_some_and(|n| ints.search(n).is_ok()),
            Encoding::Packed(packed) => packed.find(member, 1).is_some(),
            Encoding::Table(table) => table.get(member).is_some(),
        }
    }

    /// Adds a member, and says whether it is new.
    pub fn insert(&mut self, member: &[u8], tuning: &Tuning) -> bool {
        let fits_listpack = |len: usize, longest: usize| {
            len < tuning.set_max_listpack_entries
                && longest <= tuning.set_max_listpack_value
                && len * longest < listpack::MAX_SIZE
        };
        match &mut self.0 {
            Encoding::Table(table) => {
                return table.insert_new(member, || Entry::with_text(member, &[], None));
            }
            Encoding::Ints(ints) if let Some(value) = parse_i64(member) => {
                if ints.len() < tuning.set_max_intset_entries || ints.search(value).is_ok() {
                    return ints.insert(value);
                }
            }
            Encoding::Ints(ints) => {
                let longest = ints.iter().map(|value| Text::from(value).len()).max();
                if fits_listpack(ints.len(), member.len().max(longest.unwrap_or(0))) {
                    let mut packed = Listpack::default();
                    ints.iter().for_each(|value| packed.push(&[Element::Int(value)]));
                    packed.push(&[Element::of(member)]);
                    self.0 = Encoding::Packed(packed);
                    return true;
                }
            }
            Encoding::Packed(packed) if packed.find(member, 1).is_some() => return false,
            Encoding::Packed(packed) => {
                if fits_listpack(packed.len(), member.len()) && packed.size() < listpack::MAX_SIZE {
                    packed.push(&[Element::of(member)]);
                    return true;
                }
            }
        }
        let small =
            std::mem::replace(self, Self(Encoding::Table(Table::new(tuning.hash_key).into())));
        small.iter().for_each(|member| _ = self.insert(&member, tuning));
        self.insert(member, tuning)
    }

    /// Removes a member, and says whether it was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Encoding::Ints(ints) => parse_i64(member).is_some_and(|value| ints.remove(value)),
            Encoding::Packed(packed) => {
                packed.find(member, 1).map(|at| packed.splice(at, 1, &[])).is_some()
            }
            Encoding::Table(table) => table.remove(member).is_some(),
        }
    }

    /// Every member.
    pub fn iter(&self) -> Box<dyn Iterator<Item = Text<'_>> + '_> {
        match &self.0 {
            Encoding::Ints(ints) => Box::new(ints.iter().map(Text::from)),
            Encoding::Packed(packed) => Box::new(packed.iter().map(Element::text)),
            Encoding::Table(table) => Box::new(table.iter().map(|entry| Text::Bytes(entry.key()))),
        }
    }

    /// Any member, each as likely as any other.
    pub fn random(&self, random: &mut Random) -> Option<Text<'_>> {
        let mut index = || (!self.is_empty()).then(|| random.random_range(0..self.len()));
        match &self.0 {
            Encoding::Ints(ints) => Some(ints.get(index()?).into()),
            Encoding::Packed(packed) => packed.get(index()?).map(Element::text),
            Encoding::Table(table) => table.random(random).map(|entry| Text::Bytes(entry.key())),
        }
    }

    /// Visits about `count` members from `cursor` on. A small set is visited whole.
    pub fn scan(&self, cursor: Cursor, count: usize, mut visit: impl FnMut(&[u8])) -> Cursor {
        if let Encoding::Table(table) = &self.0 {
            return table.scan(cursor, count, |entry| visit(entry.key()));
        }
        self.iter().for_each(|member| visit(&member));
        Cursor::START
    }

    pub(crate) fn encoding(&self) -> &'static str {
        match self.0 {
            Encoding::Ints(_) => "intset",
            Encoding::Packed(_) => "listpack",
            Encoding::Table(_) => "hashtable",
        }
    }

    pub(crate) fn allocations(&self) -> usize {
        if matches!(self.0, Encoding::Table(_)) { self.len() } else { 1 }
    }

    pub(crate) fn memory_usage(&self) -> usize {
        match &self.0 {
            Encoding::Ints(ints) => ints.memory_usage(),
            Encoding::Packed(packed) => packed.memory_usage(),
            Encoding::Table(table) => table.memory_usage(Entry::memory_usage),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::listpack::tests::member;
    use proptest::prelude::*;
    use std::collections::BTreeSet;

    #[test]
    fn encodings_switch_at_the_thresholds() {
        let encoding = |members: &str| Set::of(members.split(' '), &Tuning::tiny()).encoding();
        assert_eq!(encoding("1 2 3 4 5 6 6"), "intset");
        assert_eq!(encoding("1 2 3 4 5 6 7"), "hashtable");
        assert_eq!(encoding("1 2 3 4 5 6 a b"), "listpack");
        assert_eq!(encoding("1 2 3 4 5 6 a b c"), "hashtable");
        assert_eq!(encoding("123456789 a"), "hashtable");
    }

    proptest! {
        #[test]
        fn it_matches_a_plain_set(steps in prop::collection::vec((any::<bool>(), member()), 0..60)) {
            let (mut set, mut model) = (Set::default(), BTreeSet::new());
            for (add, member) in steps {
                prop_assert_eq!(set.contains(&member), model.contains(&member));
                if add {
                    prop_assert_eq!(set.insert(&member, &Tuning::tiny()), model.insert(member));
                } else {
                    prop_assert_eq!(set.remove(&member), model.remove(&member));
                }
                prop_assert_eq!(set.len(), model.len());
            }
            prop_assert_eq!(set.iter().map(|member| member.to_vec()).collect::<BTreeSet<_>>(), model);
        }
    }
}
