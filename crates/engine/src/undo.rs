//! Applying another server's transaction whole or not at all.
//!
//! An option that this server lacks shows only when its command runs, after the commands before it.
//! So the values that those change are kept until the last has run. A collection is kept by sharing it.

use redoubt_resp::{OwnedRequest, Request};
use redoubt_store::{UnixMillis, Value, ValueRef};

use crate::acl::Place;
use crate::command::keys::Access;
use crate::command::{RUNS_SCRIPTS, Registered, WRITE};
use crate::{ClientFlags, Context, Host};

/// Copying a longer string for every transaction that touches it would leave the replica behind.
const MAX_KEPT_STRING_BYTES: usize = 64 << 10;

struct Former<'a> {
    database: usize,
    key: &'a [u8],
    value: Option<(Value, Option<UnixMillis>)>,
}

impl Context {
    /// It replies once: with OK, or with the error of the command that failed.
    pub(crate) fn apply_whole_or_nothing(
        &mut self,
        host: &mut dyn Host,
        queued: &[(&'static Registered, OwnedRequest)],
    ) {
        let (database, mut formers, mut can_undo) = (self.db.selected, Vec::new(), true);
        let (reply_start, mut has_failed) = (self.reply.bytes.len(), false);
        self.nesting += 1;
        for (index, (command, request)) in queued.iter().enumerate() {
            let request = request.as_request();
            // A script may fail after it has written, to keys that it does not name.
            can_undo &= !command.has(RUNS_SCRIPTS);
            // Any other command that fails has changed nothing, so the last one is never undone.
            let is_kept = index + 1 == queued.len() || self.keep(command, request, &mut formers);
            let prepared = self.prepare(request);
            match self.check_permissions(command, request, Place::Transaction) {
                Ok(()) => self.call(host, command, request, &prepared),
                Err(denial) => self.reject(Some(command), request, denial),
            }
            has_failed = self.status.bad_effect.is_some()
                || self.client.flags.contains(ClientFlags::HAS_FAILED);
            if has_failed {
                break;
            }
            self.reply.bytes.truncate(reply_start);
            can_undo &= is_kept;
        }
        self.nesting -= 1;
        if !has_failed {
            return self.reply.ok();
        }
        if let Some(bad_effect) = &mut self.status.bad_effect {
            bad_effect.is_half_done |= !can_undo;
            can_undo = !bad_effect.is_half_done;
        }
        if can_undo {
            formers.into_iter().rev().for_each(|former| self.put_back(former));
            self.effects.discard_unit();
            self.db.selected = database;
        }
    }

    /// Returns whether all that the command may change has been kept.
    fn keep<'a>(
        &self,
        command: &Registered,
        request: Request<'a>,
        formers: &mut Vec<Former<'a>>,
    ) -> bool {
        if !command.has(WRITE) {
            return true;
        }
        let is_to_other_database = match command.declared.name {
            "copy" => request.iter().skip(3).any(|word| word.eq_ignore_ascii_case(b"db")),
            name => name == "move",
        };
        let (mut has_keys, mut is_kept) = (false, !is_to_other_database);
        command.for_each_key(request, |key, access| {
            has_keys = true;
            if access.contains(Access::RO) {
                return;
            }
            let entry = self.db.raw().get(self.db.key(key));
            match entry.map(|entry| entry.value()) {
                Some(ValueRef::String(text)) if text.len() > MAX_KEPT_STRING_BYTES => {
                    is_kept = false
                }
                _ => formers.push(Former {
                    database: self.db.selected,
                    key,
                    value: entry.map(|entry| (entry.value().to_owned(), entry.expires_at())),
                }),
            }
        });
        has_keys && is_kept
    }

    fn put_back(&mut self, Former { database, key, value }: Former) {
        let key = self.db.key(key);
        let database = &mut self.db.keyspace[database];
        match value {
            Some((value, expires_at)) => _ = database.insert(key, value, expires_at),
            None => _ = database.remove(key),
        }
    }
}
