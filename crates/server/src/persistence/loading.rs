//! Loading the data at the start, while clients are told LOADING.
//!
//! An RDB, or the AOF's base, is read on another thread. The AOF's commands then run on the data
//! thread in slices. A file that cannot be read stops the server: it is never taken for an empty one.

use std::fs::File;
use std::io::{self, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use anyhow::{Context as _, Result};
use redoubt_engine::Context;
use redoubt_replication::Position;
use tracing::{info, warn};

use super::aof::{Folder, Replay};
use super::fit::Fit;
use super::{Counted, Draft, Import, Imported};
use crate::background::Task;
use crate::event_loop::Server;
use crate::node::Node;
use crate::process;

const READ_BYTES: usize = 256 * 1024;

/// How complete the loaded data is known to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restored {
    Nothing,
    /// It may lack later writes.
    Snapshot,
    /// It has every write that was logged.
    Log,
}

#[derive(Default)]
pub struct LoadReport {
    pub started_at: i64,
    pub total_bytes: u64,
    pub loaded_bytes: Arc<AtomicU64>,
    pub keys_loaded: usize,
    pub keys_expired: usize,
}

pub(super) struct Loading {
    /// The RDB that is being read.
    base: Option<(PathBuf, Task<(Imported, Fit)>)>,
    replay: Option<Replay>,
    restored: Restored,
    resume_point: Option<(Position, usize)>,
    expired: Vec<(usize, Vec<u8>)>,
    evicted_keys: usize,
}

impl Node {
    pub fn begin_loading(&mut self, cx: &mut Context) -> Result<()> {
        let rdb_path = Path::new(&cx.config.dir).join(&cx.config.dbfilename);
        if self.persistence.restored.is_none() {
            Draft::remove_leftovers(cx.config.dir.as_ref(), &format!("{}-", cx.config.dbfilename));
        }
        let folder = cx.config.appendonly.then(|| Folder::open(&cx.config)).transpose()?;
        self.load(cx, folder.filter(Folder::has_data), &rdb_path)
    }

    /// Loads an AOF, or else the RDB file if there is one.
    pub(super) fn load(
        &mut self,
        cx: &mut Context,
        aof: Option<Folder>,
        rdb_path: &Path,
    ) -> Result<()> {
        let mut import = Import::new(cx);
        let mut report = LoadReport { started_at: cx.now(), ..LoadReport::default() };
        let mut loading = Loading {
            base: None,
            replay: None,
            restored: Restored::Nothing,
            resume_point: None,
            expired: Vec::new(),
            evicted_keys: 0,
        };
        let base_path = if let Some(folder) = aof {
            loading.restored = if folder.is_current() { Restored::Log } else { Restored::Snapshot };
            let replay =
                loading.replay.insert(Replay::new(cx, &folder, report.loaded_bytes.clone())?);
            report.total_bytes = replay.total_bytes;
            replay.rdb_base()
        } else if rdb_path
            .try_exists()
            .with_context(|| format!("Cannot look for {}", rdb_path.display()))?
        {
            loading.restored = Restored::Snapshot;
            import.drops_expired = !self.replication.is_replica() && !cx.config.cluster_enabled;
            report.total_bytes = rdb_path.metadata()?.len();
            Some(rdb_path.to_owned())
        } else {
            None
        };
        import.nothing().install(cx);
        // On a later load the old data is still being freed, and would be evicted for.
        if self.persistence.restored.is_none() {
            let progress = (report.loaded_bytes.clone(), report.total_bytes);
            let fit = Fit::at_start(cx, loading.replay.is_some(), progress);
            match &mut loading.replay {
                Some(replay) if base_path.is_none() => replay.fit = fit,
                _ => import.fit = fit,
            }
        }
        if let Some(path) = base_path {
            let (source, bytes) = (
                File::open(&path).with_context(|| unreadable(&path))?,
                report.loaded_bytes.clone(),
            );
            let read = move || {
                let source = BufReader::with_capacity(READ_BYTES, Counted { source, bytes });
                Ok((import.read(source)?, import.fit))
            };
            loading.base = Some((path, self.background.spawn("load", read)));
        }
        (self.persistence.loading, self.persistence.report) = (Some(loading), report);
        self.persistence.data_is_discarded = false;
        self.update_status(cx);
        Ok(())
    }

