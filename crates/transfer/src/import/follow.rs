//! Reading one shard's replication stream until the cut-over.

use std::io::{BufRead, ErrorKind};
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use redoubt_client::{Connection, Shard};
use redoubt_resp::{Limits, Parsed, Parser, Request};

use super::Run;
use super::changes::Changes;
use crate::loader::Loader;
use crate::snapshot::{self, Position, Snapshot};

/// How often the source is told how far we are, and asked how far it is.
const REVIEW_INTERVAL: Duration = Duration::from_millis(200);
const LAYOUT_INTERVAL: Duration = Duration::from_secs(10);
/// Long enough for the source to fail over.
const RESUME_PATIENCE: Duration = Duration::from_secs(60);

struct Link {
    stream: Connection,
    /// For INFO, which the stream's connection cannot ask.
    control: Connection,
    input: Vec<u8>,
    parser: Parser,
}

impl Link {
    fn new(stream: Connection, control: Connection) -> Result<Link> {
        stream.set_read_timeout(REVIEW_INTERVAL / 4)?;
        Ok(Link { stream, control, input: Vec::new(), parser: Parser::default() })
    }

    fn receive(&mut self) -> Result<()> {
        let len = match self.stream.stream.fill_buf() {
            Ok([]) => bail!(self.stream.lost(ErrorKind::UnexpectedEof.into())),
            Ok(bytes) => {
                self.input.extend_from_slice(bytes);
                bytes.len()
            }
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                0
            }
            Err(error) => bail!(self.stream.lost(error)),
        };
        self.stream.stream.consume(len);
        Ok(())
    }

    /// Applies the whole commands that have come, and returns their length.
    fn apply(&mut self, changes: &mut Changes, loader: &mut Loader) -> Result<u64> {
        let (mut start, mut spans) = (0, Vec::new());
        loop {
            spans.clear();
            start = match self.parser.parse(&self.input, start, Limits::WIDEST, &mut spans)? {
                Parsed::Array { end } => {
                    changes.apply(Request::new(&self.input, &spans), loader).map(|()| end)?
                }
                Parsed::Inline { end, request } => {
                    changes.apply(request.as_request(), loader).map(|()| end)?
                }
                Parsed::Incomplete => break,
            };
        }
        if start > 0 {
            self.input.drain(..start);
            self.input.shrink_to(1 << 20);
        }
        Ok(start as u64)
    }

    /// Returns the source's own offset.
    fn acknowledge(&mut self, offset: u64) -> Result<u64> {
        self.stream.send(&["REPLCONF", "ACK", &offset.to_string()])?;
        Ok(self.control.info()?.number("master_repl_offset"))
    }
}

/// Returns the place up to which everything has been applied.
pub fn follow(
    run: &Run,
    shard: &Shard,
    snapshot: Snapshot,
    loader: &mut Loader,
) -> Result<Position> {
    let (progress, mut position) = (run.import.progress, snapshot.position);
    let mut link = Link::new(snapshot.connection, run.connect(shard)?)?;
    let mut changes =
        Changes::new(run.import.commands, run.layout.shards.len() > 1, loader.stream_database);
    let (mut reviewed_at, mut layout_read_at) = (None::<Instant>, Instant::now());
    let (mut lag_bytes, mut end) = (0, None);
    while end.is_none_or(|end| position.offset < end) {
        let mut outcome = link.receive();
        position.offset += link.apply(&mut changes, loader)?;
        if outcome.is_ok() && reviewed_at.is_none_or(|at| at.elapsed() >= REVIEW_INTERVAL) {
            loader.drain()?;
            reviewed_at = Some(Instant::now());
            // Read first, so that the offset covers every write from before the cut-over.
            let cuts_over = progress.cuts_over.load(Relaxed);
            outcome = link.acknowledge(position.offset).map(|source| {
                end = end.or(cuts_over.then_some(source));
                let before =
                    std::mem::replace(&mut lag_bytes, source.saturating_sub(position.offset));
                progress.lag_bytes.fetch_add(lag_bytes.wrapping_sub(before), Relaxed);
            });
        }
        if let Err(error) = outcome {
            tracing::warn!("{error:#}");
            link = resume(run, shard, &mut position).with_context(|| format!("{error:#}"))?;
            end = None;
        }
        if shard == &run.layout.shards[0] && layout_read_at.elapsed() >= LAYOUT_INTERVAL {
            layout_read_at = Instant::now();
            // A source that cannot be asked is failing over, and is asked again at the end.
            if let Err(error) = run.present_layout()
                && error.to_string() == super::changes::RESHARDED
            {
                return Err(error);
            }
        }
    }
    loader.drain()?;
    Ok(position)
}

fn resume(run: &Run, shard: &Shard, position: &mut Position) -> Result<Link> {
    let began = Instant::now();
    let mut attempt = || {
        let layout = run.present_layout()?;
        let shard = layout.shards.iter().find(|now| now.slots == shard.slots).unwrap_or(shard);
        let mut stream = run.connect(shard)?;
        let has_resumed = snapshot::resume(&mut stream, position)?;
        has_resumed.then(|| Link::new(stream, run.connect(shard)?)).transpose()
    };
    loop {
        match attempt() {
            Ok(Some(link)) => return Ok(link),
            Ok(None) => bail!(
                "the source no longer has the changes since then; raise its repl-backlog-size and \
                 client-output-buffer-limit, empty the target, and start again"
            ),
            Err(error) if began.elapsed() > RESUME_PATIENCE => return Err(error),
            Err(_) => sleep(REVIEW_INTERVAL),
        }
        run.import.progress.check()?;
    }
}
