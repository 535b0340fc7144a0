//! The way of a request: looked up, checked, then run, queued or postponed.

use std::fmt::Write;

use redoubt_resp::{ReplyLimit, Request, words};
use redoubt_store::slot_of;

use crate::acl::Place;
use crate::command::keys::Access;
use crate::command::{
    ADMIN, BUSY_OK, FAST, Flags, GROWS, LOADING_OK, MAY_REPLICATE, NO_AUTH, NO_MULTI, NOT_QUEUED,
    PROTECTED, READ, RUNS_SCRIPTS, Registered, STALE_OK, WHEN_SUBSCRIBED, WRITE,
};
use crate::context::Handler;
use crate::redaction::shown_words;
use crate::state::dispatch::Outcome;
use crate::{
    Admission, Args, ClientFlags, ClientKind, Context, Error, Gate, Host, Paused, Prepared, Result,
    Role, Routing,
};

/// Flags that need attention after each command.
const ONE_SHOT: ClientFlags = ClientFlags::REPLIES_OFF
    .union(ClientFlags::SKIP_REPLY)
    .union(ClientFlags::SKIP_NEXT_REPLY)
    .union(ClientFlags::ASKING)
    .union(ClientFlags::ASKING_NEXT)
    .union(ClientFlags::CACHING);

const REPLY_TOO_LARGE: Error =
    Error::fixed("OOM the reply would not fit in this container's memory. Ask for less at once.");

impl Context {
    /// Handles a request of the entered client, which must be ready.
    #[inline]
    pub fn execute(&mut self, host: &mut dyn Host, request: Request, prepared: &Prepared) {
        self.client.last_active = self.now();
        if !request.is_empty() {
            self.dispatch(host, request, prepared);
            if self.waiting.has_ready_keys() && !self.scripts.is_running() {
                self.serve_ready_keys(host);
            }
        }
    }

    #[inline]
    pub(crate) fn dispatch(&mut self, host: &mut dyn Host, request: Request, prepared: &Prepared) {
        let reply_start = self.reply.bytes.len();
        self.client.last_command = prepared.command;
        self.client.last_active = self.now();
        match self.admit(host, request, prepared) {
            Ok((_, Admission::Later)) => return self.postpone(request),
            Ok((command, _)) if self.client.transaction.is_some() && !command.has(NOT_QUEUED) => {
                self.enqueue(command, self.flags_of(command, request), request);
            }
            Ok((command, _)) => self.call(host, command, request, prepared),
            Err(error) => self.reject(prepared.command, request, error),
        }
        if !self.scripts.is_running() {
            self.effects.end_unit();
        }
        let client = &self.client;
        if client.kind != ClientKind::Normal
            || client.flags.intersects(ONE_SHOT)
            || !client.held_pushes.is_empty()
        {
            self.finish_unusual(reply_start);
        }
    }

    /// A reply would land in the middle of the replica's stream.
    #[cold]
    fn dismiss_talking_replica(&mut self, reply_start: usize) {
        let name = self.client.last_command.map_or("unknown", |command| &command.full_name);
        let client = self.describe_client(&self.client);
        tracing::warn!("Replica generated a reply to command '{name}', disconnecting it: {client}");
        if let [b'-', error @ ..] = &self.reply.bytes[reply_start..] {
            let error = Error::excerpt(error);
            // The rest can quote the request.
            let error = error.split(" '").next().unwrap_or_default();
            tracing::warn!(
                "== CRITICAL == This master is sending an error to its replica: {error}"
            );
        }
        self.client.flags |= ClientFlags::CLOSE_NOW;
    }

    fn finish_unusual(&mut self, reply_start: usize) {
        if self.client.kind == ClientKind::Replica && self.reply.bytes.len() > reply_start {
            self.dismiss_talking_replica(reply_start);
        }
        let client = &mut *self.client;
        let muted = client.flags.intersects(ClientFlags::REPLIES_OFF | ClientFlags::SKIP_REPLY);
        if muted || client.kind != ClientKind::Normal {
            self.reply.bytes.truncate(reply_start);
        }
        self.reply.bytes.append(&mut client.held_pushes);
        if client.wait.is_none() {
            let was = client.flags;
            client.flags -= ClientFlags::SKIP_NEXT_REPLY;
            client.flags.set(ClientFlags::SKIP_REPLY, was.contains(ClientFlags::SKIP_NEXT_REPLY));
            for (flag, fresh) in [
                (ClientFlags::ASKING, ClientFlags::ASKING_NEXT),
                (ClientFlags::CACHING, ClientFlags::CACHING_NEXT),
            ] {
                let lasts = was.contains(flag) && client.transaction.is_some();
                client.flags.set(flag, lasts || was.contains(fresh));
                client.flags -= fresh;
            }
        }
    }

