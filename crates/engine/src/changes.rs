//! What follows from a write: broken watches, woken clients, notifications and effects.

use std::ops::RangeInclusive;

use redoubt_store::{Key, Keyspace, ValueRef};

use crate::db::{Happening, Note};
use crate::state::dispatch::Outcome;
use crate::{ChannelKind, ClientFlags, Context, Event};

impl Context {
    /// Reports that the running command changed `key`, with the notification's class and name.
    /// It removes a collection that is now empty. The request becomes the command's effect, unless
    /// the command calls [`Context::propagate`].
    #[inline]
    pub fn changed(&mut self, key: Key, class: Event, name: &str) {
        self.grew(key, class, name);
        if class.intersects(Event::DRAINING) && self.remove_if_drained(key) {
            self.notify(Event::GENERIC, "del", key.bytes());
        }
    }

    /// Like [`Context::changed`], for a change that cannot have left a collection empty.
    #[inline]
    pub(crate) fn grew(&mut self, key: Key, class: Event, name: &str) {
        self.settle_notes();
        self.changed_without_key();
        self.touch(key.bytes());
        if !self.trackers.is_empty() {
            self.invalidate(key.bytes(), Some(self.client.id));
        }
        if self.guarded {
            self.note_local_expiry(key);
        }
        self.notify(class, name, key.bytes());
    }

    /// Reports a change that no watcher or subscriber is told of.
    #[inline]
    pub fn changed_without_key(&mut self) {
        self.stats.changes += 1;
        if self.outcome == Outcome::Unchanged {
            self.outcome = Outcome::Changed;
        }
    }

    /// Gives an effect in place of the request. A command may give several.
    pub fn propagate<T: AsRef<[u8]>>(
        &mut self,
        words: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    ) {
        self.settle_notes();
        self.outcome = Outcome::Propagated;
        self.effects.push(self.db.selected, self.slot, words);
    }

    /// Like [`Context::propagate`], for words that lie in several lists.
    pub(crate) fn propagate_parts(&mut self, parts: &[&[&[u8]]]) {
        let mut words = parts.iter().copied().flatten();
        let len = parts.iter().map(|part| part.len()).sum();
        self.propagate((0..len).map(|_| words.next().copied().unwrap_or_default()));
    }

    /// Gives an effect of something that the host did outside any command.
    pub fn propagate_alone(&mut self, database: usize, slot: Option<u16>, words: &[&[u8]]) {
        self.effects.push(database, slot, words);
        if self.nesting == 0 {
            self.effects.end_unit();
        }
    }

    fn remove_if_drained(&mut self, key: Key) -> bool {
        let value = self.db.raw().get(key).map(|entry| entry.value());
        matches!(value, Some(ValueRef::Collection(collection)) if collection.is_drained())
            && self.db.discard(key)
    }

    /// Breaks the watches on a key of the selected database, and wakes those who wait for it.
    #[inline]
    pub(crate) fn touch(&mut self, key: &[u8]) {
        if !self.watchers.is_empty() {
            self.break_watches(key);
        }
        self.waiting.signal(self.db.selected, key);
    }

    fn break_watches(&mut self, key: &[u8]) {
        for id in self.watchers.get(self.db.selected, key).cloned().unwrap_or_default() {
            if let Some(client) = self.client_mut(id) {
                client.flags.insert(ClientFlags::WATCH_BROKEN);
            }
        }
    }

    /// Publishes a keyspace notification, if its class is turned on.
    #[inline]
    pub fn notify(&mut self, class: Event, name: &str, key: &[u8]) {
        if self.config.notify_keyspace_events.intersects(class) {
            self.publish_event(name.as_bytes(), key);
        }
    }

    fn publish_event(&mut self, name: &[u8], key: &[u8]) {
        for (kind, prefix, suffix, message) in
            [(Event::BY_KEY, "keyspace", key, name), (Event::BY_EVENT, "keyevent", name, key)]
        {
            if self.config.notify_keyspace_events.contains(kind) {
                let channel =
                    [format!("__{prefix}@{}__:", self.db.selected).as_bytes(), suffix].concat();
                self.deliver(ChannelKind::Plain, &channel, message);
            }
        }
    }

    /// Runs `act` with another database selected.
    pub fn in_database<T>(&mut self, index: usize, act: impl FnOnce(&mut Context) -> T) -> T {
        let selected = std::mem::replace(&mut self.db.selected, index);
        let result = act(self);
        self.db.selected = selected;
        result
    }

    /// Acts on what look-ups met, so that it comes before the command's own events and effects.
    #[inline]
    pub(crate) fn settle_notes(&mut self) {
        if !self.db.notes.get_mut().is_empty() {
            self.db.notes.take().into_iter().for_each(|note| self.settle(note));
        }
    }

