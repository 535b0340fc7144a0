//! Backups and bootstraps. The operator only decides: a task moves the data, in a pod or a process of its own, so that
//! it has its own memory and identity and goes on when the operator restarts. A cluster has one task at a time.

pub mod backups;
pub mod bootstrap;
mod restored;
pub mod worker;

use std::net::SocketAddr;

use anyhow::{Context, Result, bail};
use backups::Backup;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::credentials::digest;
use crate::observe::Picture;
use crate::platform::Platform;
use crate::reconcile::Report;
use crate::record::Record;
use crate::resource::{Import, Location, Retention, Spec};

/// A task's folder has `job/` with these two, `secret/` with the keys of the job's Secret, and its result.
pub const JOB_FILE: &str = "job/job.json";
pub const RECORD_FILE: &str = "job/record.json";
pub const SECRET_FOLDER: &str = "secret";
pub const RESULT_FILE: &str = "result";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Job {
    pub members: Vec<SocketAddr>,
    pub work: Work,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Work {
    Backup {
        destination: Location,
        folder: String,
        started_at: Timestamp,
        retention: Option<Retention>,
        /// Its times begin retention's periods.
        #[serde(default)]
        schedule: Option<String>,
    },
    /// Looks for the files of a backup that was taken earlier.
    Find {
        destination: Location,
        name: String,
        /// Empty if it is not known.
        folder: String,
    },
    Restore {
        source: Location,
        database: Option<u32>,
    },
    Import {
        source: Import,
        database: Option<u32>,
    },
}

/// What a task leaves when it has succeeded. Kubernetes keeps 4 KiB of it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Receipt {
    pub message: String,
    pub bytes: u64,
    pub completed_at: Timestamp,
    /// This cluster's backups in the same destination that began earlier have been removed.
    pub oldest_kept: Option<Timestamp>,
    /// So have those that began at these times.
    #[serde(default)]
    pub gaps: Vec<Timestamp>,
    #[serde(default)]
    pub found: Option<Found>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Found {
    pub folder: String,
    pub cluster_id: String,
    pub started_at: Timestamp,
}

#[derive(Clone, Debug, PartialEq)]
pub enum TaskState {
    Running,
    Succeeded(Receipt),
    Failed(String),
}

impl TaskState {
    /// `how` is for a task that had no time to say why it failed.
    pub fn of_ended(has_succeeded: bool, result: &str, how: &str) -> TaskState {
        match serde_json::from_str(result) {
            Ok(receipt) if has_succeeded => TaskState::Succeeded(receipt),
            Err(_) if !result.trim().is_empty() => {
                TaskState::Failed(result.trim().replace(char::is_control, " "))
            }
            _ => TaskState::Failed(format!("its task ended ({how})")),
        }
    }
}

impl Work {
    pub fn secret_name(&self) -> Option<&String> {
        match self {
            Work::Backup { destination: location, .. }
            | Work::Find { destination: location, .. }
            | Work::Restore { source: location, .. } => location.secret_name(),
            Work::Import { source, .. } => source.secret_name.as_ref(),
        }
    }
}

pub fn time_of(seen: &Picture) -> Timestamp {
    Timestamp::from_second(seen.now as i64).unwrap_or_default()
}

pub struct Pass<'a, P> {
    pub platform: &'a P,
    pub spec: &'a Spec,
    pub seen: &'a Picture,
    pub backups: &'a [Backup],
}

impl<P: Platform> Pass<'_, P> {
    pub async fn run(&self, record: &mut Record, report: &mut Report) -> Result<()> {
        let loading = self.bootstrap(record, report).await?;
        let current = match self.back_up(record, report).await?.or(loading) {
            None => self.find_restored(record, report).await?,
            busy => busy,
        };
        for name in self.platform.tasks().keys().filter(|name| Some(*name) != current.as_ref()) {
            self.platform.delete_task(name).await?;
        }
        Ok(())
    }

    /// Another attempt has another name, so one's result is never taken for another's.
    fn task_name(&self, purpose: &str, attempt: &impl Serialize) -> String {
        let attempt = digest(serde_json::json!(attempt).to_string());
        format!("{}-{purpose}-{}", self.platform.cluster(), &attempt[..8])
    }

    fn job(&self, work: Work) -> Job {
        Job {
            members: self.seen.members.values().filter_map(|member| member.address).collect(),
            work,
        }
    }

    /// Starts the task unless it exists, or an earlier one still does.
    async fn ensure_task(&self, name: &str, work: Work, record: &Record) -> Result<TaskState> {
        let (mut tasks, job) = (self.platform.tasks(), self.job(work));
        match tasks.remove(name) {
            Some(TaskState::Running) => self.platform.update_task(name, &job).await?,
            Some(ended) => return Ok(ended),
            None if !tasks.is_empty() => {}
            None => {
                if let Some(secret) = job.work.secret_name()
                    && self.platform.secret(secret).await?.is_none()
                {
                    return Ok(TaskState::Failed(self.platform.missing_secret(secret)));
                }
                let mut spec = self.spec.clone();
                if matches!(job.work, Work::Find { .. }) {
                    // The cluster's own image may be from before there was such work.
                    spec.image = Some(self.platform.own_image().to_owned());
                }
                if let Err(error) = self.platform.start_task(name, &job, &spec, record).await {
                    return Ok(TaskState::Failed(format!(
                        "cannot start its task: {}",
                        crate::reconcile::explain(&error)
                    )));
                }
            }
        }
        Ok(TaskState::Running)
    }
}

/// Reads a job and the record beside it.
fn read_job(folder: &std::path::Path) -> Result<(Job, Record)> {
    let read =
        |name| std::fs::read(folder.join(name)).with_context(|| format!("cannot read {name}"));
    let job: Job =
        serde_json::from_slice(&read(JOB_FILE)?).context("the job is from another release")?;
    if job.members.is_empty() {
        bail!("the cluster has no member");
    }
    Ok((job, Record::decode(&read(RECORD_FILE)?)?))
}
