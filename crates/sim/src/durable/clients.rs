//! Clients that use each slot as a register, and the check that what they saw is linearizable.

use std::collections::{BTreeMap, BTreeSet};

use porcupine_rs::{Model, Operation};
use redoubt_cluster::{Millis, Slot};
use redoubt_replication::Offset;

use crate::{Machine, World};

const HOLD_MS: Millis = 5000;

#[derive(Clone, Debug)]
struct Request {
    slot: Slot,
    /// What it wrote, unless it only read. Either way it returns the value before.
    written: Option<u64>,
    before: Option<u64>,
    called: i64,
    /// `None` if the client never heard, and so does not know `before` either.
    returned: Option<i64>,
}

/// Its request, the offset that it waits for, and since when.
type HeldReply = (usize, Offset, Millis);

#[derive(Default)]
pub struct Clients {
    requests: Vec<Request>,
    /// By machine and process.
    held: BTreeMap<(usize, u32), Vec<HeldReply>>,
    events: i64,
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Option<u64>;
    type Op = Request;
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(value: &Self::State, request: &Request) -> (bool, Self::State) {
        (request.returned.is_none() || request.before == *value, request.written.or(*value))
    }
}

impl Clients {
    fn event(&mut self) -> i64 {
        self.events += 1;
        self.events
    }

    pub fn answered(&self) -> usize {
        self.requests.iter().filter(|request| request.returned.is_some()).count()
    }

    /// A slot whose history is not linearizable, with that history.
    pub fn violation(&self) -> Option<String> {
        let answered = || self.requests.iter().filter(|request| request.returned.is_some());
        // An unanswered request that no one saw may as well not have run.
        let seen: BTreeSet<_> = answered().filter_map(|request| request.before).collect();
        let mut slots = BTreeMap::<Slot, Vec<Operation<Register>>>::new();
        for request in &self.requests {
            if request.returned.is_some()
                || request.written.is_some_and(|value| seen.contains(&value))
            {
                let (call_time, return_time) =
                    (request.called, request.returned.unwrap_or(i64::MAX));
                let operation = Operation {
                    client_id: None,
                    call_time,
                    return_time,
                    op: request.clone(),
                    metadata: None,
                };
                slots.entry(request.slot).or_default().push(operation);
            }
        }
        let (slot, history) =
            slots.iter().find(|(_, history)| !porcupine_rs::check_operations(history))?;
        Some(format!(
            "slot {slot}: {:?}",
            Vec::from_iter(history.iter().map(|operation| &operation.op))
        ))
    }
}

impl World {
    /// Sends a request to every node that would take it, in any order. With `spares_stale` a replaced primary gets only
    /// reads, since a write that it cannot commit would hold them all back.
    pub(crate) fn request(&mut self, slot: Slot, writes: bool, spares_stale: bool) {
        let claim = |machine: &Machine| {
            let me = machine.process.as_ref()?.myself();
            me.slots.contains(slot).then_some(me.epoch)
        };
        let latest = self.machines.iter().filter_map(claim).max();
        let mut order = Vec::from_iter(0..self.machines.len());
        self.rng.shuffle(&mut order);
        for i in order {
            if self.machines[i]
                .running()
                .is_some_and(|cluster| cluster.myself().slots.contains(slot))
            {
                self.call(i, |_| ());
            }
            let (machine, clients) = (&mut self.machines[i], &mut self.clients);
            if !machine.serves(slot) {
                continue;
            }
            let (index, called) = (clients.requests.len(), clients.event());
            let before =
                machine.data.range((slot, 0)..(slot + 1, 0)).next_back().map(|(_, value)| *value);
            let is_spared = spares_stale && claim(machine) < latest;
            let written = (writes && !is_spared).then_some(index as u64);
            tracing::info!("machine {i} has {before:?} in slot {slot}, and writes {written:?}");
            written.into_iter().for_each(|value| machine.write(slot, value));
            clients.requests.push(Request { slot, written, before, called, returned: None });
            clients.held.entry((i, machine.run)).or_default().push((
                index,
                machine.history.offset(),
                self.now,
            ));
            self.call(i, |_| ());
        }
    }

    pub(super) fn release_replies(&mut self, i: usize) {
        let (machine, clients) = (&self.machines[i], &mut self.clients);
        let (Some(member), Some(mut held)) =
            (&machine.member, clients.held.remove(&(i, machine.run)))
        else {
            return;
        };
        let quorum = &member.quorum;
        let passed = if member.is_wanted || quorum.roster().is_some() {
            quorum.committed()
        } else {
            Some(Offset(u64::MAX))
        };
        held.retain(|(_, _, since)| {
            quorum.is_nominated() && member.source.is_none() && self.now - since <= HOLD_MS
        });
        for (index, ..) in held.extract_if(.., |(_, offset, _)| Some(*offset) <= passed) {
            clients.requests[index].returned = Some(clients.event());
            let Request { slot, written, .. } = clients.requests[index];
            self.acknowledged.extend(written.map(|value| (slot, value)));
        }
        if !held.is_empty() {
            clients.held.insert((i, machine.run), held);
        }
    }
}