    #[inline]
    fn admit(
        &mut self,
        host: &mut dyn Host,
        request: Request,
        prepared: &Prepared,
    ) -> Result<(&'static Registered, Admission)> {
        let Some(command) = prepared.command else { return Err(self.unknown_command(request)) };
        if !command.accepts(request.len()) {
            return Err(Error::arity(&command.full_name));
        }
        if self.db.slotted {
            self.slot = self.slot_of_request(command, request, prepared)?;
        }
        match self.client.kind {
            ClientKind::Primary | ClientKind::Replay => return Ok((command, Admission::Now)),
            ClientKind::Replica if command.has(READ | WRITE | MAY_REPLICATE) => {
                return Err(Error::new("Replica can't interact with the keyspace"));
            }
            ClientKind::Replica | ClientKind::Normal => {}
        }
        if self.client.flags.contains(ClientFlags::HAS_FAILED) {
            return Err(Error::new("An earlier command of this strict import failed"));
        }
        if !self.client.flags.contains(ClientFlags::AUTHENTICATED)
            && !command.has(NO_AUTH)
            && self.requires_authentication()
        {
            return Err(Error::fixed("NOAUTH Authentication required."));
        }
        if command.has(PROTECTED)
            && !self.config.enable_debug_command.allows(self.client.peer.is_local)
        {
            return Err(Error::new(
                "DEBUG command not allowed. Set enable-debug-command to yes or local in the configuration, and restart the server.",
            ));
        }
        let in_transaction = self.client.transaction.is_some();
        self.check_permissions(
            command,
            request,
            if in_transaction { Place::Transaction } else { Place::TopLevel },
        )?;
        let mut flags = self.flags_of(command, request);
        if let Some(transaction) = &self.client.transaction {
            flags = transaction.flags_for(command, flags);
            if command.has(NO_MULTI) {
                return Err(Error::new("Command not allowed inside a transaction"));
            }
        }
        if let Some(slot) = self.slot.filter(|_| !self.status.loading) {
            let routing = Routing { slot, writes: flags & WRITE != 0, command, request };
            if host.route(self, routing)? == Admission::Later {
                return Ok((command, Admission::Later));
            }
        }
        if self.client.is_subscribed() && !self.reply.is_resp3() && !command.has(WHEN_SUBSCRIBED) {
            return Err(Error::new(format_args!(
                "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
                command.full_name
            )));
        }
        Ok((command, if self.guarded { self.admit_guarded(flags)? } else { Admission::Now }))
    }

    #[inline]
    fn flags_of(&self, command: &Registered, request: Request) -> Flags {
        if command.has(RUNS_SCRIPTS) {
            self.script_command_flags(command, request)
        } else {
            command.flags
        }
    }

    fn admit_guarded(&mut self, flags: Flags) -> Result<Admission> {
        if let Some(running) = self.scripts.running.as_ref().filter(|_| !self.status.loading) {
            return if flags & BUSY_OK == 0 {
                Err(running.busy_error())
            } else {
                Ok(Admission::Now)
            };
        }
        if self.status.loading && flags & LOADING_OK == 0 {
            return Err(Error::LOADING);
        }
        if self.scripts.is_running() {
            // The AOF's own script is overdue. Only what changes nothing may run.
            let is_harmless =
                self.client.last_command.is_some_and(|command| command.full_name == "info");
            return if is_harmless || flags & BUSY_OK != 0 {
                Ok(Admission::Now)
            } else {
                Err(Error::LOADING)
            };
        }
        self.check_redirection(flags)?;
        if self.status.is_superseded && flags & (READ | WRITE | RUNS_SCRIPTS) != 0 {
            return Err(Error::LOADING);
        }
        match &self.status.gate {
            _ if flags & (READ | WRITE | RUNS_SCRIPTS) == 0 => {}
            Gate::Open => {}
            Gate::Watched => self.client.flags |= ClientFlags::SAW_DATA,
            Gate::Shut => return Ok(Admission::Later),
            Gate::Refusing(refusal) => return Err(refusal.clone()),
        }
        self.is_out_of_memory = !self.make_room();
        // What was evicted just now happened before this command.
        self.reply.bytes.append(&mut self.client.held_pushes);
        if self.is_out_of_memory && flags & GROWS != 0 {
            return Err(Error::OUT_OF_MEMORY);
        }
        self.check_role(flags)?;
        // That is how health checks and Sentinels learn that the disk has failed.
        if let Some(refusal) = &self.status.write_refusal
            && refusal.code() == "MISCONF"
            && self.client.last_command.is_some_and(|command| command.declared.name == "ping")
        {
            return Err(refusal.clone());
        }
        let waits = match self.paused() {
            Some(Paused::Everything) => true,
            Some(Paused::Writes) => flags & (WRITE | MAY_REPLICATE) != 0,
            None => false,
        } || self.lacks_headroom(flags);
        Ok(if waits && self.client.kind != ClientKind::Replica {
            Admission::Later
        } else {
            Admission::Now
        })
    }

