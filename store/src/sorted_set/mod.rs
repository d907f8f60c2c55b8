//! Sorted sets: one listpack while small, then a table for lookups beside a tree for order.

mod tree;

use std::cmp::Ordering;
use std::ops::Range;

use picket_resp::number::{Digits, parse_f64};
use rand::RngExt;
use triomphe::ThinArc;

use self::tree::Tree;
use crate::listpack::{self, Element, Listpack};
use crate::prefetch::prefetch;
use crate::table::{Keyed, Table};
use crate::{Cursor, End, Random, Text, Tuning};

/// Members ordered by score, and by their bytes where scores are equal. No score is NaN.
#[derive(Clone, Debug)]
pub struct SortedSet(pub(crate) Encoding);

#[derive(Clone, Debug)]
pub(crate) enum Encoding {
    /// Each member, then its score, in order.
    Packed(Listpack),
    Indexed(Box<Indexed>),
}

#[derive(Clone, Debug)]
pub(crate) struct Indexed {
    table: Table<Scored>,
    tree: Tree<Scored>,
}

/// The table and the tree each hold one of these, and share the member's bytes.
#[derive(Clone, Debug)]
pub(crate) struct Scored {
    score: f64,
    member: ThinArc<(), u8>,
}

impl Scored {
    fn view(&self) -> (Text<'_>, f64) {
        (Text::Bytes(self.key()), self.score)
    }
}

impl Keyed for Scored {
    #[inline]
    fn key(&self) -> &[u8] {
        &self.member.slice
    }

    fn prefetch(&self) {
        prefetch(self.member.heap_ptr());
    }
}

impl Ord for Scored {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let by_score = self.score.partial_cmp(&other.score).unwrap_or(Ordering::Equal);
        by_score.then_with(|| self.key().cmp(other.key()))
    }
}

impl PartialOrd for Scored {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Scored {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Scored {}

/// A packed score, unless it is not a number.
pub(crate) fn score_of(element: Element<'_>) -> Option<f64> {
    match element {
        Element::Int(score) => Some(score as f64),
        Element::Bytes(text) => parse_f64(text),
    }
}

/// Packed members with their scores.
struct Pairs<'a>(listpack::Iter<'a>);

impl<'a> Iterator for Pairs<'a> {
    type Item = (Text<'a>, f64);

    fn next(&mut self) -> Option<Self::Item> {
        Some((self.0.next()?.text(), score_of(self.0.next()?)?))
    }
}

impl DoubleEndedIterator for Pairs<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let score = score_of(self.0.next_back()?)?;
        Some((self.0.next_back()?.text(), score))
    }
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Encoding::Packed(Listpack::default()))
    }
}

impl SortedSet {
    /// The sorted set of these members and scores.
    pub fn of(members: impl IntoIterator<Item = (impl AsRef<[u8]>, f64)>, tuning: &Tuning) -> Self {
        let mut set = Self::default();
        members
            .into_iter()
            .for_each(|(member, score)| _ = set.insert(member.as_ref(), score, tuning));
        set
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        match &self.0 {
            Encoding::Packed(packed) => packed.len() / 2,
            Encoding::Indexed(indexed) => indexed.table.len(),
        }
    }

