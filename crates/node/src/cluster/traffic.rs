//! Which slots and keys clients use most.
//!
//! The hottest keys are found by the Space-Saving algorithm, on a random sample of the requests: a
//! key that is not in the table takes the place and the count of the least counted one.

use redoubt_cluster::{SLOT_COUNT, Slot};
use redoubt_engine::command::keys::Access;
use redoubt_engine::{Context, Routing};
use redoubt_store::hash::keyed;
use redoubt_store::prefetch;

/// One request in this many is sampled for its keys.
const SAMPLING: u64 = 16;
const TRACKED_KEYS: usize = 128;
const LONGEST_KEY_BYTES: usize = 1024;
/// Counts are halved this often, so that the list shows what is hot now.
const HALF_LIFE_MS: i64 = 60_000;

#[derive(Clone, Copy, Default)]
pub struct SlotCounts {
    pub requests: u64,
    pub input_bytes: u64,
}

struct Tracked {
    hash: u64,
    key: Vec<u8>,
    samples: u64,
    /// The part of `samples` that came from the key whose place it took.
    inherited: u64,
}

pub struct SlotTraffic {
    /// Empty until the first request is counted.
    slots: Vec<SlotCounts>,
    keys: Vec<Tracked>,
    halved_at: i64,
    random: fastrand::Rng,
}

impl SlotTraffic {
    pub(super) fn new(seed: u64) -> SlotTraffic {
        let random = fastrand::Rng::with_seed(seed);
        SlotTraffic { slots: Vec::new(), keys: Vec::new(), halved_at: 0, random }
    }

    pub fn reset(&mut self) {
        *self = SlotTraffic::new(self.random.u64(..));
    }

    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        prefetch(self.slots.as_ptr().wrapping_add(slot.into()));
    }

    pub(super) fn record(&mut self, cx: &Context, Routing { slot, command, request, .. }: Routing) {
        if self.slots.is_empty() {
            self.slots.resize(SLOT_COUNT, SlotCounts::default());
        }
        let counts = &mut self.slots[usize::from(slot)];
        counts.requests += 1;
        counts.input_bytes += request.encoded_bytes() as u64;
        if self.random.u64(..SAMPLING) == 0 {
            self.age(cx.now());
            command.for_each_key(request, |key, access| {
                if !access.contains(Access::NOT_KEY) {
                    self.sample(&key[..key.len().min(LONGEST_KEY_BYTES)]);
                }
            });
        }
    }

    fn sample(&mut self, key: &[u8]) {
        let hash = keyed(key);
        if let Some(tracked) = self.keys.iter_mut().find(|it| it.hash == hash && it.key == key) {
            tracked.samples += 1;
        } else if self.keys.len() < TRACKED_KEYS {
            self.keys.push(Tracked { hash, key: key.to_vec(), samples: 1, inherited: 0 });
        } else if let Some(coldest) = self.keys.iter_mut().min_by_key(|tracked| tracked.samples) {
            key.clone_into(&mut coldest.key);
            coldest.hash = hash;
            coldest.inherited = coldest.samples;
            coldest.samples += 1;
        }
    }

    fn age(&mut self, now: i64) {
        let halvings = (now.abs_diff(self.halved_at) / HALF_LIFE_MS as u64).min(63);
        if halvings > 0 {
            self.halved_at = now;
            self.keys.retain_mut(|tracked| {
                tracked.samples >>= halvings;
                tracked.inherited >>= halvings;
                tracked.samples > 0
            });
        }
    }

    pub fn of_slot(&self, slot: Slot) -> SlotCounts {
        self.slots.get(usize::from(slot)).copied().unwrap_or_default()
    }

    /// Keys with an estimate of their recent requests, the hottest first.
    pub fn hottest_keys(&mut self, now: i64) -> Vec<(&[u8], u64)> {
        self.age(now);
        let estimate = |tracked: &Tracked| (tracked.samples - tracked.inherited) * SAMPLING;
        let mut keys: Vec<_> =
            self.keys.iter().map(|tracked| (&tracked.key[..], estimate(tracked))).collect();
        keys.sort_by_key(|&(key, requests)| (std::cmp::Reverse(requests), key));
        keys
    }
}
