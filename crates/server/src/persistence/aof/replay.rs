//! Running the AOF's commands again at the start.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Take};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use redoubt_engine::{ClientId, ClientKind, Context, Error, Host, Peer};
use redoubt_formats::aof::{Ending, LogReader, Record, logged_len};
use redoubt_replication::{HistoryId, Offset, Position};
use tracing::warn;

use super::Folder;
use crate::durability::ClaimNotes;
use crate::persistence::loading::unreadable;
use crate::persistence::{Counted, Draft};

const SLICE_NANOS: u64 = 5_000_000;
const RESUME_NOTE: &str = "REDOUBT-RESUME";

/// The note that a clean shutdown leaves. It counts only as the last thing in the AOF.
pub fn resume_note((Position { id, offset }, database): (Position, usize)) -> String {
    format!("{RESUME_NOTE} {id} {offset} {database}")
}

fn parse_resume_note(note: &[u8]) -> Option<(Position, usize)> {
    let [RESUME_NOTE, id, offset, database] =
        str::from_utf8(note).ok()?.split(' ').collect::<Vec<_>>()[..]
    else {
        return None;
    };
    Some((
        Position { id: HistoryId::parse(id.as_bytes())?, offset: Offset(offset.parse().ok()?) },
        database.parse().ok()?,
    ))
}

struct Source {
    path: PathBuf,
    len: u64,
    /// Where its commands begin, after any RDB.
    start: u64,
}

pub struct Replay {
    sources: VecDeque<Source>,
    /// Reads the first source.
    reader: Option<LogReader<Counted<Take<File>>>>,
    client: ClientId,
    loaded_bytes: Arc<AtomicU64>,
    pub total_bytes: u64,
    pub resume_point: Option<(Position, usize)>,
    pub notes: ClaimNotes,
}

impl Replay {
    pub fn new(cx: &mut Context, folder: &Folder, loaded_bytes: Arc<AtomicU64>) -> Result<Replay> {
        let sources = folder.manifest().parts().map(|part| folder.path_of(part)).map(|path| {
            let metadata = path.metadata().with_context(|| {
                format!("The AOF's manifest lists {} but it cannot be opened", path.display())
            })?;
            Ok(Source { path, len: metadata.len(), start: 0 })
        });
        let sources = sources.collect::<Result<VecDeque<_>>>()?;
        let total_bytes = sources.iter().map(|source| source.len).sum();
        let client = cx.connect(ClientKind::Replay, Peer::default());
        Ok(Replay {
            sources,
            reader: None,
            client,
            loaded_bytes,
            total_bytes,
            resume_point: None,
            notes: ClaimNotes::default(),
        })
    }

    /// The first file, if it starts with an RDB. Call `skip_base` when that has been read.
    pub fn rdb_base(&self) -> Option<PathBuf> {
        let path = &self.sources.front()?.path;
        let mut signature = [0; 5];
        File::open(path).and_then(|mut file| file.read_exact(&mut signature)).ok()?;
        matches!(&signature, b"REDIS" | b"VALKE").then(|| path.clone())
    }

    pub fn skip_base(&mut self, rdb_len: u64) {
        self.sources[0].start = rdb_len;
    }

    /// Returns whether the last command has run.
    pub fn run_slice(&mut self, host: &mut dyn Host, cx: &mut Context) -> Result<bool> {
        cx.enter(self.client);
        let outcome = self.run_commands(host, cx);
        cx.leave();
        if outcome.with_context(|| unreadable(&self.sources[0].path))? {
            cx.disconnect(self.client);
            return Ok(true);
        }
        Ok(false)
    }

    fn run_commands(&mut self, host: &mut dyn Host, cx: &mut Context) -> Result<bool> {
        let started = cx.read_stopwatch();
        while let Some(source) = self.sources.front() {
            let reader = match &mut self.reader {
                Some(reader) => reader,
                None => {
                    cx.db.selected = 0;
                    self.reader.insert(open(source, self.loaded_bytes.clone())?)
                }
            };
            let offset = reader.offset();
            match reader.read().context("Bad file format reading the append only file")? {
                Record::Note(note) => {
                    self.notes.read(note, cx.db.keyspace.key_count());
                    let point = parse_resume_note(note);
                    self.resume_point =
                        point.filter(|(_, database)| *database < cx.db.keyspace.databases().len());
                }
                Record::Command(request) => {
                    self.resume_point = None;
                    self.notes.pass_command();
                    let prepared = cx.prepare(request);
                    let name = || Error::excerpt(request.get(0).unwrap_or_default());
                    let Some(command) = prepared.command else {
                        bail!(
                            "Unknown command '{}' reading the append only file, at offset {offset}",
                            name()
                        )
                    };
                    let errors = cx.stats.unexpected_errors;
                    cx.execute(host, request, &prepared);
                    // Later commands would land in the wrong database, or this one's data be dropped.
                    if cx.stats.unexpected_errors > errors
                        && (command.full_name == "select" || !command.accepts(request.len()))
                    {
                        bail!("The command '{}' at offset {offset} cannot be run here", name());
                    }
                    std::thread::sleep(Duration::from_micros(cx.config.key_load_delay as u64));
                }
                Record::End(ending) => {
                    let whole_len = reader.whole_len();
                    if ending == Ending::Torn || whole_len < source.len {
                        self.cut_torn_end(cx, whole_len)?;
                    }
                    self.reader = None;
                    self.sources.pop_front();
                }
            }
            if cx.last_stopwatch_reading() - started > SLICE_NANOS {
                break;
            }
        }
        Ok(self.sources.is_empty())
    }

    fn cut_torn_end(&self, cx: &Context, whole_len: u64) -> Result<()> {
        let source = &self.sources[0];
        if self.sources.iter().skip(1).any(|later| later.len > 0) {
            bail!(
                "Unexpected end of file at offset {whole_len}, and the truncated file is not the last file"
            );
        }
        if !cx.config.aof_load_truncated {
            bail!(
                "Unexpected end of file reading the append only file, at offset {whole_len}. aof-load-truncated yes would set the rest aside"
            );
        }
        let kept = cut(&source.path, whole_len).context("Cannot set its torn end aside")?;
        let (path, count) = (source.path.display(), source.len - whole_len);
        warn!(
            "{path} ended in the middle of a write. Its last {count} bytes were moved to {}",
            kept.display()
        );
        Ok(())
    }
}

fn open(source: &Source, bytes: Arc<AtomicU64>) -> io::Result<LogReader<Counted<Take<File>>>> {
    let mut file = File::open(&source.path)?;
    let len = logged_len(&mut file)?.saturating_sub(source.start);
    file.seek(SeekFrom::Start(source.start))?;
    Ok(LogReader::new(Counted { source: file.take(len), bytes }, source.start))
}

/// Shortens a file to `len`, after copying the rest to a new file, whose path it returns.
pub fn cut(path: &Path, len: u64) -> io::Result<PathBuf> {
    let names = (1..).map(|number| path.with_added_extension(format!("cut-{number}")));
    let kept = { names }.find(|name| !name.exists()).ok_or(io::ErrorKind::AlreadyExists)?;
    let mut file = File::options().read(true).write(true).open(path)?;
    file.seek(SeekFrom::Start(len))?;
    let mut draft = Draft::create(&kept)?;
    io::copy(&mut file, &mut draft)?;
    draft.sync()?;
    draft.publish()?;
    file.set_len(len)?;
    file.sync_all().map(|()| kept)
}