    /// Takes in the RDB once it has been read. Returns whether there is none left to wait for.
    fn take_base(&mut self, cx: &mut Context, loading: &mut Loading) -> Result<bool> {
        if let Some((path, task)) = &loading.base {
            let Some(result) = task.poll() else { return Ok(false) };
            let (mut imported, fit) = result.with_context(|| unreadable(path))?;
            loading.expired = std::mem::take(&mut imported.unannounced);
            self.persistence.report.keys_expired = imported.expired_keys;
            match &mut loading.replay {
                Some(replay) => {
                    replay.skip_base(imported.len);
                    replay.fit = fit;
                }
                None => {
                    loading.evicted_keys = fit.evicted_keys();
                    loading.resume_point =
                        imported.position.map(|position| (position, imported.stream_database))
                }
            }
            imported.install(cx);
            loading.base = None;
        }
        Ok(true)
    }

    fn finish_loading(&mut self, cx: &mut Context, mut loading: Loading) -> Result<()> {
        // The data is then at no place in a stream, and the log cannot go on from it.
        let is_whole = loading.evicted_keys == 0;
        if !is_whole {
            warn!(
                "The data did not fit in maxmemory, so {} keys were evicted",
                loading.evicted_keys
            );
            cx.stats.evicted_keys += loading.evicted_keys as u64;
            (loading.resume_point, loading.restored) = (None, Restored::Snapshot);
            loading.expired.clear();
        }
        cx.status.was_emptied = false;
        self.persistence.rdb.saved_changes = cx.stats.changes;
        self.persistence.report.keys_loaded = cx.db.keyspace.key_count();
        let notes = loading.replay.as_ref().map(|replay| replay.notes).unwrap_or_default();
        self.durability.restore(&notes, cx.db.keyspace.key_count());
        let point = loading.resume_point.filter(|_| !notes.lacks_keys(cx.db.keyspace.key_count()));
        self.replication.restore(cx, point, loading.restored);
        cx.effects.wanted = self.replication.records_effects();
        for (database, key) in &loading.expired {
            cx.propagate_alone(*database, None, &[b"DEL", key]);
        }
        self.drain_effects(cx);
        if cx.config.appendonly {
            self.open_aof(cx, loading.replay.is_some() && is_whole)
                .context("Cannot open the AOF for writing")?;
        }
        cx.read_stopwatch();
        if loading.restored != Restored::Nothing {
            let seconds = (cx.now() - self.persistence.report.started_at) as f64 / 1000.0;
            let source = if loading.replay.is_some() { "append only file" } else { "disk" };
            info!(
                "DB loaded from {source}: {} keys in {seconds:.3} seconds",
                cx.db.keyspace.key_count()
            );
        }
        if self.persistence.restored.replace(loading.restored).is_none() {
            process::tell_supervisor(&cx.config, "READY=1");
            info!("Ready to accept connections");
        }
        for client in std::mem::take(&mut self.persistence.reloading_clients) {
            cx.resume(client, |reply| Ok(reply).map(|reply| reply.ok()));
        }
        self.update_status(cx);
        Ok(())
    }

    /// Replaces the data with what the AOF or the RDB file holds. The entered client waits for it.
    pub fn reload(&mut self, cx: &mut Context, from_aof: bool) -> Result<()> {
        self.cancel_save(cx);
        self.drop_link(cx);
        self.drain_effects(cx);
        self.close_aof(cx)?;
        let folder = from_aof.then(|| Folder::open(&cx.config)).transpose()?;
        let rdb_path = Path::new(&cx.config.dir).join(&cx.config.dbfilename);
        if !folder.as_ref().map_or(rdb_path.exists(), Folder::has_data) {
            return Err(io::Error::from(io::ErrorKind::NotFound).into());
        }
        self.persistence.aof.forget(cx);
        self.load(cx, folder, &rdb_path)?;
        self.persistence.reloading_clients.push(cx.client.id);
        cx.wait_for_host();
        Ok(())
    }
}

impl Server {
    /// Does a slice of loading. Returns whether more is ready to do. An error stops the server.
    pub fn drive_loading(&mut self) -> Result<bool> {
        let Some(mut loading) = self.node.persistence.loading.take() else { return Ok(false) };
        let mut is_done = self.node.take_base(&mut self.cx, &mut loading)?;
        if is_done && let Some(replay) = &mut loading.replay {
            self.cx.effects.wanted = false;
            // An AOF from before Redis 7 can hold scripts.
            is_done = self.hosting(|cx, host| replay.run_slice(host, cx))?;
            self.end_busy(None);
            loading.resume_point = replay.resume_point;
            loading.evicted_keys = replay.fit.evicted_keys();
        }
        if is_done {
            return self.node.finish_loading(&mut self.cx, loading).map(|()| false);
        }
        Ok(self.node.persistence.loading.insert(loading).base.is_none())
    }
}

pub(super) fn unreadable(path: &Path) -> String {
    format!(
        "Fatal error loading {0}. It has been left as it is. Examine it with `redoubt check {0}`, or restore a backup",
        path.display()
    )
}
