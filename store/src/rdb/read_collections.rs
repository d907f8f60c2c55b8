//! Reading lists, sets, hashes and sorted sets, in every encoding that they have had.

use std::io::Read;

use picket_resp::number::parse_f64;

use super::input::{Input, Result};
use super::{Problem, legacy, tag};
use crate::intset::IntSet;
use crate::listpack::{Element, Listpack};
use crate::sorted_set::score_of;
use crate::{End, Hash, List, Set, SortedSet, Text, Tuning, UnixMillis, hash, set, sorted_set};

/// How a node of a list is held.
pub(super) const PLAIN_NODE: u64 = 1;
pub(super) const PACKED_NODE: u64 = 2;

/// The input, with what every reader needs beside it.
pub(super) struct Reader<'a, R> {
    pub(super) input: &'a mut Input<R>,
    pub(super) tuning: &'a Tuning,
    /// Reused for each string read.
    pub(super) scratch: &'a mut Vec<u8>,
}

fn require(is_sound: bool, what: &'static str) -> Result<()> {
    if is_sound { Ok(()) } else { Err(Problem::Damaged(what)) }
}

/// Whether pairs in a listpack can stay packed: no first element twice, and all within the thresholds.
/// `max_len` applies to the first element and every `stride`th after it, which can spare scores.
fn can_stay_packed(packed: &Listpack, max_pairs: usize, max_len: usize, stride: usize) -> bool {
    let is_short = |element| !matches!(element, Element::Bytes(bytes) if bytes.len() > max_len);
    let mut names: Vec<_> = packed.iter().step_by(2).collect();
    names.sort_unstable();
    packed.len().is_multiple_of(2)
        && names.len() <= max_pairs
        && names.is_sorted_by(|a, b| a < b)
        && packed.iter().step_by(stride).all(is_short)
}

