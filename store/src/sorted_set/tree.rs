//! A B+ tree in which each branch knows how many items lie under each child.
//!
//! It finds a rank in as few steps as a skip list does, but with a cache miss per level of 64
//! instead of per comparison, and its clones share every node that neither has changed.

use std::ops::Range;

use triomphe::Arc;

use crate::prefetch::prefetch;

const MAX_WIDTH: usize = if cfg!(test) { 8 } else { 64 };
const MIN_WIDTH: usize = MAX_WIDTH / 4;

#[derive(Clone, Debug)]
enum Node<T> {
    Leaf(Vec<T>),
    Branch(Vec<Child<T>>),
}

#[derive(Clone, Debug)]
struct Child<T> {
    /// After every item of earlier children, and after none of this one's. It may be an item that
    /// has since been removed. A first child's is not used.
    bound: T,
    len: usize,
    node: Arc<Node<T>>,
}

#[derive(Clone, Debug)]
pub(super) struct Tree<T> {
    root: Node<T>,
}

impl<T: Clone + Ord> Tree<T> {
    pub(super) fn new() -> Self {
        Self { root: Node::Leaf(Vec::new()) }
    }

    /// How many items, from the first on, `is_before` accepts. It must accept a prefix.
    pub(super) fn partition_point(&self, is_before: impl Fn(&T) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(items) => return rank + prefetched(items).partition_point(is_before),
                Node::Branch(children) => {
                    let place = children[1..].partition_point(|child| is_before(&child.bound));
                    rank += children[..place].iter().map(|child| child.len).sum::<usize>();
                    node = &children[place].node;
                }
            }
        }
    }

    /// The leaf that holds `rank`, which must exist, and the rank of that leaf's first item.
    fn leaf_at(&self, rank: usize) -> (&[T], usize) {
        let (mut node, mut within) = (&self.root, rank);
        loop {
            match node {
                Node::Leaf(items) => return (items, rank - within),
                Node::Branch(children) => node = &children[child_at(children, &mut within)].node,
            }
        }
    }

    /// The items at these ranks, which must exist.
    pub(super) fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = &T> {
        Leaves { tree: self, ranks }.flatten()
    }

    pub(super) fn insert(&mut self, item: T) {
        self.root.insert(item);
        if self.root.width() >= MAX_WIDTH {
            let upper = self.root.split();
            let lower = std::mem::replace(&mut self.root, Node::Leaf(Vec::new()));
            self.root = Node::Branch(vec![Child::new(upper.bound.clone(), lower), upper]);
        }
    }

    /// Removes the items at these ranks, which must exist, and hands each over.
    pub(super) fn drain(&mut self, mut ranks: Range<usize>, mut take: impl FnMut(T)) {
        while !ranks.is_empty() {
            ranks.end -= self.root.drain_leaf(ranks.start, ranks.len(), &mut take);
            while let Node::Branch(children) = &mut self.root
                && children.len() == 1
            {
                self.root = Arc::unwrap_or_clone(children.remove(0).node);
            }
        }
    }
}

/// A binary search would otherwise wait for a leaf's cache lines one at a time.
#[inline]
fn prefetched<T>(items: &[T]) -> &[T] {
    items.iter().step_by((64 / size_of::<T>()).max(1)).for_each(|item| prefetch(item));
    items
}

/// Which child holds `rank`, which becomes the rank within that child.
fn child_at<T>(children: &[Child<T>], rank: &mut usize) -> usize {
    let mut place = 0;
    while *rank >= children[place].len {
        *rank -= children[place].len;
        place += 1;
    }
    place
}

impl<T: Clone + Ord> Child<T> {
    fn new(bound: T, node: Node<T>) -> Self {
        let len = match &node {
            Node::Leaf(items) => items.len(),
            Node::Branch(children) => children.iter().map(|child| child.len).sum(),
        };
        Self { bound, len, node: Arc::new(node) }
    }
}

