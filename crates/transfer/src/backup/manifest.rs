//! The files of a backup's folder.
//!
//! ```text
//! unfinished.json       first to come and last to go: whose the folder is, and what to abandon
//! redoubt-shard-N.rdb   a plain RDB
//! manifest.json         written last; without it the folder is no backup
//! ```

use std::io::Read;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use redoubt_client::SlotRanges;
use redoubt_store::SLOT_COUNT;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::store::{Store, join};

pub const MANIFEST: &str = "manifest.json";
pub const UNFINISHED: &str = "unfinished.json";
pub const SHARD_PREFIX: &str = "redoubt-shard-";
pub const FORMAT: u64 = 1;
const MAX_BYTES: u64 = 4 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    pub format: u64,
    /// Tells this cluster from an earlier or another one of the same name.
    pub cluster_id: String,
    pub started_at: Timestamp,
    pub completed_at: Timestamp,
    pub files: Vec<File>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct File {
    pub name: String,
    /// Any key that it holds outside these was on its way to or from another shard.
    pub slots: SlotRanges,
    pub taken_at: Timestamp,
    pub bytes: u64,
    pub sha256: String,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Unfinished {
    pub format: u64,
    pub cluster_id: String,
    /// Each file's name and ticket.
    pub uploads: Vec<(String, String)>,
}

pub fn hex(digest: ring::digest::Context) -> String {
    digest.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn read<T: DeserializeOwned>(store: &dyn Store, folder: &str, name: &str) -> Result<Option<T>> {
    let name = join(folder, name);
    let Some((file, _)) = store.open(&name)? else { return Ok(None) };
    let parse = || {
        let mut text = String::new();
        file.take(MAX_BYTES).read_to_string(&mut text)?;
        let value: serde_json::Value = serde_json::from_str(text.trim_start_matches('\u{feff}'))?;
        let format = value["format"].as_u64().context("it has no format version")?;
        ensure!(
            format <= FORMAT,
            "it has format {format}, from a later Redoubt; this one reads up to {FORMAT}"
        );
        Ok(serde_json::from_value(value)?)
    };
    parse().map(Some).with_context(|| format!("cannot read {}", store.describe(&name)))
}

pub fn write(store: &dyn Store, folder: &str, name: &str, content: &impl Serialize) -> Result<()> {
    store.put(&join(folder, name), (serde_json::to_string_pretty(content)? + "\n").as_bytes())
}

impl Manifest {
    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.bytes).sum()
    }

    pub fn check(&self) -> Result<()> {
        let mut counts = vec![0_usize; SLOT_COUNT];
        for &(first, last) in self.files.iter().flat_map(|file| &file.slots) {
            for count in
                counts.get_mut(first.into()..=last.into()).context("it has no such slots")?
            {
                *count += 1;
                ensure!(*count == 1, "it has a slot twice");
            }
        }
        ensure!(!counts.contains(&0), "it lacks some slots");
        Ok(())
    }
}