    /// Outside a cluster, a replica sends a client that can follow to its primary.
    fn check_redirection(&self, flags: Flags) -> Result<()> {
        let own = self.client.flags;
        let is_for_primary = flags & WRITE != 0
            || flags & READ != 0 && !own.contains(ClientFlags::READS_FROM_REPLICA);
        match &self.config.replicaof {
            Some(primary)
                if is_for_primary
                    && own.contains(ClientFlags::TAKES_REDIRECTS)
                    && !self.db.slotted =>
            {
                Err(Error::coded("REDIRECT", primary.unbracketed()))
            }
            _ => Ok(()),
        }
    }

    /// Whether the server's role and health allow a command with these flags.
    pub(crate) fn check_role(&self, flags: Flags) -> Result<()> {
        let writes = flags & WRITE != 0;
        match (self.status.role, &self.status.write_refusal) {
            (Role::Replica { .. }, _) if writes && self.config.replica_read_only => {
                Err(Error::READ_ONLY)
            }
            (Role::Replica { link_up: false }, _)
                if !self.config.replica_serve_stale_data && flags & STALE_OK == 0 =>
            {
                Err(Error::fixed(
                    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
                ))
            }
            (_, Some(refusal)) if writes => Err(refusal.clone()),
            _ => Ok(()),
        }
    }

    /// Visits the keys and shard channels of a request, or for EXEC those of the queued commands.
    pub fn for_each_routed_key(
        &self,
        command: &Registered,
        request: Request,
        mut visit: impl FnMut(&[u8], Access),
    ) {
        match &self.client.transaction {
            Some(transaction) if command.declared.name == "exec" => {
                for (command, request) in &transaction.queued {
                    command.for_each_key(request.as_request(), &mut visit);
                }
            }
            _ => command.for_each_key(request, visit),
        }
    }

    #[inline]
    pub(crate) fn slot_of_request(
        &self,
        command: &Registered,
        request: Request,
        prepared: &Prepared,
    ) -> Result<Option<u16>> {
        if command.single_key {
            return Ok(prepared.slot());
        }
        let (mut slot, mut crosses) = (None, false);
        self.for_each_routed_key(command, request, |key, _| {
            let this = slot_of(key);
            crosses |= *slot.get_or_insert(this) != this;
        });
        if crosses && !self.client.must_be_obeyed() { Err(Error::CROSS_SLOT) } else { Ok(slot) }
    }

    #[cold]
    fn unknown_command(&self, request: Request) -> Error {
        let mut words = request.iter();
        let name = words.next().unwrap_or_default();
        if let Some(parent) = self.commands.get(name) {
            let (unknown, parent) =
                (Error::excerpt(words.next().unwrap_or_default()), parent.full_name.to_uppercase());
            return Error::new(format_args!("unknown subcommand '{unknown}'. Try {parent} HELP."));
        }
        let mut start = String::new();
        for word in words {
            let Some(room) = 128usize.checked_sub(start.len()).filter(|room| *room > 0) else {
                break;
            };
            _ = write!(start, "'{}' ", Error::excerpt(&word[..word.len().min(room)]));
        }
        Error::new(format_args!(
            "unknown command '{}', with args beginning with: {start}",
            Error::excerpt(name)
        ))
    }