impl<T: Clone + Ord> Node<T> {
    fn width(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Branch(children) => children.len(),
        }
    }

    fn insert(&mut self, item: T) {
        match self {
            Self::Leaf(items) => {
                // Doubling would leave a leaf half empty on average.
                if items.len() == items.capacity() {
                    items.reserve_exact(MAX_WIDTH / 8);
                }
                items.insert(prefetched(items).partition_point(|other| *other < item), item);
            }
            Self::Branch(children) => {
                let place = children[1..].partition_point(|child| child.bound <= item);
                children[place].len += 1;
                Arc::make_mut(&mut children[place].node).insert(item);
                split_if_full(children, place);
            }
        }
    }

    /// Keeps the lower half, and returns the upper.
    fn split(&mut self) -> Child<T> {
        match self {
            Self::Leaf(items) => {
                let upper = items.split_off(items.len() / 2);
                items.shrink_to_fit();
                Child::new(upper[0].clone(), Self::Leaf(upper))
            }
            Self::Branch(children) => {
                let upper = children.split_off(children.len() / 2);
                Child::new(upper[0].bound.clone(), Self::Branch(upper))
            }
        }
    }

    /// Removes up to `count` items from `rank` on, all from one leaf, and returns how many.
    fn drain_leaf(&mut self, mut rank: usize, count: usize, take: &mut impl FnMut(T)) -> usize {
        let children = match self {
            Self::Leaf(items) => {
                return items.drain(rank..items.len().min(rank + count)).map(take).count();
            }
            Self::Branch(children) => children,
        };
        let place = child_at(children, &mut rank);
        let removed = Arc::make_mut(&mut children[place].node).drain_leaf(rank, count, take);
        children[place].len -= removed;
        if children[place].node.width() < MIN_WIDTH && children.len() > 1 {
            merge_with_next(children, place.min(children.len() - 2));
        }
        removed
    }
}

fn split_if_full<T: Clone + Ord>(children: &mut Vec<Child<T>>, place: usize) {
    if children[place].node.width() >= MAX_WIDTH {
        let upper = Arc::make_mut(&mut children[place].node).split();
        children[place].len -= upper.len;
        children.insert(place + 1, upper);
    }
}

fn merge_with_next<T: Clone + Ord>(children: &mut Vec<Child<T>>, place: usize) {
    let next = children.remove(place + 1);
    children[place].len += next.len;
    match (Arc::make_mut(&mut children[place].node), Arc::unwrap_or_clone(next.node)) {
        (Node::Leaf(items), Node::Leaf(more)) => items.extend(more),
        (Node::Branch(children), Node::Branch(mut more)) => {
            more[0].bound = next.bound;
            children.extend(more);
        }
        _ => unreachable!("all leaves are at one depth"),
    }
    split_if_full(children, place);
}

/// The parts of leaves that make up a range of ranks.
struct Leaves<'a, T> {
    tree: &'a Tree<T>,
    ranks: Range<usize>,
}

impl<'a, T: Clone + Ord> Leaves<'a, T> {
    fn part_at(&self, rank: usize) -> &'a [T] {
        let (items, first) = self.tree.leaf_at(rank);
        &items[self.ranks.start.saturating_sub(first)..items.len().min(self.ranks.end - first)]
    }
}

impl<'a, T: Clone + Ord> Iterator for Leaves<'a, T> {
    type Item = &'a [T];

    fn next(&mut self) -> Option<&'a [T]> {
        let part = self.part_at(self.ranks.clone().next()?);
        self.ranks.start += part.len();
        Some(part)
    }
}

impl<T: Clone + Ord> DoubleEndedIterator for Leaves<'_, T> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let part = self.part_at(self.ranks.clone().next_back()?);
        self.ranks.end -= part.len();
        Some(part)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn it_matches_a_sorted_vector_and_its_clones_stay_as_they_were(
            steps in prop::collection::vec((prop::collection::vec(0..2000_u32, 0..150), any::<[prop::sample::Index; 2]>()), 1..10),
        ) {
            let (mut tree, mut model, mut clones) = (Tree::new(), Vec::new(), Vec::new());
            for (items, ends) in steps {
                for item in items {
                    if let Err(rank) = model.binary_search(&item) {
                        prop_assert_eq!(tree.partition_point(|other| *other < item), rank);
                        tree.insert(item);
                        model.insert(rank, item);
                    }
                }
                clones.push((tree.clone(), model.clone()));
                let [a, b] = ends.map(|end| end.index(model.len() + 1));
                let (ranks, mut drained) = (a.min(b)..a.max(b), Vec::new());
                prop_assert!(tree.range(ranks.clone()).rev().eq(model[ranks.clone()].iter().rev()));
                tree.drain(ranks.clone(), |item| drained.push(item));
                prop_assert!(model.drain(ranks).eq(drained));
            }
            for (tree, model) in clones {
                prop_assert!(tree.range(0..model.len()).eq(&model));
            }
        }
    }
}
