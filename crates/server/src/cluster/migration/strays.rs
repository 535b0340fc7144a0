//! Deleting the keys of slots that another shard has, here and on the replicas.

use redoubt_cluster::SlotSet;
use redoubt_engine::Context;

use crate::node::Node;

const KEYS_PER_SLICE: usize = 512;

/// Deletes at most `limit` keys of `slots`. Returns whether there were any.
pub(super) fn delete_keys(cx: &mut Context, slots: &SlotSet, limit: usize) -> bool {
    if !cx.effects.wanted {
        return cx.drop_slots(&super::ranges(slots)) > 0;
    }
    let mut deleted = 0;
    for slot in slots.iter() {
        while cx.db.raw().slot_len(slot) > 0 {
            if deleted >= limit {
                return true;
            }
            let entries = cx.db.raw().slot_entries(slot).take(KEYS_PER_SLICE);
            let keys: Vec<_> = entries.map(|entry| entry.key().to_vec()).collect();
            for key in &keys {
                let key = cx.db.key(key);
                if let Some(entry) = cx.db.keyspace[0].remove(key) {
                    cx.db.keyspace.discard(entry);
                }
            }
            let words: Vec<_> =
                [&b"UNLINK"[..]].into_iter().chain(keys.iter().map(Vec::as_slice)).collect();
            cx.propagate_alone(0, Some(slot), &words);
            cx.stats.changes += keys.len() as u64;
            deleted += keys.len();
        }
    }
    deleted > 0
}

impl Node {
    /// Returns whether more is ready to do. The slots count as dropped only in the turn after their
    /// last key went, when the AOF has that too.
    pub(super) fn drop_some_strays(&mut self, cx: &mut Context) -> bool {
        let Some(member) = &mut self.cluster else { return false };
        member.protocol.note_empty_slots(|slot| cx.db.raw().slot_len(slot) == 0);
        let slots = member.protocol.slots_to_drop();
        if slots.is_empty()
            || cx.paused().is_some()
            || !cx.status.gate.admits()
            || self.persistence.is_loading()
        {
            return false;
        }
        if !delete_keys(cx, slots, KEYS_PER_SLICE) {
            member.protocol.slots_dropped(&slots.clone());
        }
        true
    }

    /// Deletes at once the strays in slots that a command has made this node serve.
    pub(in crate::cluster) fn drop_served_strays(&mut self, cx: &mut Context) {
        let Some(member) = &mut self.cluster else { return };
        let protocol = &mut member.protocol;
        if protocol.slots_to_drop().is_empty() {
            return;
        }
        let served = protocol.myself().slots.with(&protocol.importing().keys().copied().collect());
        let slots = protocol.slots_to_drop().within(&served);
        if !slots.is_empty() {
            delete_keys(cx, &slots, usize::MAX);
            protocol.slots_dropped(&slots);
        }
    }
}