    /// Whether it has no members.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// A member's score.
    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Encoding::Packed(packed) => score_of(packed.iter_from(packed.find(member, 2)?).nth(1)?),
            Encoding::Indexed(indexed) => indexed.table.get(member).map(|scored| scored.score),
        }
    }

    /// How many members come before this one, and its score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let score = self.score(member)?;
        Some((self.rank_for(member, score), score))
    }

    fn rank_for(&self, member: &[u8], score: f64) -> usize {
        self.partition_point(|other, other_score| {
            other_score < score || (other_score == score && other < member)
        })
    }

    /// How many members, from the lowest on, `is_before` accepts. It must accept a prefix.
    #[inline]
    pub fn partition_point(&self, is_before: impl Fn(&[u8], f64) -> bool) -> usize {
        match &self.0 {
            Encoding::Packed(packed) => {
                Pairs(packed.iter()).take_while(|(member, score)| is_before(member, *score)).count()
            }
            Encoding::Indexed(indexed) => {
                indexed.tree.partition_point(|scored| is_before(scored.key(), scored.score))
            }
        }
    }

    /// The members at these ranks, which must exist, from one end of them.
    pub fn range(
        &self,
        ranks: Range<usize>,
        from: End,
    ) -> Box<dyn Iterator<Item = (Text<'_>, f64)> + '_> {
        match (&self.0, from) {
            (Encoding::Packed(packed), End::Front) => {
                Box::new(Pairs(packed.iter_from(packed.seek(ranks.start * 2))).take(ranks.len()))
            }
            (Encoding::Packed(packed), End::Back) => Box::new(
                Pairs(packed.iter_until(packed.seek(ranks.end * 2))).rev().take(ranks.len()),
            ),
            (Encoding::Indexed(indexed), End::Front) => {
                Box::new(indexed.tree.range(ranks).map(Scored::view))
            }
            (Encoding::Indexed(indexed), End::Back) => {
                Box::new(indexed.tree.range(ranks).rev().map(Scored::view))
            }
        }
    }

    /// Every member, lowest first.
    pub fn iter(&self) -> impl Iterator<Item = (Text<'_>, f64)> {
        self.range(0..self.len(), End::Front)
    }

    /// Adds a member or changes its score, and says whether it is new.
    pub fn insert(&mut self, member: &[u8], score: f64, tuning: &Tuning) -> bool {
        debug_assert!(!score.is_nan());
        if let Encoding::Indexed(indexed) = &mut self.0 {
            return indexed.insert(member, score);
        }
        let is_new = !self.remove(member);
        let (rank, len) = (self.rank_for(member, score), self.len());
        match &mut self.0 {
            Encoding::Packed(packed)
                if len < tuning.zset_max_listpack_entries
                    && member.len() <= tuning.zset_max_listpack_value
                    && packed.size() + member.len() < listpack::MAX_SIZE =>
            {
                packed.splice(
                    packed.seek(rank * 2),
                    0,
                    &[Element::of(member), Element::of(&Digits::of_f64(score))],
                );
            }
            _ => {
                let mut indexed = Indexed { table: Table::new(tuning.hash_key), tree: Tree::new() };
                self.iter().for_each(|(member, score)| _ = indexed.insert(&member, score));
                indexed.insert(member, score);
                self.0 = Encoding::Indexed(indexed.into());
            }
        }
        is_new
    }

    /// Removes a member, and says whether it was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Encoding::Packed(packed) => {
                packed.find(member, 2).map(|at| packed.splice(at, 2, &[])).is_some()
            }
            Encoding::Indexed(indexed) => {
                indexed.table.remove(member).map(|old| indexed.unorder(&old)).is_some()
            }
        }
    }

    /// Removes the members at these ranks, which must exist.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Encoding::Packed(packed) => {
                packed.splice(packed.seek(ranks.start * 2), ranks.len() * 2, &[])
            }
            Encoding::Indexed(indexed) => {
                indexed.tree.drain(ranks, |scored| _ = indexed.table.remove(scored.key()))
            }
        }
    }

    /// Any member, each as likely as any other.
    pub fn random(&self, random: &mut Random) -> Option<(Text<'_>, f64)> {
        match &self.0 {
            Encoding::Packed(_) => self.iter().nth(random.random_range(0..self.len().max(1))),
            Encoding::Indexed(indexed) => indexed.table.random(random).map(Scored::view),
        }
    }

    /// Visits about `count` members from `cursor` on. A small set is visited whole.
    pub fn scan(&self, cursor: Cursor, count: usize, mut visit: impl FnMut(&[u8], f64)) -> Cursor {
        if let Encoding::Indexed(indexed) = &self.0 {
            return indexed.table.scan(cursor, count, |scored| visit(scored.key(), scored.score));
        }
        self.iter().for_each(|(member, score)| visit(&member, score));
        Cursor::START
    }

    pub(crate) fn table(&self) -> Option<&Table<Scored>> {
        if let Encoding::Indexed(indexed) = &self.0 { Some(&indexed.table) } else { None }
    }

    pub(crate) fn encoding(&self) -> &'static str {
        match self.0 {
            Encoding::Packed(_) => "listpack",
            // Redis's word for its large encoding, which tools expect.
            Encoding::Indexed(_) => "skiplist",
        }
    }

    pub(crate) fn allocations(&self) -> usize {
        if matches!(self.0, Encoding::Indexed(_)) { self.len() } else { 1 }
    }

    pub(crate) fn memory_usage(&self) -> usize {
        // A member's counts, and its place in a leaf that is some way from full.
        const PER_MEMBER: usize = 2 * size_of::<usize>() + size_of::<Scored>() * 5 / 4;
        match &self.0 {
            Encoding::Packed(packed) => packed.memory_usage(),
            Encoding::Indexed(indexed) => {
                indexed.table.memory_usage(|scored| PER_MEMBER + scored.key().len())
            }
        }
    }
}

impl Indexed {
    fn insert(&mut self, member: &[u8], score: f64) -> bool {
        let hash = self.table.hash(member);
        let Some(slot) = self.table.find(hash, member) else {
            let scored = Scored { score, member: ThinArc::from_header_and_slice((), member) };
            self.table.insert(hash, scored.clone());
            self.tree.insert(scored);
            return true;
        };
        let old = self.table.at(slot).clone();
        self.unorder(&old);
        self.table.at_mut(slot).score = score;
        self.tree.insert(Scored { score, ..old });
        false
    }

    fn unorder(&mut self, scored: &Scored) {
        let rank = self.tree.partition_point(|other| other < scored);
        self.tree.drain(rank..rank + 1, drop);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::listpack::tests::member;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn it_matches_a_sorted_vector(
            steps in prop::collection::vec(
                (0..8, member(), prop::sample::select(&[f64::NEG_INFINITY, -1e300, 0.0, 0.1, 1.0, 7e18])), 0..80,
            ),
        ) {
            let (mut set, mut model) = (SortedSet::default(), Vec::<(f64, Vec<u8>)>::new());
            for (action, member, score) in steps {
                let rank = model.iter().position(|(_, other)| *other == member);
                prop_assert_eq!(set.rank(&member), rank.map(|rank| (rank, model[rank].0)));
                match (action, rank) {
                    (0, _) => prop_assert_eq!(set.remove(&member), rank.map(|rank| model.remove(rank)).is_some()),
                    (1, Some(rank)) => {
                        set.remove_range(rank / 2..rank);
                        model.drain(rank / 2..rank);
                    }
                    _ => {
                        prop_assert_eq!(set.insert(&member, score, &Tuning::tiny()), rank.map(|rank| model.remove(rank)).is_none());
                        model.push((score, member));
                        model.sort_by(|a, b| a.partial_cmp(b).unwrap());
                    }
                }
                let backwards = set.range(0..set.len(), End::Back).map(|(member, score)| (score, member.to_vec()));
                prop_assert!(backwards.eq(model.iter().rev().cloned()));
            }
        }
    }
}
