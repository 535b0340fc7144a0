//! One server process, restarted after a crash as the kubelet restarts a container.

use std::ffi::OsString;
use std::fs::{File, OpenOptions};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::member::Process;

const GRACE_PERIOD: Duration = Duration::from_secs(30);
/// A process that lived this long was working, so it restarts at once.
const STEADY_AFTER: Duration = Duration::from_secs(10);
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
const LOG_TAIL_BYTES: u64 = 1024;

pub struct Launch {
    pub program: PathBuf,
    pub arguments: Vec<OsString>,
    pub environment: Option<(&'static str, String)>,
    pub log: PathBuf,
}

impl Launch {
    pub fn command(&self) -> Result<Command> {
        let log = OpenOptions::new().append(true).create(true).open(&self.log)?;
        let mut command = Command::new(&self.program);
        // In a group of its own, so that Ctrl-C reaches only its supervisor.
        command
            .args(&self.arguments)
            .envs(self.environment.clone())
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .process_group(0);
        #[cfg(target_os = "linux")]
        // SAFETY: the closure makes one async-signal-safe system call, and touches no memory.
        unsafe {
            // No process outlives a supervisor that was killed.
            command.pre_exec(|| {
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGINT);
                Ok(())
            });
        }
        Ok(command)
    }
}

enum State {
    Running { child: Child, since: Instant },
    Stopping { child: Child, deadline: Instant },
    Crashed { why: String, retry_at: Instant },
    Ended,
}

pub struct Supervised {
    launch: Launch,
    state: State,
    backoff: Duration,
    /// Where the present run's part of the log begins.
    log_start: u64,
    pub created: Instant,
}

impl Supervised {
    pub fn start(launch: Launch) -> Result<Self> {
        let mut process = Self {
            launch,
            state: State::Ended,
            backoff: Duration::ZERO,
            log_start: 0,
            created: Instant::now(),
        };
        process.spawn()?;
        Ok(process)
    }

    fn spawn(&mut self) -> Result<()> {
        let mut command = self.launch.command()?;
        self.log_start = self.launch.log.metadata()?.len();
        let child = command
            .spawn()
            .with_context(|| format!("cannot run {}", self.launch.program.display()))?;
        self.state = State::Running { child, since: Instant::now() };
        Ok(())
    }

    pub fn pid(&self) -> Option<u32> {
        match &self.state {
            State::Running { child, .. } | State::Stopping { child, .. } => Some(child.id()),
            _ => None,
        }
    }

    /// Notices an exit, restarts when that is due, and returns how the process ended if it just did unasked.
    pub fn tend(&mut self) -> Result<Option<ExitStatus>> {
        let now = Instant::now();
        let mut crash = None;
        match &mut self.state {
            State::Running { child, since } => {
                if let Some(status) = child.try_wait()? {
                    if now - *since >= STEADY_AFTER {
                        self.backoff = Duration::ZERO;
                    }
                    let why = format!(
                        "{status}: {} (see {})",
                        self.last_words(),
                        self.launch.log.display()
                    );
                    self.state = State::Crashed { why, retry_at: now + self.backoff };
                    self.backoff = (self.backoff * 2).clamp(FIRST_BACKOFF, LONGEST_BACKOFF);
                    crash = Some(status);
                }
            }
            State::Stopping { child, deadline } => {
                if child.try_wait()?.is_some() || now >= *deadline {
                    self.kill();
                }
            }
            State::Crashed { .. } | State::Ended => {}
        }
        if matches!(self.state, State::Crashed { retry_at, .. } if now >= retry_at) {
            self.spawn()?;
        }
        Ok(crash)
    }

    pub fn process(&self) -> Process {
        match &self.state {
            State::Running { .. } => Process::Running,
            State::Stopping { .. } => Process::Stopping,
            State::Crashed { why, .. } => Process::Failing(why.clone()),
            State::Ended => Process::Absent,
        }
    }

    fn last_words(&self) -> String {
        let read_tail = || {
            let mut log = File::open(&self.launch.log)?;
            log.seek(SeekFrom::Start(
                log.metadata()?.len().saturating_sub(LOG_TAIL_BYTES).max(self.log_start),
            ))?;
            let mut tail = Vec::new();
            log.read_to_end(&mut tail).map(|_| tail)
        };
        crate::platform::last_words(&String::from_utf8_lossy(&read_tail().unwrap_or_default()))
    }

    /// Asks the process to end, and kills it if it has not after the grace period.
    pub fn stop(&mut self, signal: libc::c_int) {
        self.state = match std::mem::replace(&mut self.state, State::Ended) {
            State::Running { child, .. } | State::Stopping { child, .. } => {
                // SAFETY: `kill` takes no pointers, and the id is still our child's because it has not been waited for.
                unsafe { libc::kill(child.id() as libc::pid_t, signal) };
                State::Stopping { child, deadline: Instant::now() + GRACE_PERIOD }
            }
            State::Crashed { .. } | State::Ended => State::Ended,
        };
    }

    pub fn kill(&mut self) {
        if let State::Running { child, .. } | State::Stopping { child, .. } = &mut self.state {
            let _ = child.kill();
            let _ = child.wait();
        }
        self.state = State::Ended;
    }
}

impl Drop for Supervised {
    fn drop(&mut self) {
        self.kill();
    }
}
