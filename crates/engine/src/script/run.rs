//! One run of a script or a function: the checks before it, and the watch on its time.

use std::rc::Rc;

use redoubt_resp::Request;
use redoubt_store::Key;

use super::caller::Caller;
use super::native::{Failure, max_output_bytes};
use super::running::{Running, Scratch, Source};
use super::sandbox::Sandbox;
use super::{ScriptFlags, Sha, convert};
use crate::command::{Flags, GROWS, READ, Registered};
use crate::effects::Audience;
use crate::{Args, Context, Error, Host, Result};

pub(crate) struct Invocation<'a> {
    key_count: usize,
    /// At the first key.
    args: Args<'a>,
    /// Most scripts begin with it, and it can load while the script is looked up and Lua gets ready.
    first_key: Option<Key<'a>>,
}

impl<'a> Invocation<'a> {
    pub fn new(cx: &Context, key_count: i64, args: Args<'a>) -> Result<Invocation<'a>> {
        match usize::try_from(key_count) {
            Err(_) => Err(Error::new("Number of keys can't be negative")),
            Ok(count) if count > args.len() => {
                Err(Error::new("Number of keys can't be greater than number of args"))
            }
            Ok(key_count) => {
                let first_key = { args }.key().ok().filter(|_| key_count > 0);
                first_key.into_iter().for_each(|key| cx.db.raw().prefetch_bucket(key));
                Ok(Invocation { key_count, args, first_key })
            }
        }
    }
}

impl Context {
    /// The flags by which a request that runs a script is admitted.
    pub(crate) fn script_command_flags(&self, command: &Registered, request: Request) -> Flags {
        let named = request.get(1).unwrap_or_default();
        let declared = match command.declared.name {
            "eval" | "eval_ro" => ScriptFlags::of_script(named).ok().and_then(|(flags, _)| flags),
            "evalsha" | "evalsha_ro" if self.scripts.cache.has_flags => {
                Sha::parse(named).and_then(|sha| self.scripts.cache.peek(&sha)?.flags)
            }
            "fcall" | "fcall_ro" => self.scripts.functions.get(named).and_then(|found| found.flags),
            _ => None,
        };
        declared.map_or(command.flags, |flags| flags.applied_to(command.flags))
    }

    fn check_start(&self, flags: Option<ScriptFlags>, is_read_only: bool) -> Result<()> {
        if self.client.must_be_obeyed() {
            return Ok(());
        }
        let Some(flags) = flags else { return self.check_role(0) };
        if flags.contains(ScriptFlags::NO_CLUSTER) && self.db.slotted {
            return Err(Error::new("Can not run script on cluster, 'no-cluster' flag is set."));
        }
        self.check_role(flags.applied_to(0))?;
        if is_read_only && !flags.contains(ScriptFlags::NO_WRITES) {
            return Err(Error::new("Can not execute a script with write flag using *_ro command."));
        }
        if self.is_out_of_memory && flags.applied_to(0) & GROWS != 0 {
            return Err(Error::OUT_OF_MEMORY);
        }
        Ok(())
    }

    pub(crate) fn run_script(
        &mut self,
        host: &mut dyn Host,
        source: Rc<Source>,
        invocation: Invocation,
    ) -> Result<()> {
        let request = invocation.args.request();
        let command = self.commands.resolve(request).ok_or(Error::SYNTAX)?;
        if self.scripts.is_running() {
            return Err(Error::new("A script cannot run another script"));
        }
        self.check_start(source.flags, command.has(READ))?;
        if !self.monitors.is_empty() {
            self.tell_monitors(command, request);
        }
        let has_no_writes =
            source.flags.is_some_and(|flags| flags.contains(ScriptFlags::NO_WRITES));
        self.scripts.running = Some(Running {
            source: source.clone(),
            started_nanos: self.nanos,
            is_read_only: command.has(READ) || has_no_writes,
            has_written: false,
            is_killed: false,
            overdue: None,
            slot: self.slot,
        });
        invocation.first_key.into_iter().for_each(|key| self.db.raw().prefetch_entry(key));
        let (database, slot) = (self.db.selected, self.slot);
        source.sandbox.limit_memory(self.script_room_bytes());
        self.nesting += 1;
        let outcome = Caller { cx: self, host, request }.lend(|| source.call(invocation));
        self.nesting -= 1;
        (self.db.selected, self.slot, self.effects.audience) = (database, slot, Audience::ALL);
        let running = self.scripts.running.take();
        if running.as_ref().is_some_and(|running| running.overdue.is_some()) {
            self.refresh();
        }
        let scratch = &mut self.scripts.scratch;
        let protocol = std::mem::take(&mut scratch.replies.protocol);
        if scratch.has_grown {
            *scratch = Scratch::default();
        }
        let start = self.reply.bytes.len();
        let max_bytes = max_output_bytes(&source.sandbox.lua);
        let written = outcome
            .and_then(|value| convert::to_reply(value, protocol, &mut self.reply, max_bytes));
        source.sandbox.collect_if_grown();
        let (error, is_counted) = match written {
            Ok(None) => return Ok(()),
            Ok(Some(returned)) => returned,
            Err(Failure { message, place: None, is_counted }) => (message, is_counted),
            Err(Failure { message, place: Some(place), is_counted }) => {
                (format!("{message} script: {}, on {place}.", source.name), is_counted)
            }
        };
        let is_obeyed = self.client.must_be_obeyed();
        self.scripts.has_failed_after_writing =
            is_obeyed && running.is_some_and(|it| it.has_written);
        if !is_counted || is_obeyed {
            return Err(Error::whole(error));
        }
        self.reply.bytes.truncate(start);
        self.reply.error(&error);
        self.stats.commands[command.id].failed += 1;
        Ok(())
    }
}

impl Source {
    fn call(
        &self,
        Invocation { key_count, args, .. }: Invocation,
    ) -> std::result::Result<mlua::Value, Failure> {
        let Sandbox { entry, lua, .. } = &*self.sandbox;
        self.sandbox.conclude(entry.call(lua, &self.code, self.is_function, key_count, args))
    }
}
