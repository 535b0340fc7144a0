//! Evens out slots over the shards, and primaries over zones and nodes.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::roll::is_cordoned;
use super::{Planner, Reason, Step, Topology};
use crate::member::MemberId;
use crate::slots::{SLOT_COUNT, Slots};

/// A move that fails starts again from nothing, and an edit to the spec waits for it, so each is kept short.
const SLOTS_PER_MOVE: usize = 2048;

/// How many slots each primary lacks for an even split. It is negative for one that has too many.
pub(super) fn shortfalls(topology: &Topology, primaries: &[MemberId]) -> BTreeMap<MemberId, isize> {
    let mut counts: Vec<_> =
        primaries.iter().map(|id| (*id, topology.slots(*id).map_or(0, Slots::len))).collect();
    // The remainder stays with those that have most, so that the fewest slots move.
    counts.sort_by_key(|(id, count)| (Reverse(*count), *id));
    let share = |rank: usize| {
        SLOT_COUNT / primaries.len() + usize::from(rank < SLOT_COUNT % primaries.len())
    };
    counts
        .iter()
        .enumerate()
        .map(|(rank, (id, count))| (*id, share(rank) as isize - *count as isize))
        .collect()
}

impl Planner<'_> {
    pub(super) fn balance_slots(&mut self) {
        let topology = self.topology;
        if topology.served_slots().len() < SLOT_COUNT {
            return;
        }
        let Some(primaries) =
            (0..self.goal.shards).map(|shard| topology.primary(shard)).collect::<Option<Vec<_>>>()
        else {
            return;
        };
        let mut lacking = shortfalls(topology, &primaries);
        for id in topology.members() {
            if let Some(slots) = topology.slots(id) {
                lacking.entry(id).or_insert(-(slots.len() as isize));
            }
        }
        let left: isize = lacking.values().filter(|count| **count > 0).sum();
        if left == 0 || !self.data_fits(&primaries) {
            return;
        }
        self.find(Reason::Scaling, format!("slots left to move: {left}"));
        if let Some(what) = &self.goal.slots_wait_for {
            return self.find(Reason::Scaling, format!("they wait for {what}"));
        }

        let can_take =
            |id: &MemberId| topology.is_whole(id.shard) && !self.claimed.contains(&id.shard);
        let taker = lacking
            .iter()
            .filter(|(id, count)| **count > 0 && can_take(id))
            .max_by_key(|(id, count)| (**count, Reverse(**id)));
        let giver =
            lacking.iter().filter(|(_, count)| **count < 0).min_by_key(|(_, count)| **count);
        let (Some((to, wanted)), Some((from, spare))) = (taker, giver) else { return };
        if let Some(failure) = &topology.live[from].migrations.failure {
            let message = format!(
                "the last move of slots from {} failed and is retried: {failure}",
                self.name(*from)
            );
            self.find(Reason::MoveFailed, message);
        }
        // A roll comes first: it may bring the memory that the move needs.
        if topology.agreed && !self.is_outdated(*to) && self.may_move_slots([*from, *to]) {
            let count = SLOTS_PER_MOVE.min(wanted.unsigned_abs()).min(spare.unsigned_abs());
            let slots = topology.slots(*from).map(|slots| slots.highest(count)).unwrap_or_default();
            self.change_owner(Step::Migrate { member: *from, to: *to, slots });
        }
    }

    /// Whether the shards that stay can hold what the departing ones have.
    fn data_fits(&mut self, staying: &[MemberId]) -> bool {
        let topology = self.topology;
        let owners = || topology.live.iter().filter(|(id, _)| topology.slots(**id).is_some());
        if owners().all(|(id, _)| id.shard < self.goal.shards) {
            return true;
        }
        let needed =
            owners().map(|(_, server)| server.data_bytes).sum::<u64>() / staying.len() as u64;
        let capacity = staying.iter().filter_map(|id| topology.live.get(id)?.capacity_bytes).min();
        let Some(capacity) = capacity.filter(|capacity| needed > *capacity) else { return true };
        let message = format!(
            "spec.shards: with {} shards each would hold about {} MiB, and maxmemory is {} MiB; \
             raise the memory, delete keys, or set spec.shards back",
            staying.len(),
            needed.div_ceil(1 << 20),
            capacity >> 20
        );
        self.find(Reason::DataWouldNotFit, message);
        false
    }

    /// Losing one node or zone should take few primaries, and above all not the majority that elections need.
    pub(super) fn spread_primaries(&mut self) {
        let topology = self.topology;
        let at_rest = self.findings.is_empty()
            && topology.shards.keys().all(|shard| topology.is_whole(*shard));
        if !at_rest {
            return;
        }
        let place = |id: MemberId| topology.member(id).place.as_ref();
        let primaries: Vec<_> =
            topology.shards.keys().filter_map(|shard| topology.serving_primary(*shard)).collect();
        let (mut in_zone, mut on_node) =
            (BTreeMap::<&str, isize>::new(), BTreeMap::<&str, isize>::new());
        for place in primaries.iter().filter_map(|id| place(*id)) {
            *in_zone.entry(&place.zone).or_default() += 1;
            *on_node.entry(&place.node).or_default() += 1;
        }
        // How much more even a move makes the counts. Each move gains, so they come to an end.
        let gain = |counts: &BTreeMap<&str, isize>, from: &str, to: &str| {
            if from == to { 0 } else { counts[from] - counts.get(to).unwrap_or(&0) - 1 }
        };
        let moves = primaries.iter().flat_map(|primary| {
            topology.synced_replicas(primary.shard).map(|heir| (*primary, heir))
        });
        let best = moves
            .filter(|(_, heir)| !is_cordoned(topology.member(*heir)))
            .filter_map(|(primary, heir)| {
                let (from, to) = (place(primary)?, place(heir)?);
                Some((
                    (gain(&in_zone, &from.zone, &to.zone), gain(&on_node, &from.node, &to.node)),
                    heir,
                ))
            })
            .max();
        if let Some((_, heir)) = best.filter(|(gain, _)| *gain > (0, 0)) {
            self.switch_over(heir);
        }
    }
}