    #[cold]
    pub(crate) fn reject(
        &mut self,
        command: Option<&'static Registered>,
        request: Request,
        mut error: Error,
    ) {
        self.note_bad_effect(command, request, &error);
        if let Some(command) = command {
            self.stats.commands[command.stats_id].rejected += 1;
        }
        if command.is_some_and(|command| command.declared.name == "exec") {
            self.discard_transaction();
            if !matches!(error.code(), "MOVED" | "ASK" | "TRYAGAIN" | "CROSSSLOT" | "CLUSTERDOWN") {
                let reason = error.text().strip_prefix("ERR ").unwrap_or(error.text());
                error = Error::coded(
                    "EXECABORT",
                    format_args!("Transaction discarded because of: {reason}"),
                );
            }
        } else if let Some(transaction) = &mut self.client.transaction {
            transaction.failed = true;
        }
        self.reply_error(&error);
    }

    /// Replies with an error, and counts it.
    #[cold]
    pub fn reply_error(&mut self, error: &Error) {
        if self.config.replica_close_on_write && error.code() == "READONLY" {
            self.client.flags |= ClientFlags::CLOSE_AFTER_REPLY;
        }
        self.stats.count_error(error.code());
        self.reply.error(error.text());
    }

    /// Runs a command that has been admitted.
    #[inline]
    pub(crate) fn call(
        &mut self,
        host: &mut dyn Host,
        command: &'static Registered,
        request: Request,
        prepared: &Prepared,
    ) {
        let (reply_start, started) = (self.reply.bytes.len(), self.nanos);
        let args = Args::new(request, command.name_words, prepared.first_key, self.db.slotted);
        self.outcome = Outcome::Unchanged;
        if self.guarded && command.flags & (READ | WRITE | RUNS_SCRIPTS) == READ {
            self.reply.limit = self.read_limit();
        }
        let mut result = match self.commands.handlers[command.id] {
            Handler::Plain(handler) => handler(self, args),
            Handler::Hosted(handler) => handler(host, self, args),
            Handler::Delegated(number) => host.run(self, number, args),
        };
        self.settle_notes();
        if !self.db.unfilled.is_empty() {
            self.remove_unfilled();
        }
        if std::mem::replace(&mut self.outcome, Outcome::Unchanged) == Outcome::Changed {
            self.effects.push_encoded(self.db.selected, self.slot, |bytes| request.encode(bytes));
        }
        if std::mem::take(&mut self.reply.limit) == ReplyLimit::Passed {
            self.reply.bytes.truncate(reply_start);
            self.reply.bytes.shrink_to_fit();
            if self.may_read_later() {
                return self.postpone(request);
            }
            result = Err(REPLY_TOO_LARGE);
        }
        if let Err(error) = result {
            self.note_bad_effect(Some(command), request, &error);
            self.reply.bytes.truncate(reply_start);
            self.reply_error(&error);
            self.stats.commands[command.stats_id].failed += 1;
        }
        let nanos = self.read_stopwatch().saturating_sub(started);
        // A command that blocks is logged when it has its answer.
        let reply_bytes = self.reply.bytes.len().saturating_sub(reply_start);
        if self.may_be_logged(request, nanos, reply_bytes) && !self.client.is_waiting() {
            self.log_command(command, request, nanos, reply_bytes);
        }
        if self.hot_keys.is_some() {
            self.weigh_keys(command, request, nanos, reply_bytes);
        }
        if self.waiting.note_blocked_request(self.client.wait.as_deref_mut(), request) {
            return;
        }
        let stats = &mut self.stats.commands[command.stats_id];
        stats.calls += 1;
        stats.nanos += nanos;
        if self.config.latency_tracking {
            stats.times.record(nanos);
        }
        self.note_delay(if command.has(FAST) { "fast-command" } else { "command" }, nanos);
        if self.client.tracking.is_some() && command.flags & (READ | RUNS_SCRIPTS) == READ {
            self.remember_reads(command, request);
        }

        // A script is shown before it runs.
        let is_shown_now = || !command.has(RUNS_SCRIPTS) || command.declared.name == "exec";
        if !self.monitors.is_empty() && !command.has(ADMIN) && is_shown_now() {
            self.tell_monitors(command, request);
        }
    }

    #[cold]
    pub(crate) fn tell_monitors(&mut self, command: &Registered, request: Request) {
        let micros = self.unix_nanos() / 1000;
        let is_scripted = self.scripts.is_running() && !command.has(BUSY_OK);
        let address = if is_scripted { "lua" } else { &self.client.peer.address };
        let database = self.db.selected;
        let mut line =
            format!("{}.{:06} [{database} {address}]", micros / 1_000_000, micros % 1_000_000);
        for word in shown_words(command, request) {
            _ = write!(line, " {}", words::quote(word));
        }
        for id in self.monitors.clone() {
            self.push_to(id, |reply| reply.status(&line));
        }
    }
}
