//! Marked strings in order, addressed by rank: one pack, or a B+tree whose leaves are packs.
//!
//! A branch knows the length and the first mark of each child. That is enough to find a rank, or
//! a score, without storing any string twice. A sequence that is a single pack stays one, however
//! long, until its owner calls `spread`. Only the root may be empty.

use std::cmp::Ordering;
use std::mem;
use std::ops::Range;

use triomphe::Arc;

use super::pack::{self, Pack, bisect};
use crate::pages::{Compact, Pages};
use crate::prefetch::prefetch;

const LEAF_BYTES: usize = 1280;
const LEAF_RECORDS: usize = 128;
const BRANCH_CHILDREN: usize = 32;
const SAMPLED_LEAVES: usize = 16;

pub type Item<'a, M> = (M, &'a [u8]);

#[derive(Clone, Debug)]
pub enum Sequence<M: Copy> {
    Leaf(Pack<M, 1>),
    Branch(Arc<Branch<M>>),
}

#[derive(Clone, Debug)]
pub struct Branch<M: Copy> {
    len: usize,
    children: Vec<Child<M>>,
}

#[derive(Clone, Debug)]
struct Child<M: Copy> {
    len: usize,
    first: M,
    node: Sequence<M>,
}

impl<M: Copy> Default for Sequence<M> {
    fn default() -> Self {
        Sequence::Leaf(Pack::default())
    }
}

