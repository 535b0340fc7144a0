//! The status view: what the platform says of a cluster, and what each of its members says now.

mod text;

use std::net::SocketAddr;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use redoubt_client::Connection;
use serde::{Deserialize, Serialize};
pub use text::size;

use crate::credentials::Credentials;
use crate::member::MemberId;
use crate::observe::CONNECTIONS_AT_ONCE;
use crate::resource::BackupSummary;
use crate::slots::Slots;

const PATIENCE: Duration = Duration::from_secs(2);
const HOT_SLOTS: usize = 5;

/// What the platform knows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Outline {
    pub name: String,
    /// `Ready`, or the reason why it is not.
    pub state: String,
    /// What the operator is doing, or waits for.
    pub messages: Vec<String>,
    pub place_title: String,
    #[serde(rename = "members")]
    pub parts: Vec<Part>,
    pub external_address: String,
    pub backup: Option<BackupSummary>,
}

/// A server, a Sentinel or a proxy.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Part {
    pub name: String,
    pub address: Option<SocketAddr>,
    /// Its node, or its process id.
    pub place: String,
    pub is_proxy: bool,
    pub shard: Option<u16>,
    pub role: String,
    pub slots: String,
    pub load: Option<Load>,
    /// Why it does not serve.
    pub problem: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Load {
    pub keys: u64,
    pub memory_bytes: u64,
    /// Zero for no limit.
    pub max_memory_bytes: u64,
    pub commands_per_second: u64,
    pub offset: u64,
    /// How far a replica is behind its primary.
    pub lag_bytes: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct HotSlot {
    pub slot: u16,
    pub member: String,
    /// Since the member started.
    pub requests: u64,
    pub keys: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct View {
    #[serde(flatten)]
    pub outline: Outline,
    pub hot_slots: Vec<HotSlot>,
}

impl View {
    pub(crate) fn gather(mut outline: Outline, credentials: &Credentials) -> Result<View> {
        let (cluster, mut hot_slots) = (outline.name.clone(), Vec::new());
        let survey = |part: &mut Part| {
            part.ask(&cluster, credentials).unwrap_or_else(|error| {
                part.problem = format!("does not answer: {}", error.root_cause());
                Vec::new()
            })
        };
        for batch in outline.parts.chunks_mut(CONNECTIONS_AT_ONCE) {
            thread::scope(|scope| {
                let threads =
                    Vec::from_iter(batch.iter_mut().map(|part| scope.spawn(|| survey(part))));
                hot_slots.extend(
                    threads.into_iter().flat_map(|thread| thread.join().unwrap_or_default()),
                );
            });
        }
        hot_slots.sort_by_key(|hot| (std::cmp::Reverse(hot.requests), hot.slot));
        hot_slots.truncate(HOT_SLOTS);
        outline.parts.sort_by_key(|part| {
            (part.is_proxy, part.shard.is_none(), part.shard, part.role != "primary")
        });
        for shard in outline.parts.chunk_by_mut(|a, b| a.shard == b.shard) {
            let [first, rest @ ..] = shard else { continue };
            let Some(primary) = first.load.as_ref().filter(|_| first.role == "primary") else {
                continue;
            };
            for load in rest.iter_mut().filter_map(|part| part.load.as_mut()) {
                load.lag_bytes = Some(primary.offset.saturating_sub(load.offset));
            }
        }
        Ok(View { outline, hot_slots })
    }

    pub fn first_primary(&self) -> Option<SocketAddr> {
        self.outline.parts.iter().find(|part| part.role == "primary")?.address
    }
}

impl Part {
    pub(crate) fn connect(&self, credentials: &Credentials) -> Result<Connection> {
        Connection::open_within(
            &credentials.endpoint(self.address.context("it has no address")?)?,
            PATIENCE,
        )
    }

    fn ask(&mut self, cluster: &str, credentials: &Credentials) -> Result<Vec<HotSlot>> {
        let id = MemberId::from_name(&self.name, cluster);
        self.shard = id.filter(|id| !id.is_sentinel()).map(|id| id.shard);
        self.role =
            id.map_or("proxy", |id| if id.is_sentinel() { "sentinel" } else { "unknown" }).into();
        if self.is_proxy {
            return Ok(Vec::new());
        }
        let mut connection = self.connect(credentials)?;
        let info = connection.info()?;
        if self.shard.is_none() {
            return Ok(Vec::new());
        }
        self.role = if info.is_primary() { "primary" } else { "replica" }.into();
        self.load = Some(Load {
            keys: info.keys(),
            memory_bytes: info.number("used_memory"),
            max_memory_bytes: info.number("maxmemory"),
            commands_per_second: info.number("instantaneous_ops_per_sec"),
            offset: info.number("master_repl_offset"),
            lag_bytes: None,
        });
        if info.number("loading") == 1 {
            self.problem = format!("loading, {}%", info.text("loading_loaded_perc"));
        } else if info.text("master_link_status") == "down" {
            self.problem = "not in sync".into();
        } else if info.is_primary() && info.number("cluster_enabled") == 1 {
            return self.ask_primary(&mut connection);
        } else if info.is_primary() {
            self.slots = "all".into();
        }
        Ok(Vec::new())
    }

    fn ask_primary(&mut self, connection: &mut Connection) -> Result<Vec<HotSlot>> {
        let own = connection.call(&["CLUSTER", "MYID"])?;
        let rows = connection.call(&["CLUSTER", "SLOTS"])?;
        let ranges = rows.items().iter().filter_map(|row| match row.items() {
            [first, last, primary, ..] if primary.items().get(2) == Some(&own) => {
                Some(first.integer()? as u16..=last.integer()? as u16)
            }
            _ => None,
        });
        self.slots = Slots::from_ranges(ranges).to_string();
        // With the count turned off this is an error, which lists none.
        let hottest = connection.ask(&[
            "CLUSTER",
            "SLOT-STATS",
            "ORDERBY",
            "requests",
            "LIMIT",
            &HOT_SLOTS.to_string(),
        ])?;
        let hot_slots = hottest.items().iter().filter_map(|row| {
            let [slot, counts] = row.items() else { return None };
            let count = |name| Some(counts.field(name)?.integer()? as u64);
            let (slot, member) = (slot.integer()? as u16, self.name.clone());
            Some(HotSlot {
                slot,
                member,
                requests: count("requests").filter(|it| *it > 0)?,
                keys: count("key-count")?,
            })
        });
        Ok(hot_slots.collect())
    }
}
