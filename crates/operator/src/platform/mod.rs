//! What runs the members. A value that implements [`Platform`] stands for one cluster.

pub mod kubernetes;
pub mod local;

use std::collections::BTreeMap;

use anyhow::Result;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::config::Config;
use crate::credentials::{Credentials, SecretData};
use crate::member::{Mark, Member, MemberId};
use crate::record::{Record, Template};
use crate::resource::Spec;

/// An error that is the spec's fault is a [`crate::resource::Invalid`]. Every action can be repeated, and one that is
/// cut short leaves a state that [`Platform::members`] reports truly.
pub(crate) trait Platform {
    /// Whether clients need a password where the spec does not say.
    const NEEDS_PASSWORD: bool;

    fn cluster(&self) -> &str;

    /// The image of a new cluster whose spec names none.
    fn default_image(&self) -> &str;

    async fn load(&mut self) -> Result<Option<Record>>;

    /// Stores the record, and hands its credentials to members that start from now on.
    async fn save(&mut self, record: &Record) -> Result<()>;

    async fn members(&mut self) -> Result<BTreeMap<MemberId, Member>>;

    /// Refuses a spec that this platform cannot run. It changes nothing.
    async fn check(&self, spec: &Spec) -> Result<()>;

    /// One of the user's own Secrets.
    async fn secret(&self, name: &str) -> Result<Option<SecretData>>;

    /// Says that there is no such Secret, and what to do.
    fn missing_secret(&self, name: &str) -> String;

    /// The Secret `<cluster>-<purpose>`, made if it is not there.
    async fn generated_secret(
        &self,
        spec: &Spec,
        purpose: &str,
        make: impl FnOnce() -> Result<SecretData>,
    ) -> Result<SecretData>;

    /// The names by which clients reach the cluster and its members.
    fn host_names(&self) -> Vec<String>;

    /// Where members find the files of their credentials.
    fn secrets_dir(&self) -> String;

    /// Hastens the saved credentials' files to a running member.
    async fn deliver(&self, id: MemberId, credentials: &Credentials) -> Result<()>;

    /// Keeps what is around the members, such as Services and the size of disks, as the spec says.
    async fn maintain(&self, spec: &Spec) -> Result<()>;

    async fn create(&self, id: MemberId, spec: &Spec, template: &Template) -> Result<()>;

    async fn stop(&self, id: MemberId) -> Result<()>;

    async fn fence(&self, id: MemberId) -> Result<()>;

    /// Deletes the member's process and its disk.
    async fn discard(&self, id: MemberId) -> Result<()>;

    async fn release_address(&self, id: MemberId) -> Result<()>;

    /// Makes this the config that the member would restart with.
    async fn store_config(&self, id: MemberId, config: &Config) -> Result<()>;

    async fn mark(&self, id: MemberId, mark: Mark) -> Result<()>;

    /// Tells the user what was done.
    async fn announce(&self, action: &str, message: &str);
}

/// The end of a crashed server's log, on one line.
fn last_words(log: &str) -> String {
    const LINES: usize = 3;
    let lines: Vec<_> = log.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    lines[lines.len().saturating_sub(LINES)..].join(" ")
}

/// The signals that ask the controller to stop.
struct Signals([Signal; 2]);

impl Signals {
    fn listen() -> Result<Self> {
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}
