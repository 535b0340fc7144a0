//! `redoubt task`: does the job in a folder, and leaves its result there.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use jiff::{SignedDuration, Timestamp};
use redoubt_client::Endpoint;
use redoubt_client::tls::{Identity, Trust};
use redoubt_transfer::backup::{self, Backup, Retention};
use redoubt_transfer::import::Import;
use redoubt_transfer::store::{Directory, Keys, S3, S3Options, Store};
use redoubt_transfer::{CommandTable, Destination, Progress, Summary, restore};

use super::backups::is_folder_of;
use super::{Found, RESULT_FILE, Receipt, SECRET_FOLDER, Work, read_job};
use crate::resource::{Location, period_of};
use crate::view::size;

const LONGEST_MESSAGE: usize = 1000;
const WATCH_INTERVAL: Duration = Duration::from_millis(250);
const WATCHES_PER_REPORT: u32 = 20;

pub fn run(folder: &Path, commands: &'static CommandTable) -> Result<()> {
    let (progress, (alive, ended)) = (Progress::default(), mpsc::channel::<()>());
    let outcome = thread::scope(|scope| {
        let progress = &progress;
        scope.spawn(move || {
            for round in (1..).take_while(|_| {
                ended.recv_timeout(WATCH_INTERVAL) == Err(RecvTimeoutError::Timeout)
            }) {
                watch(folder, progress, round % WATCHES_PER_REPORT == 0);
            }
        });
        let _alive = alive;
        work(folder, commands, progress)
    });
    let shorten = |mut text: String| {
        text.truncate(text.floor_char_boundary(LONGEST_MESSAGE));
        text.replace(char::is_control, " ")
    };
    let result = match &outcome {
        Ok(receipt) => serde_json::to_string(&Receipt {
            message: shorten(receipt.message.clone()),
            ..receipt.clone()
        })?,
        Err(error) => shorten(format!("{error:#}")),
    };
    fs::write(folder.join(RESULT_FILE), result).context("cannot write the result")?;
    outcome.map(|receipt| tracing::info!("Done. {}", receipt.message))
}

fn watch(folder: &Path, progress: &Progress, reports: bool) {
    if let Ok((job, _)) = read_job(folder)
        && matches!(job.work, Work::Import { source, .. } if !source.follow)
    {
        progress.cuts_over.store(true, Relaxed);
    }
    let [keys, done, changes, lag] =
        [&progress.keys, &progress.done, &progress.changes, &progress.lag_bytes]
            .map(|count| count.load(Relaxed));
    match (reports, progress.is_following.load(Relaxed)) {
        (false, _) => {}
        (true, true) => {
            tracing::info!("Following: {changes} changes applied, and a lag of {}", size(lag))
        }
        (true, false) if keys == 0 => tracing::info!("{} so far", size(done)),
        (true, false) => tracing::info!("{keys} keys so far"),
    }
}

fn work(folder: &Path, commands: &'static CommandTable, progress: &Progress) -> Result<Receipt> {
    let (job, record) = read_job(folder)?;
    let seeds = job
        .members
        .iter()
        .map(|at| record.credentials.endpoint(*at))
        .collect::<Result<Vec<_>>>()?;
    let secret = Secret { folder, name: job.work.secret_name().map_or("", String::as_str) };
    let target = |database: &Option<u32>| Destination {
        seeds: seeds.clone(),
        database: database.map(|index| index as usize),
        clears: true,
    };
    let receipt = |summary: Summary| Receipt { message: summary.to_string(), ..Receipt::default() };
    match &job.work {
        Work::Restore { source, database } => {
            restore::run(&*secret.store(source)?, &target(database), progress).map(receipt)
        }
        Work::Import { source, database } => {
            let endpoint =
                Endpoint::parse(&source.url, secret.text("password").as_deref(), &secret.trust())?;
            Import { source: endpoint, follows: source.follow, commands, progress }
                .run(&target(database))
                .map(receipt)
        }
        Work::Find { destination, name, folder } => {
            let is_wanted =
                |it: &str| if folder.is_empty() { is_folder_of(name, it) } else { it == folder };
            let Some((folder, manifest)) = backup::find(&*secret.store(destination)?, is_wanted)?
            else {
                return Ok(Receipt::default());
            };
            Ok(Receipt {
                bytes: manifest.bytes(),
                completed_at: Timestamp::from_second(manifest.completed_at.as_second())?,
                found: Some(Found {
                    folder,
                    cluster_id: manifest.cluster_id,
                    started_at: manifest.started_at,
                }),
                ..Receipt::default()
            })
        }
        Work::Backup { destination, folder, started_at, retention, schedule } => {
            let (store, cluster_id) =
                (&*secret.store(destination)?, record.credentials.cluster_id());
            let backup = Backup {
                seeds,
                store,
                folder: folder.clone(),
                cluster_id,
                started_at: *started_at,
                progress,
            };
            let manifest = backup.run()?;
            let days = retention.as_ref().and_then(|it| it.days);
            let pruned = backup.prune(Retention {
                count: retention.as_ref().map_or(usize::MAX, |it| it.count as usize),
                max_age: days.map(|days| SignedDuration::from_hours(24 * i64::from(days))),
                period_of: &|time| period_of(schedule.as_deref(), time),
            });
            Ok(Receipt {
                message: pruned
                    .as_ref()
                    .err()
                    .map(|it| format!("older backups were not removed: {it:#}"))
                    .unwrap_or_default(),
                bytes: manifest.bytes(),
                completed_at: Timestamp::from_second(manifest.completed_at.as_second())?,
                oldest_kept: pruned.as_ref().ok().map(|it| it.oldest_kept),
                gaps: pruned.map(|it| it.gaps).unwrap_or_default(),
                found: None,
            })
        }
    }
}

struct Secret<'a> {
    folder: &'a Path,
    name: &'a str,
}

impl Secret<'_> {
    /// A value saved by `echo` or an editor has a mark or a line break that is no part of it.
    fn text(&self, key: &str) -> Option<String> {
        let text = fs::read_to_string(self.folder.join(SECRET_FOLDER).join(key)).ok()?;
        Some(text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).into())
    }

    fn trust(&self) -> Trust {
        let identity = self.text("tls.crt").zip(self.text("tls.key"));
        Trust {
            authorities: self.text("ca.crt").map(Vec::from),
            identity: identity
                .map(|(chain, key)| Identity { chain: chain.into(), key: key.into() }),
        }
    }

    fn store(&self, location: &Location) -> Result<Box<dyn Store>> {
        let Some(s3) = location.s3.clone() else {
            return Ok(Box::new(Directory(std::path::absolute(
                location.directory.as_deref().unwrap_or("."),
            )?)));
        };
        // These go into HTTP headers.
        let word = |key| {
            self.text(key)
                .map(|it| it.trim().to_owned())
                .filter(|it| it.chars().all(|c| c.is_ascii_graphic()))
        };
        let required = |key| {
            word(key)
                .with_context(|| format!("Secret {} has no {key} of plain text; add it", self.name))
        };
        let keys = || {
            anyhow::Ok(Keys {
                access_key_id: required("AWS_ACCESS_KEY_ID")?,
                secret_access_key: required("AWS_SECRET_ACCESS_KEY")?,
                session_token: word("AWS_SESSION_TOKEN"),
            })
        };
        Ok(Box::new(S3::new(S3Options {
            keys: (!s3.ambient_identity).then(keys).transpose()?,
            bucket: s3.bucket,
            prefix: s3.path,
            endpoint: s3.endpoint,
            region: s3.region,
            trust: self.trust(),
        })?))
    }
}
