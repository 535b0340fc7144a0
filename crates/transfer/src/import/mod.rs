//! Copying a live Redis or Valkey. Nothing here writes to the source.

mod changes;
mod compare;
mod follow;
mod scan;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, bail, ensure};
use redoubt_client::{Connection, Endpoint, Layout, Refused, Shard};
use redoubt_engine::command::CommandTable;
use redoubt_formats::rdb;

use crate::loader::Loader;
use crate::snapshot::{Position, Purpose, Snapshot};
use crate::target::Target;
use crate::{Destination, Progress, Summary, cluster};

/// When nothing is followed, shards can wait their turn.
const SHARDS_AT_ONCE: usize = 4;

pub struct Import<'a> {
    pub source: Endpoint,
    /// Go on applying changes until [`Progress::cuts_over`] is set.
    pub follows: bool,
    pub commands: &'static CommandTable,
    pub progress: &'a Progress,
}

/// How one shard was read.
enum Reading {
    Snapshot,
    Scan,
    /// Up to here.
    Followed(Position),
}

struct Run<'a> {
    import: &'a Import<'a>,
    layout: Layout,
    target: Target,
    shards_copied: AtomicUsize,
}

impl Import<'_> {
    pub fn run(&self, destination: &Destination) -> Result<Summary> {
        let layout =
            cluster::locate(std::slice::from_ref(&self.source)).context("cannot use the source")?;
        // With `clears`, a target that was the source would be emptied.
        self.check_apart(&layout, destination)?;
        let target = Target::open(destination)?;
        let run = Run { import: self, layout, target, shards_copied: AtomicUsize::new(0) };
        run.survey()?;

        let threads = if self.follows { usize::MAX } else { SHARDS_AT_ONCE };
        let shards = self.progress.in_parallel(threads, &run.layout.shards, |it| run.copy(it))?;
        let (mut loaders, readings): (Vec<_>, Vec<_>) = shards.into_iter().unzip();
        let mut summary = Summary::default();
        loaders.iter_mut().for_each(|loader| summary.add(std::mem::take(&mut loader.summary)));
        let layout = run.present_layout()?;
        if readings.iter().all(|reading| matches!(reading, Reading::Snapshot)) {
            run.target.verify(&mut summary)?;
        }
        summary.notes.push(compare::compare(&run, &layout, &readings, &mut loaders[0])?);
        summary.notes.dedup();
        Ok(summary)
    }

    fn check_apart(&self, source: &Layout, destination: &Destination) -> Result<()> {
        let run_id = |endpoint: &Endpoint| {
            let info = Connection::open(endpoint).and_then(|mut connection| connection.info());
            info.ok().map(|info| info.text("run_id").to_owned())
        };
        let ours =
            Vec::from_iter(source.shards.iter().map(|it| run_id(&self.source.at(&it.primary))));
        let theirs = cluster::locate(&destination.seeds).context("cannot use the target")?;
        let theirs = run_id(&destination.seeds[0].at(&theirs.shards[0].primary));
        ensure!(
            theirs.is_none() || !ours.contains(&theirs),
            "the source and the target are the same"
        );
        Ok(())
    }
}

impl Run<'_> {
    fn connect(&self, shard: &Shard) -> Result<Connection> {
        Connection::open(&self.import.source.at(&shard.primary))
    }

    /// Refuses what cannot work before anything is copied.
    fn survey(&self) -> Result<()> {
        for shard in &self.layout.shards {
            let mut connection = self.connect(shard)?;
            for (database, keys) in connection.info()?.databases() {
                if self.target.database_for(database)?.is_some() {
                    self.import.progress.total.fetch_add(keys, Relaxed);
                }
            }
            if self.layout.is_sharded && cluster::has_open_slots(&mut connection)? {
                bail!("the source is moving slots at {}; let that finish first", shard.primary);
            }
        }
        Ok(())
    }

    /// The source as it is now. Keys that moved between its shards may have been missed.
    fn present_layout(&self) -> Result<Layout> {
        if !self.layout.is_sharded {
            return Ok(self.layout.clone());
        }
        let shards = self.layout.shards.iter();
        let members = shards.flat_map(|shard| [&shard.primary].into_iter().chain(&shard.replicas));
        let layout = cluster::locate(&Vec::from_iter(members.map(|at| self.import.source.at(at))))?;
        ensure!(layout.has_same_slots(&self.layout), changes::RESHARDED);
        Ok(layout)
    }

    fn copy(&self, shard: &Shard) -> Result<(Loader<'_>, Reading)> {
        let Import { follows, progress, .. } = *self.import;
        let mut loader = Loader::new(&self.target, progress)?;
        let purpose = if follows { Purpose::Follow } else { Purpose::Copy };
        let mut snapshot = match Snapshot::begin(self.connect(shard)?, purpose) {
            Ok(snapshot) => snapshot,
            Err(error) if !error.is::<Refused>() => return Err(error),
            Err(error) if follows => {
                bail!("{error}; following needs PSYNC, so stop the writers and import without it")
            }
            Err(error) => {
                tracing::info!("{error}");
                loader.summary.notes.push(
                    "The source forbids PSYNC, so it was read with SCAN and DUMP, and not at one moment."
                        .into(),
                );
                scan::copy(self.connect(shard)?, &mut loader)?;
                return Ok((loader, Reading::Scan));
            }
        };
        if follows {
            // The changes that come next may put off any expiry.
            loader.expired_before = 0;
        }
        loader.rdb(snapshot.open()?, |_| true).map_err(|error| match error.downcast_ref() {
            Some(rdb::Error { problem: rdb::Problem::Truncated | rdb::Problem::Io(_), .. }) => {
                error.context(format!(
                    "{} broke off its snapshot; if its log blames the output buffer, raise \
                     client-output-buffer-limit for replicas there",
                    shard.primary
                ))
            }
            Some(_) => error.context(format!("cannot read the snapshot of {}", shard.primary)),
            None => error,
        })?;
        if !follows {
            return Ok((loader, Reading::Snapshot));
        }
        snapshot.finish()?;
        if self.shards_copied.fetch_add(1, Relaxed) + 1 == self.layout.shards.len() {
            progress.is_following.store(true, Relaxed);
        }
        let position = follow::follow(self, shard, snapshot, &mut loader)?;
        Ok((loader, Reading::Followed(position)))
    }
}