    /// For a command that meets any number of unrelated expired keys. Outside a transaction, their removals need not be one.
    pub fn settle_notes_apart(&mut self) {
        for note in self.db.notes.take() {
            self.settle(note);
            if self.nesting == 0 {
                self.effects.end_unit();
            }
        }
    }

    fn settle(&mut self, Note { happening, database, key }: Note) {
        self.in_database(database, |cx| {
            let key = cx.db.key(&key);
            match happening {
                Happening::Missed => cx.notify(Event::MISS, "keymiss", key.bytes()),
                Happening::Created => cx.notify(Event::NEW, "new", key.bytes()),
                Happening::RemovedExpired => cx.announce_expiry(key),
                Happening::SeenExpired => {
                    if cx.db.removes_expired
                        && !cx.db.is_arriving(key.bytes())
                        && cx.db.raw().get(key).is_some_and(|entry| cx.db.is_expired(entry))
                    {
                        cx.db.discard(key);
                        cx.announce_expiry(key);
                    }
                }
            }
        });
    }

    pub(crate) fn announce_expiry(&mut self, key: Key) {
        self.stats.expired_keys += 1;
        // Only those who saw it alive are concerned, and EXEC finds that out.
        self.announce_departure(key, Event::EXPIRED, "expired");
    }

    /// Reports a key that the server removed by itself.
    pub(crate) fn announce_removal(&mut self, key: Key, class: Event, name: &str) {
        self.break_watches(key.bytes());
        self.announce_departure(key, class, name);
    }

    fn announce_departure(&mut self, key: Key, class: Event, name: &str) {
        self.waiting.signal(self.db.selected, key.bytes());
        self.invalidate(key.bytes(), None);
        self.notify(class, name, key.bytes());
        self.effects.push(
            self.db.selected,
            self.db.slotted.then_some(key.slot()),
            [b"DEL", key.bytes()],
        );
    }

    pub(crate) fn remove_unfilled(&mut self) {
        for (database, key) in std::mem::take(&mut self.db.unfilled) {
            self.in_database(database, |cx| cx.remove_if_drained(cx.db.key(&key)));
        }
    }

    /// Touches the watched and awaited keys that exist in a database which is changed as a whole.
    pub(crate) fn touch_database(&mut self, index: usize, mut affects: impl FnMut(Key) -> bool) {
        let database = &self.db.keyspace[index];
        let keys = self
            .watchers
            .keys(index)
            .chain(self.waiting.awaited_keys(index))
            .map(|key| database.key(key));
        let present = keys.filter(|&key| affects(key)).filter_map(|key| database.get(key));
        let touched: Vec<_> = present
            .map(|entry| {
                (entry.key().to_vec(), entry.expires_at().is_none_or(|at| at >= self.db.now))
            })
            .collect();
        for (key, is_live) in touched {
            if is_live {
                self.in_database(index, |cx| cx.touch(&key))
            } else {
                self.waiting.signal(index, &key)
            }
        }
    }

    /// Empties a database. It gives no effect.
    pub fn flush_database(&mut self, index: usize) {
        self.touch_database(index, |_| true);
        self.stats.changes += self.db.keyspace[index].len() as u64;
        self.db.keyspace.flush(index);
    }

    /// Tells whoever watches or caches the keys of these slots that they are about to go.
    pub fn touch_slots(&mut self, slots: &[RangeInclusive<u16>]) {
        for index in 0..self.db.keyspace.databases().len() {
            self.touch_database(index, |key| slots.iter().any(|range| range.contains(&key.slot())));
        }
        if slots.iter().cloned().flatten().any(|slot| self.db.keyspace.slot_len(slot) > 0) {
            self.invalidate_everything();
        }
    }

    /// Drops the keys of these slots without walking them, and returns how many. It gives no effect.
    pub fn drop_slots(&mut self, slots: &[RangeInclusive<u16>]) -> usize {
        self.touch_slots(slots);
        let databases = 0..self.db.keyspace.databases().len();
        let dropped: usize = databases.map(|index| self.db.keyspace.drop_slots(index, slots)).sum();
        self.stats.changes += dropped as u64;
        dropped
    }

    /// Replaces all data with what was loaded. It gives no effect.
    pub fn replace_data(&mut self, loaded: Keyspace) {
        let indexes = 0..self.db.keyspace.databases().len();
        indexes.clone().for_each(|index| self.touch_database(index, |_| true));
        self.db.keyspace.replace_data(loaded);
        self.invalidate_everything();
        indexes.for_each(|index| self.touch_database(index, |_| true));
    }
}