impl<M: Copy> Sequence<M> {
    fn branch(children: Vec<Child<M>>) -> Self {
        let len = children.iter().map(|child| child.len).sum();
        Sequence::Branch(Arc::new(Branch { len, children }))
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Sequence::Leaf(pack) => pack.len(),
            Sequence::Branch(branch) => branch.len,
        }
    }

    #[inline]
    pub fn as_pack(&self) -> Option<&Pack<M, 1>> {
        if let Sequence::Leaf(pack) = self { Some(pack) } else { None }
    }

    /// Turns a single pack into a tree.
    pub fn spread(&mut self) {
        let old = mem::replace(self, Self::branch(Vec::new()));
        old.range(0..old.len()).for_each(|item| self.insert(self.len(), item));
    }

    /// Turns a tree into a single pack.
    pub fn gather(&mut self) {
        let mut pack = Pack::default();
        self.range(0..self.len()).for_each(|(mark, string)| pack.push((mark, [string])));
        *self = Sequence::Leaf(pack);
    }

    /// The leaf that holds `rank`, and the place in it.
    #[inline]
    fn leaf(&self, mut rank: usize) -> (&Pack<M, 1>, usize) {
        let mut node = self;
        loop {
            match node {
                Sequence::Leaf(pack) => return (pack, rank),
                Sequence::Branch(branch) => {
                    let index;
                    (index, rank) = branch.locate(rank);
                    node = &branch.children[index].node;
                }
            }
        }
    }

    #[inline]
    pub fn get(&self, rank: usize) -> Option<Item<'_, M>> {
        (rank < self.len()).then(|| {
            let (pack, index) = self.leaf(rank);
            let (mark, [string]) = pack.get(index);
            (mark, string)
        })
    }

    /// The items whose ranks are in `ranks`, which may run past the end.
    pub fn range(&self, ranks: Range<usize>) -> Iter<'_, M> {
        let unopened = ranks.start..ranks.end.min(self.len());
        Iter { root: self, unopened, front: Default::default(), back: Default::default() }
    }

    /// How many items of a sorted sequence come before a point. `by_mark` places an item against
    /// the point, and where it answers `Equal`, `string_is_before` decides.
    pub fn partition_point(
        &self,
        by_mark: impl Fn(M) -> Ordering,
        string_is_before: impl Fn(&[u8]) -> bool,
    ) -> usize {
        let is_before = |mark: M, node: &Self, rank: usize| match by_mark(mark) {
            Ordering::Equal => node.get(rank).is_some_and(|(_, string)| string_is_before(string)),
            order => order.is_lt(),
        };
        let (mut node, mut passed) = (self, 0);
        loop {
            let children = match node {
                Sequence::Leaf(pack) => {
                    return passed + bisect(pack.len(), |at| is_before(pack.mark(at), node, at));
                }
                Sequence::Branch(branch) => &branch.children,
            };
            let started = children.partition_point(|child| is_before(child.first, &child.node, 0));
            let Some((last, earlier)) = children[..started].split_last() else { return passed };
            passed += earlier.iter().map(|child| child.len).sum::<usize>();
            node = &last.node;
        }
    }

    /// Starts loading the first lines of the root.
    #[inline]
    pub fn prefetch_root(&self) {
        match self {
            Sequence::Leaf(pack) => pack.prefetch_start(64),
            Sequence::Branch(branch) => prefetch(Arc::as_ptr(branch)),
        }
    }

    /// Starts loading the leaf of a sorted tree in which the marks that are `is_before` a point end.
    #[inline]
    pub fn prefetch_leaf(&self, is_before: impl Fn(M) -> bool) {
        let mut node = self;
        loop {
            let children = match node {
                Sequence::Leaf(pack) => return pack.prefetch_start(LEAF_BYTES * 3 / 4),
                Sequence::Branch(branch) => &branch.children,
            };
            let started = children.partition_point(|child| is_before(child.first));
            let Some(child) = children.get(started.saturating_sub(1)) else { return };
            node = &child.node;
        }
    }

    pub fn insert(&mut self, rank: usize, (mark, string): Item<M>) {
        let Sequence::Branch(branch) = self else {
            return self.insert_below(rank, (mark, string));
        };
        if branch.children.is_empty() {
            let mut pack = Pack::default();
            pack.push((mark, [string]));
            *self = Self::branch(vec![Child::new(Sequence::Leaf(pack))]);
            return;
        }
        self.insert_below(rank, (mark, string));
        if self.is_overfull() {
            let right = self.split();
            *self = Self::branch(vec![Child::new(mem::take(self)), Child::new(right)]);
        }
    }

    /// Inserts before the first item or after the last.
    #[inline]
    pub fn push(&mut self, at_front: bool, (mark, string): Item<M>) {
        if !self.has_room_at_edge(at_front, (mark, string)) {
            return self.insert(if at_front { 0 } else { self.len() }, (mark, string));
        }
        // No node can split, so one pass down does it.
        let mut node = self;
        loop {
            let branch = match node {
                Sequence::Branch(branch) => unshared(branch),
                Sequence::Leaf(pack) => {
                    return pack.insert(if at_front { 0 } else { pack.len() }, (mark, [string]));
                }
            };
            let index = if at_front { 0 } else { branch.children.len() - 1 };
            let child = &mut branch.children[index];
            branch.len += 1;
            child.len += 1;
            if at_front {
                child.first = mark;
            }
            node = &mut child.node;
        }
    }

    #[inline]
    fn has_room_at_edge(&self, at_front: bool, item: Item<M>) -> bool {
        let mut node = self;
        loop {
            let children = match node {
                Sequence::Leaf(pack) => return !is_full_for(pack, item),
                Sequence::Branch(branch) => &branch.children,
            };
            let edge = if at_front { children.first() } else { children.last() };
            let Some(child) = edge else { return false };
            node = &child.node;
        }
    }

    /// Inserts, and spreads a single pack as soon as it outgrows a leaf.
    pub fn insert_spreading(&mut self, rank: usize, item: Item<M>) {
        if self.as_pack().is_some_and(|pack| is_full_for(pack, item)) {
            self.spread();
        }
        self.insert(rank, item);
    }

    fn insert_below(&mut self, rank: usize, (mark, string): Item<M>) {
        let branch = match self {
            Sequence::Leaf(pack) => return pack.insert(rank, (mark, [string])),
            Sequence::Branch(branch) => unshared(branch),
        };
        let (index, inner) = branch.locate(rank);
        let at_edge = rank == 0 || rank == branch.len;
        branch.len += 1;
        let child = &mut branch.children[index];
        if at_edge && child.node.as_pack().is_some_and(|pack| is_full_for(pack, (mark, string))) {
            // Pushes come in runs: leave the full leaf full, and make room for the run at once.
            let mut pack = Pack::with_room(LEAF_BYTES.min(child.node.weight().0));
            pack.push((mark, [string]));
            let leaf = Child::new(Sequence::Leaf(pack));
            return branch.children.insert(index + usize::from(rank > 0), leaf);
        }
        child.node.insert_below(inner, (mark, string));
        child.len += 1;
        if inner == 0 {
            child.first = mark;
        }
        if child.node.is_overfull() {
            let right = Child::new(child.node.split());
            child.len -= right.len;
            branch.children.insert(index + 1, right);
        }
    }

    /// Removes the items whose ranks are in `ranks`, which may run past the end.
    pub fn remove(&mut self, ranks: Range<usize>) {
        let ranks = ranks.start..ranks.end.min(self.len());
        if ranks.is_empty() {
            return;
        }
        self.remove_below(ranks);
        while let Sequence::Branch(branch) = self
            && let [Child { node: only @ Sequence::Branch(_), .. }] = &branch.children[..]
        {
            *self = only.clone();
        }
    }

    fn remove_below(&mut self, ranks: Range<usize>) {
        let branch = match self {
            Sequence::Leaf(pack) => return pack.remove(ranks),
            Sequence::Branch(branch) => unshared(branch),
        };
        let (first, mut start) = branch.locate(ranks.start);
        let (mut index, mut left) = (first, ranks.len());
        branch.len -= left;
        while left > 0 {
            let child = &mut branch.children[index];
            let taken = left.min(child.len - start);
            if taken == child.len {
                branch.children.remove(index);
            } else {
                child.node.remove_below(start..start + taken);
                child.len -= taken;
                child.first = child.node.first_mark();
                index += 1;
            }
            (start, left) = (0, left - taken);
        }
        for left in (first.saturating_sub(1)..index.max(first)).rev() {
            branch.merge_if_small(left);
        }
    }

    fn first_mark(&self) -> M {
        match self {
            Sequence::Leaf(pack) => pack.mark(0),
            Sequence::Branch(branch) => branch.children[0].first,
        }
    }

    /// This node's size, and the size at which it is full.
    #[inline]
    fn weight(&self) -> (usize, usize) {
        match self {
            Sequence::Leaf(pack) => {
                (pack.used_bytes().max(pack.len() * (LEAF_BYTES / LEAF_RECORDS)), LEAF_BYTES)
            }
            Sequence::Branch(branch) => (branch.children.len(), BRANCH_CHILDREN - 1),
        }
    }

    #[inline]
    fn is_overfull(&self) -> bool {
        let (weight, limit) = self.weight();
        weight > limit
    }

    /// Returns the later half.
    fn split(&mut self) -> Self {
        match self {
            Sequence::Leaf(pack) => {
                let half = pack.len() / 2;
                Sequence::Leaf(pack.split(|index| index >= half))
            }
            Sequence::Branch(branch) => {
                let branch = Arc::make_mut(branch);
                let right = Self::branch(branch.children.split_off(branch.children.len() / 2));
                branch.len -= right.len();
                right
            }
        }
    }

    /// The leaves and the branches, were all of them like those on the way to the middle item.
    pub fn node_counts(&self) -> (usize, usize) {
        let Sequence::Branch(branch) = self else { return (self.len().min(1), 0) };
        let middle = branch.children.get(branch.children.len() / 2);
        let (leaves, branches) = middle.map_or((0, 0), |child| child.node.node_counts());
        (leaves * branch.children.len(), branches * branch.children.len() + 1)
    }

    pub fn memory_bytes(&self) -> usize {
        if let Sequence::Leaf(pack) = self {
            return pack.memory_bytes();
        }
        let ranks = (0..self.len()).step_by(self.len().div_ceil(SAMPLED_LEAVES).max(1));
        let (bytes, items) = ranks.map(|rank| self.leaf(rank).0).fold((0, 0), |sums, pack| {
            (sums.0 + pack.memory_bytes() + 2 * size_of::<Child<M>>(), sums.1 + pack.len())
        });
        size_of::<Branch<M>>() + self.len() * bytes / items.max(1)
    }
}

