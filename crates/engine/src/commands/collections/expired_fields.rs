//! Fields whose time has passed. As with keys, anyone hides them, and only a primary removes them.

use std::borrow::Cow;

use redoubt_store::Key;
use redoubt_store::collections::{Hash, Kind};

use crate::{Context, Db, Event, Result};

/// How many fields one step of active expiry removes.
const FIELDS_PER_STEP: usize = 64;

/// The time before which fields count as expired.
#[derive(Clone, Copy)]
pub(crate) struct Clock(u64);

impl Clock {
    #[inline]
    pub fn of(db: &Db) -> Clock {
        Clock(if db.ignores_expiry { 0 } else { db.now as u64 })
    }

    #[inline]
    pub fn has_expired(self, hash: &Hash, field: &[u8]) -> bool {
        hash.expiry(field).is_some_and(|at_ms| at_ms < self.0)
    }

    #[inline]
    pub fn get<'a>(self, hash: &'a Hash, field: &[u8]) -> Option<&'a [u8]> {
        hash.get(field).filter(|_| !self.has_expired(hash, field))
    }

    pub fn expired(self, hash: &Hash) -> impl ExactSizeIterator<Item = &[u8]> {
        hash.expiring_before(self.0)
    }

    pub fn without_expired(self, hash: Option<&Hash>) -> Cow<'_, Hash> {
        let Some(hash) = hash else { return Cow::default() };
        let mut live = Cow::Borrowed(hash);
        self.expired(hash).for_each(|field| _ = live.to_mut().remove(field));
        live
    }
}

/// Removes those of `fields` that have expired, so that a write finds the same on every replica.
#[inline]
pub(super) fn expire_named<'a>(
    cx: &mut Context,
    key: Key,
    fields: impl IntoIterator<Item = &'a [u8]>,
) -> Result<()> {
    let clock = Clock::of(&cx.db);
    if let Some(hash) = cx.db.peek_as::<Hash>(key)?
        && hash.first_expiry().is_some_and(|(_, at_ms)| at_ms < clock.0)
    {
        let expired: Vec<_> =
            fields.into_iter().filter(|field| clock.has_expired(hash, field)).collect();
        cx.remove_expired_fields(key, &expired);
    }
    Ok(())
}

impl Context {
    /// Removes some expired fields in the selected database. Returns whether there may be more.
    pub(crate) fn expire_some_fields(&mut self) -> bool {
        let Some(name) = self.db.raw().key_with_due_fields(self.db.now).map(<[u8]>::to_vec) else {
            return false;
        };
        let key = self.db.key(&name);
        let hash = self.db.raw().get(key).and_then(|entry| entry.value().as_kind::<Hash>());
        let expired = hash.into_iter().flat_map(|hash| hash.expiring_before(self.db.now as u64));
        let expired: Vec<_> = expired.take(FIELDS_PER_STEP).map(<[u8]>::to_vec).collect();
        self.remove_expired_fields(key, &Vec::from_iter(expired.iter().map(Vec::as_slice)));
        self.db.keyspace[self.db.selected].schedule_fields(key);
        self.effects.end_unit();
        true
    }

    fn remove_expired_fields(&mut self, key: Key, fields: &[&[u8]]) {
        if fields.is_empty() {
            return;
        }
        let entry = self.db.keyspace[self.db.selected].get_mut(key);
        let Some(hash) = entry.and_then(|entry| entry.collection_mut()).and_then(Hash::of_mut)
        else {
            return;
        };
        self.stats.expired_fields +=
            fields.iter().filter(|field| hash.remove(field)).count() as u64;
        let is_drained = hash.is_empty();
        let slot = self.db.slotted.then_some(key.slot());
        self.effects.push(self.db.selected, slot, [&[b"HDEL", key.bytes()], fields].concat());
        self.touch(key.bytes());
        self.invalidate(key.bytes(), None);
        self.notify(Event::HASH, "hexpired", key.bytes());
        if is_drained {
            self.db.discard(key);
            self.notify(Event::GENERIC, "del", key.bytes());
        }
    }
}
