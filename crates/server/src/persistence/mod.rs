//! The data on disk: the RDB file and the AOF.

mod aof;
mod commands;
mod draft;
mod export;
mod fit;
mod import;
mod loading;
mod rdb;

use std::io;

pub use aof::Aof;
pub use aof::cut;
pub use commands::GROUP;
pub use draft::Draft;
pub use export::{Export, Header, Progress};
pub use import::{Counted, Distrust, Import, Imported, unusable};
pub use loading::Restored;
use loading::{LoadReport, Loading};
use rdb::Rdb;
use redoubt_engine::{ClientId, Context, Error};

use crate::node::Node;

pub struct Persistence {
    pub rdb: Rdb,
    pub aof: Aof,
    /// What the last load found. It is `None` until the first has ended.
    pub restored: Option<Restored>,
    pub report: LoadReport,
    /// The data in memory was dropped to make room for a full sync. The files still have it.
    pub data_is_discarded: bool,
    loading: Option<Loading>,
    reloading_clients: Vec<ClientId>,
}

impl Persistence {
    pub fn new(cx: &Context) -> Persistence {
        let (aof, report, reloading_clients) = Default::default();
        Persistence {
            rdb: Rdb::new(cx),
            aof,
            restored: None,
            report,
            data_is_discarded: false,
            loading: None,
            reloading_clients,
        }
    }

    /// While this holds, what is in memory is not the data, and must not be served or saved.
    pub fn is_loading(&self) -> bool {
        self.loading.is_some() || self.data_is_discarded
    }

    /// The start has taken so little time that a client is better kept waiting than told LOADING.
    pub fn is_loading_briefly(&self, cx: &Context) -> bool {
        const BRIEF_MS: i64 = 200;
        self.restored.is_none() && (0..BRIEF_MS).contains(&(cx.now() - self.report.started_at))
    }

    pub fn write_refusal(&self, cx: &Context) -> Option<Error> {
        let refusal = |problem: &str, remedy: &str| {
            Error::coded("MISCONF", format_args!("{problem}. Writes are refused until {remedy}."))
        };
        if let Some(problem) = self.aof.failure() {
            return Some(refusal(
                &format!("Errors writing to the AOF file: {problem}"),
                "the disk takes them again",
            ));
        }
        let stops_writes = cx.config.stop_writes_on_bgsave_error && !cx.config.save.is_empty();
        let problem = format!(
            "The RDB snapshot cannot be saved: {}",
            self.rdb.failure.as_ref().filter(|_| stops_writes)?
        );
        Some(refusal(&problem, "a save succeeds, or stop-writes-on-bgsave-error is set to no"))
    }
}

impl Node {
    /// Writes the AOF's buffer and does a slice of any snapshot. Returns whether more is ready to do.
    pub fn drive_persistence(&mut self, cx: &mut Context) -> bool {
        self.drive_aof(cx) | self.drive_save(cx)
    }

    pub fn persistence_chores(&mut self, cx: &mut Context) {
        if !self.persistence.is_loading() {
            self.aof_chores(cx);
            self.save_if_due(cx);
        }
    }

    /// Puts all data on disk. `save` says whether to write the RDB, if not as the save points do.
    pub fn save_for_exit(&mut self, cx: &mut Context, save: Option<bool>) -> io::Result<()> {
        self.cancel_save(cx);
        // A Sentinel's folder may be a server's too.
        if self.sentinel.is_some() {
            return Ok(());
        }
        // The cancelled save's thread may not get to remove its own.
        Draft::remove_leftovers(cx.config.dir.as_ref(), &format!("{}-", cx.config.dbfilename));
        if self.persistence.is_loading() {
            return Ok(());
        }
        self.drain_effects(cx);
        self.note_claim(cx);
        self.close_aof(cx)?;
        self.note_clean_exit(cx);
        if save.unwrap_or(!cx.config.save.is_empty()) { self.save_now(cx) } else { Ok(()) }
    }
}