/// For a sequence whose marks rise, with no two the same.
impl<M: Copy + Ord> Sequence<M> {
    #[inline]
    pub fn find(&self, mark: M) -> Option<&[u8]> {
        let mut node = self;
        loop {
            node = match node {
                Sequence::Leaf(pack) => return Some(pack.get(place_of(pack, mark)?).1[0]),
                Sequence::Branch(branch) => &branch.children[branch.child_for(mark)?].node,
            };
        }
    }

    /// Replaces the string that has this mark, if there is one and the new one is no longer, so that no node can split.
    #[inline]
    pub fn overwrite(&mut self, (mark, string): Item<M>) -> bool {
        let mut node = self;
        loop {
            let branch = match node {
                Sequence::Branch(branch) => unshared(branch),
                Sequence::Leaf(pack) => {
                    let fits = |at: &usize| pack.get(*at).1[0].len() >= string.len();
                    let place = place_of(pack, mark).filter(fits);
                    return place.inspect(|at| pack.replace(*at, (mark, [string]))).is_some();
                }
            };
            let Some(index) = branch.child_for(mark) else { return false };
            node = &mut branch.children[index].node;
        }
    }
}

impl<M: Copy + Ord> Branch<M> {
    #[inline]
    fn child_for(&self, mark: M) -> Option<usize> {
        // A scan's loads overlap, where each of a bisection's would wait for the one before.
        self.children.iter().filter(|child| child.first <= mark).count().checked_sub(1)
    }
}

#[inline]
fn place_of<M: Copy + Ord>(pack: &Pack<M, 1>, mark: M) -> Option<usize> {
    pack.prefetch_start(LEAF_BYTES);
    Some(bisect(pack.len(), |at| pack.mark(at) < mark))
        .filter(|at| *at < pack.len() && pack.mark(*at) == mark)
}

