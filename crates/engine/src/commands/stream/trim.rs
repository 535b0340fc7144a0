//! The trimming options of XADD and XTRIM.

use redoubt_store::collections::Stream;
use redoubt_store::collections::stream::StreamId;

use super::deletes::References;
use crate::command::prelude::*;
use crate::config::Config;

/// An approximate trim without a LIMIT removes at most this many batches.
const DEFAULT_LIMIT_BATCHES: usize = 100;
/// The least that an entry adds to a batch's size, beside its values.
const ENTRY_OVERHEAD_BYTES: usize = 10;

#[derive(Clone, Copy)]
enum Threshold {
    MaxLen(usize),
    MinId(StreamId),
}

#[derive(Default)]
pub struct Trim {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<usize>,
    references: Option<References>,
}

fn not_negative(args: &mut Args, name: &str) -> Result<usize> {
    let value = usize::try_from(args.parse::<i64>()?);
    value.map_err(|_| Error::new(format_args!("The {name} argument must be >= 0.")))
}

impl Trim {
    /// Takes the next option if it is about trimming, and returns whether it was.
    pub fn take_option(&mut self, args: &mut Args) -> Result<bool> {
        if self.references.is_none()
            && let Some(choice) = References::take(args)
        {
            self.references = Some(choice);
            return Ok(true);
        }
        let Some(name) =
            ["MAXLEN", "MINID", "LIMIT"].into_iter().find(|name| args.len() > 1 && args.flag(name))
        else {
            return Ok(false);
        };
        if name == "LIMIT" {
            self.limit = Some(not_negative(args, name)?);
            return Ok(true);
        }
        if self.threshold.is_some() {
            return Err(Error::new(
                "syntax error, MAXLEN and MINID options at the same time are not compatible",
            ));
        }
        self.is_approximate =
            ["=", "~"].into_iter().find(|sign| args.len() > 1 && args.flag(sign)) == Some("~");
        self.threshold = Some(match name {
            "MAXLEN" => Threshold::MaxLen(not_negative(args, name)?),
            _ => Threshold::MinId(args.parse()?),
        });
        Ok(true)
    }

    pub fn check(&self, needs_threshold: bool) -> Result<()> {
        let problem = match (self.threshold, self.limit) {
            (None, Some(1..)) => "LIMIT cannot be used without specifying a trimming strategy",
            (None, _) if needs_threshold => "XTRIM must be called with a trimming strategy",
            (_, Some(_)) if !self.is_approximate => {
                "LIMIT cannot be used without the special ~ option"
            }
            _ => return Ok(()),
        };
        Err(Error::new(format_args!("syntax error, {problem}")))
    }

    /// Returns how many entries it removed.
    pub fn apply(&self, stream: &mut Stream, config: &Config) -> usize {
        let mut count = match self.threshold {
            None => return 0,
            Some(Threshold::MaxLen(len)) => stream.len().saturating_sub(len),
            Some(Threshold::MinId(id)) => stream.entries.ranks(id..=id).start,
        };
        if self.is_approximate && count > 0 {
            let batch = batch_len(stream, config);
            let limit = self.limit.unwrap_or(batch.saturating_mul(DEFAULT_LIMIT_BATCHES));
            count = if limit == 0 { count } else { count.min(limit) };
            if count < stream.len() {
                // Batches are counted from the first entry that the stream ever had.
                let gone = stream.entries_added.saturating_sub(stream.len() as u64) as usize;
                count = count.saturating_sub((gone % batch + count) % batch);
            }
        }
        match self.references {
            Some(References::Respect) => return self.remove_unneeded(stream, count),
            Some(References::Drop) => {
                for id in Vec::from_iter(stream.entries.slice(0..count).map(|entry| entry.id)) {
                    stream.groups.values_mut().for_each(|group| _ = group.acknowledge(id));
                }
            }
            Some(References::Keep) | None => {}
        }
        stream.entries.remove(0..count);
        count
    }

    /// Removes up to `count` entries that no group needs, oldest first.
    fn remove_unneeded(&self, stream: &mut Stream, count: usize) -> usize {
        let end = if let Some(Threshold::MinId(id)) = self.threshold { id } else { StreamId::MAX };
        let delivered = stream.groups.values().map(|group| group.last_delivered_id).min();
        let ids =
            stream.entries.range(StreamId::MIN..=delivered.unwrap_or(end)).map(|entry| entry.id);
        let unneeded = ids.take_while(|&id| id < end).filter(|&id| !stream.is_needed(id));
        let unneeded: Vec<_> = unneeded.take(count).collect();
        for &id in &unneeded {
            let ranks = stream.entries.ranks(id..=id);
            stream.entries.remove(ranks);
        }
        unneeded.len()
    }

    /// The options that make a replica remove the same entries, given how many are left.
    pub fn as_exact(&self, len: usize) -> String {
        match self.references.filter(|choice| *choice != References::Keep) {
            Some(choice) => format!("{} MAXLEN = {len}", choice.word()),
            None => format!("MAXLEN = {len}"),
        }
    }
}

/// How many entries an approximate trim removes at a time: about one node of Redis's.
fn batch_len(stream: &Stream, config: &Config) -> usize {
    let values = stream.entries.at(0).into_iter().flat_map(|entry| entry.fields());
    let entry_bytes = ENTRY_OVERHEAD_BYTES + values.map(|(_, value)| value.len()).sum::<usize>();
    let limits =
        [config.stream_node_max_entries, config.stream_node_max_bytes.div_ceil(entry_bytes)];
    limits.into_iter().filter(|&limit| limit > 0).min().unwrap_or(usize::MAX)
}