impl<R: Read> Reader<'_, R> {
    fn string(&mut self) -> Result<&[u8]> {
        self.input.string_into(self.scratch)?;
        Ok(self.scratch)
    }

    pub(super) fn listpack(&mut self) -> Result<Listpack> {
        Listpack::from_rdb(self.string()?).ok_or(Problem::Damaged("a listpack"))
    }

    fn ziplist(&mut self) -> Result<Listpack> {
        legacy::from_ziplist(self.string()?).ok_or(Problem::Damaged("a ziplist"))
    }

    pub(super) fn list(&mut self, tag: u8) -> Result<List> {
        let (mut list, tuning) = (List::default(), self.tuning);
        let nodes = if tag == tag::LIST_ZIPLIST { 1 } else { self.input.length()? };
        for _ in 0..nodes {
            match tag {
                tag::LIST => list.push(End::Back, self.string()?, tuning),
                tag::LIST_QUICKLIST_2 => match self.input.length()? {
                    PLAIN_NODE => list.push(End::Back, self.string()?, tuning),
                    PACKED_NODE => list.append(self.listpack()?, tuning),
                    _ => return Err(Problem::Damaged("a list")),
                },
                _ => list.append(self.ziplist()?, tuning),
            }
        }
        Ok(list)
    }

    pub(super) fn set(&mut self, tag: u8) -> Result<Set> {
        let (mut set, tuning) = (Set::default(), self.tuning);
        let mut add = |member: &[u8]| require(set.insert(member, tuning), "a set");
        match tag {
            tag::SET_INTSET => {
                let ints = IntSet::from_rdb(self.string()?).ok_or(Problem::Damaged("an intset"))?;
                if ints.len() <= tuning.set_max_intset_entries {
                    return Ok(Set(set::Encoding::Ints(ints)));
                }
                ints.iter().try_for_each(|value| add(&Text::from(value)))?;
            }
            tag::SET_LISTPACK => {
                self.listpack()?.iter().try_for_each(|member| add(&member.text()))?
            }
            _ => (0..self.input.length()?).try_for_each(|_| add(self.string()?))?,
        }
        Ok(set)
    }

    pub(super) fn hash(&mut self, tag: u8) -> Result<Hash> {
        // Expiries are given from the earliest on, counted from 1 so that 0 can mean none.
        let base = match tag {
            tag::HASH_EXPIRING | tag::HASH_LISTPACK_EXPIRING => {
                i64::from_le_bytes(self.input.fixed()?)
            }
            _ => 1,
        };
        let (mut hash, tuning) = (Hash::default(), self.tuning);
        let mut add = |name: &[u8], value: &[u8], expiry: i64| {
            // Redis loads 48 bits, but a replica would refuse a command that set so late an expiry.
            let is_sound = (0..1 << 48).contains(&expiry);
            let expiry = (expiry > 0).then_some(UnixMillis(expiry).min(Hash::LATEST_EXPIRY));
            require(is_sound && hash.set(name, value, expiry, tuning), "a hash")
        };
        let (packed, has_expiries) = match tag {
            tag::HASH_ZIPMAP => {
                (legacy::from_zipmap(self.string()?).ok_or(Problem::Damaged("a zipmap"))?, false)
            }
            tag::HASH_ZIPLIST => (self.ziplist()?, false),
            tag::HASH_LISTPACK => (self.listpack()?, false),
            tag::HASH_LISTPACK_EXPIRING | tag::HASH_LISTPACK_EXPIRING_PRERELEASE => {
                (self.listpack()?, true)
            }
            _ => {
                let mut name = Vec::new();
                for _ in 0..self.input.length()? {
                    let offset = if tag == tag::HASH { 0 } else { self.input.length()? as i64 };
                    self.input.string_into(&mut name)?;
                    add(
                        &name,
                        self.string()?,
                        if offset == 0 { 0 } else { base.wrapping_add(offset).wrapping_sub(1) },
                    )?;
                }
                return Ok(hash);
            }
        };
        if !has_expiries
            && can_stay_packed(
                &packed,
                tuning.hash_max_listpack_entries,
                tuning.hash_max_listpack_value,
                1,
            )
        {
            return Ok(Hash(hash::Encoding::Packed(packed)));
        }
        let mut elements = packed.iter();
        while let Some(name) = elements.next() {
            match (
                elements.next(),
                if has_expiries { elements.next() } else { Some(Element::Int(0)) },
            ) {
                (Some(value), Some(Element::Int(expiry))) => {
                    add(&name.text(), &value.text(), expiry)?
                }
                _ => return Err(Problem::Damaged("a hash")),
            }
        }
        Ok(hash)
    }

    pub(super) fn sorted_set(&mut self, tag: u8) -> Result<SortedSet> {
        let (mut set, tuning) = (SortedSet::default(), self.tuning);
        let mut add = |member: &[u8], score: Option<f64>| {
            require(
                score.is_some_and(|score| !score.is_nan() && set.insert(member, score, tuning)),
                "a sorted set",
            )
        };
        let packed = match tag {
            tag::SORTED_SET_ZIPLIST => self.ziplist()?,
            tag::SORTED_SET_LISTPACK => self.listpack()?,
            _ => {
                for _ in 0..self.input.length()? {
                    self.input.string_into(self.scratch)?;
                    let score = if tag == tag::SORTED_SET {
                        self.textual_score()?
                    } else {
                        Some(f64::from_le_bytes(self.input.fixed()?))
                    };
                    add(self.scratch, score)?;
                }
                return Ok(set);
            }
        };
        let members = packed.iter().step_by(2).map(Element::text);
        let pairs = || members.clone().zip(packed.iter().skip(1).step_by(2).map(score_of));
        let is_ordered = pairs().all(|(_, score)| score.is_some())
            && pairs().is_sorted_by(|(a, a_score), (b, b_score)| (a_score, &**a) < (b_score, &**b));
        if is_ordered
            && can_stay_packed(
                &packed,
                tuning.zset_max_listpack_entries,
                tuning.zset_max_listpack_value,
                2,
            )
        {
            return Ok(SortedSet(sorted_set::Encoding::Packed(packed.clone())));
        }
        require(packed.len().is_multiple_of(2), "a sorted set")?;
        pairs().try_for_each(|(member, score)| add(&member, score))?;
        Ok(set)
    }

    fn textual_score(&mut self) -> Result<Option<f64>> {
        Ok(match self.input.byte()? {
            253 => None,
            254 => Some(f64::INFINITY),
            255 => Some(f64::NEG_INFINITY),
            len => {
                let mut text = Vec::new();
                self.input.bytes(len.into(), &mut text)?;
                parse_f64(&text)
            }
        })
    }
}