impl<M: Copy> Compact for Sequence<M> {
    fn compact(&mut self, pages: &mut Pages) {
        match self {
            Sequence::Leaf(pack) => pack.compact(pages),
            Sequence::Branch(branch) => branch.compact(pages),
        }
    }
}

impl<M: Copy> Compact for Branch<M> {
    fn compact(&mut self, pages: &mut Pages) {
        pages.compact_buffer(&mut self.children);
        self.children.iter_mut().for_each(|child| child.node.compact(pages));
    }
}

/// `Arc::make_mut`, with no call unless a snapshot shares the branch.
#[inline]
fn unshared<M: Copy>(branch: &mut Arc<Branch<M>>) -> &mut Branch<M> {
    if !branch.is_unique() {
        return Arc::make_mut(branch);
    }
    Arc::get_mut(branch).expect("no one else can gain a reference")
}

#[inline]
fn is_full_for<M: Copy>(pack: &Pack<M, 1>, (mark, string): Item<M>) -> bool {
    pack.len() >= LEAF_RECORDS
        || pack.used_bytes() + Pack::record_bytes(&(mark, [string])) > LEAF_BYTES
}

impl<M: Copy> Child<M> {
    fn new(node: Sequence<M>) -> Self {
        Child { len: node.len(), first: node.first_mark(), node }
    }
}

impl<M: Copy> Branch<M> {
    /// The child that holds `rank`, and the rank within it. The end belongs to the last child.
    #[inline]
    fn locate(&self, rank: usize) -> (usize, usize) {
        if rank < self.len / 2 {
            let (mut index, mut rank) = (0, rank);
            while rank >= self.children[index].len {
                rank -= self.children[index].len;
                index += 1;
            }
            return (index, rank);
        }
        let (mut index, mut start) = (self.children.len(), self.len);
        loop {
            index -= 1;
            start -= self.children[index].len;
            if start <= rank {
                return (index, rank - start);
            }
        }
    }

    /// Joins the child at `index` with the next, if that leaves room to spare.
    fn merge_if_small(&mut self, index: usize) {
        let Some([left, right]) = self.children.get_mut(index..index + 2) else { return };
        // Lengths are at hand, and usually spare a visit to the neighbour's memory.
        if left.node.as_pack().is_some() && left.len + right.len > LEAF_RECORDS {
            return;
        }
        let (weight, limit) = left.node.weight();
        if (weight + right.node.weight().0) * 3 > limit * 2 {
            return;
        }
        match (&mut left.node, &right.node) {
            (Sequence::Leaf(pack), Sequence::Leaf(next)) => pack.extend(next.iter()),
            (Sequence::Branch(branch), Sequence::Branch(next)) => {
                let branch = Arc::make_mut(branch);
                branch.children.extend_from_slice(&next.children);
                branch.len += next.len;
            }
            _ => unreachable!("all leaves are at one depth"),
        }
        left.len += right.len;
        self.children.remove(index + 1);
    }
}

/// Walks a leaf at a time from either end, finding each from the root.
#[derive(Clone)]
pub struct Iter<'a, M: Copy> {
    root: &'a Sequence<M>,
    unopened: Range<usize>,
    front: pack::Iter<'a, M, 1>,
    back: pack::Iter<'a, M, 1>,
}

impl<M: Copy> Iter<'_, M> {
    #[inline(never)]
    fn open_front(&mut self) {
        let (pack, index) = self.root.leaf(self.unopened.start);
        self.front = pack.range(index..pack.len().min(index + self.unopened.len()));
        self.unopened.start += self.front.len();
    }
}

impl<'a, M: Copy> Iterator for Iter<'a, M> {
    type Item = Item<'a, M>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.front.len() == 0 && !self.unopened.is_empty() {
            self.open_front();
        }
        self.front.next().or_else(|| self.back.next()).map(|(mark, [string])| (mark, string))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.front.len() + self.unopened.len() + self.back.len();
        (len, Some(len))
    }
}

impl<M: Copy> DoubleEndedIterator for Iter<'_, M> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        if self.back.len() == 0 && !self.unopened.is_empty() {
            let (pack, index) = self.root.leaf(self.unopened.end - 1);
            self.back = pack.range((index + 1).saturating_sub(self.unopened.len())..index + 1);
            self.unopened.end -= self.back.len();
        }
        let record = self.back.next_back().or_else(|| self.front.next_back());
        record.map(|(mark, [string])| (mark, string))
    }
}

impl<M: Copy> ExactSizeIterator for Iter<'_, M> {}
