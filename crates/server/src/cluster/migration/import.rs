//! The target's side: running the source's stream, and making it durable.

use std::ops::Range;

use redoubt_cluster::{JobId, SlotSet};
use redoubt_engine::command::{Registered, WRITE};
use redoubt_engine::{ClientId, ClientKind, Context, Peer, Prepared};
use redoubt_replication::Offset;
use redoubt_resp::{Limits, Parsed, Parser, Request, Span};
use redoubt_store::slot_of;

use crate::net::Barrier;
use crate::node::Node;

/// How many commands have their keys prefetched together.
const BATCH_LEN: usize = 32;

pub(super) struct Import {
    pub slots: SlotSet,
    pub client: ClientId,
    /// The start of a command whose end has not come.
    input: Vec<u8>,
    parser: Parser,
    /// The point in the AOF that must be synced, and the offset that a majority must hold if the shard needs one, before
    /// the source is answered.
    storing: Option<(Barrier, Offset)>,
}

impl Import {
    /// The bus has no users, so it may do nothing but write to the slots that were offered.
    fn allows(&self, command: &Registered, request: Request) -> bool {
        let (mut has_keys, mut strays) = (false, false);
        if command.has(WRITE)
            && command.accepts(request.len())
            && command.declared.name != "migrate"
        {
            command.for_each_key(request, |key, _| {
                has_keys = true;
                strays |= !self.slots.contains(slot_of(key));
            });
        }
        has_keys && !strays
    }

    /// Runs the whole commands in the input, as the entered client.
    fn run(&mut self, node: &mut Node, cx: &mut Context) -> Result<(), String> {
        let (mut spans, mut parsed) = (Vec::<Span>::new(), 0);
        let mut batch: Vec<(Range<usize>, Prepared)> = Vec::with_capacity(BATCH_LEN);
        let errors = cx.stats.unexpected_errors;
        loop {
            while batch.len() < BATCH_LEN {
                let first = spans.len();
                match self.parser.parse(&self.input, parsed, Limits::WIDEST, &mut spans) {
                    Ok(Parsed::Array { end }) => parsed = end,
                    Ok(Parsed::Incomplete) => break,
                    _ => return Err("The source sent something that is not a command".into()),
                }
                let request = Request::new(&self.input, &spans[first..]);
                let prepared = cx.prepare(request);
                if !prepared.command.is_some_and(|command| self.allows(command, request)) {
                    return Err("The source sent a command that is no write to these slots".into());
                }
                cx.prefetch_bucket(0, &prepared);
                batch.push((first..spans.len(), prepared));
            }
            if batch.is_empty() {
                break;
            }
            for (words, prepared) in batch.drain(..) {
                cx.execute(node, Request::new(&self.input, &spans[words]), &prepared);
            }
            spans.clear();
        }
        self.input.drain(..parsed);
        cx.status.bad_effect = None;
        match cx.stats.unexpected_errors == errors {
            true => Ok(()),
            false => Err("The target could not apply a write. Its log says why".into()),
        }
    }
}

impl Node {
    pub(super) fn begin_import(&mut self, cx: &mut Context, job: JobId, slots: SlotSet) {
        super::strays::delete_keys(cx, &slots, usize::MAX);
        let Some(member) = &mut self.cluster else { return };
        let peer = Peer { address: "slot-import:0".into(), descriptor: -1, ..Peer::default() };
        let client = cx.connect(ClientKind::Replay, peer);
        let import =
            Import { slots, client, input: Vec::new(), parser: Parser::default(), storing: None };
        member.transfers.imports.insert(job, import);
        member.transfers.mark_arriving(cx);
        self.update_status(cx);
    }

    pub(super) fn apply_import(
        &mut self,
        cx: &mut Context,
        job: JobId,
        bytes: Vec<u8>,
    ) -> Result<(), String> {
        let is_paused = self.cluster.as_ref().is_some_and(|member| member.protocol.writes_paused());
        if is_paused
            || !cx.status.gate.admits() && !self.durability.is_leading()
            || self.replication.is_replica()
            || self.persistence.is_loading()
        {
            return Err("The target is being failed over or reloaded".into());
        }
        let import = self.cluster.as_mut().and_then(|member| member.transfers.imports.remove(&job));
        let Some(mut import) = import else { return Ok(()) };
        if import.input.is_empty() {
            import.input = bytes;
        } else {
            import.input.extend_from_slice(&bytes);
        }
        let outcome = cx.as_client(import.client, |cx| import.run(self, cx));
        if let Some(member) = &mut self.cluster {
            member.transfers.imports.insert(job, import);
        }
        outcome.unwrap_or_else(|| Err("The import was killed on the target".into()))?;
        self.drain_effects(cx);
        if cx.make_room() { Ok(()) } else { Err("The target has reached maxmemory".into()) }
    }

    pub(super) fn begin_storing(&mut self, job: JobId) {
        if let Some(import) =
            self.cluster.as_mut().and_then(|member| member.transfers.imports.get_mut(&job))
        {
            import.storing = Some((self.persistence.aof.logged(), self.replication.offset()));
            self.persistence.aof.request_sync();
        }
    }

    /// Answers the sources whose data has reached the disk. The offset must have been reported.
    pub(super) fn finish_storing(&mut self, cx: &Context) {
        let (Some(member), aof) = (&mut self.cluster, &mut self.persistence.aof) else { return };
        for (&job, import) in &mut member.transfers.imports {
            let Some((needed, offset)) = import.storing else { continue };
            if self.durability.quorum.roster().is_some()
                && self.durability.quorum.committed() < Some(offset)
            {
                continue;
            }
            if let Some(problem) = aof.failure() {
                member
                    .protocol
                    .fail_migration(job, &format!("The target cannot write its AOF: {problem}"));
            } else if !cx.config.appendonly
                || aof.durable().is_some_and(|(durable, _)| durable >= needed)
            {
                import.storing = None;
                member.protocol.import_stored(job);
            } else {
                aof.request_sync();
            }
        }
    }
}
