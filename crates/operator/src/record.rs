//! What the controller stores about a cluster between passes.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::config::{self, Config};
use crate::credentials::Credentials;
use crate::plan::Memory;
use crate::resource::{Resources, Spec};
use crate::tasks::backups::Memo;
use crate::tasks::bootstrap::Stage;

const FORMAT: u32 = 1;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    format: u32,
    /// The last spec that passed admission, with its image filled in. A refused edit leaves this one in force.
    pub accepted: Option<Spec>,
    pub credentials: Credentials,
    pub memory: Memory,
    /// It is decided once, when the first spec is accepted.
    #[serde(default)]
    pub bootstrap: Option<Stage>,
    #[serde(default)]
    pub backups: Memo,
    /// Where it was written, in terms that no copy shares. Release 0.1.0 did not say.
    #[serde(default)]
    pub home: Option<String>,
}

impl Record {
    pub fn new() -> Result<Self> {
        let credentials = Credentials::new()?;
        Ok(Self {
            format: FORMAT,
            accepted: None,
            credentials,
            memory: Memory::default(),
            bootstrap: None,
            backups: Memo::default(),
            home: None,
        })
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let value: Value = serde_json::from_slice(bytes)?;
        let format = value["format"].as_u64().context("it has no format version")?;
        ensure!(
            format <= FORMAT.into(),
            "it has format {format}, from a later Redoubt; this one reads up to {FORMAT}"
        );
        // serde's own message may quote a password.
        serde_path_to_error::deserialize(value)
            .map_err(|error| anyhow::anyhow!("{} is damaged", error.path()))
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a record is plain data")
    }
}

/// All that a member is made from.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Template {
    pub image: String,
    pub resources: Resources,
    pub pod_template: Option<Value>,
    pub config: Config,
}

impl Template {
    pub fn of(spec: &Spec) -> Self {
        Self {
            image: spec.image.clone().unwrap_or_default(),
            resources: spec.resources.clone(),
            pod_template: spec.pod_template.clone(),
            config: config::for_spec(spec),
        }
    }

    /// Names the part that only a new process can take on. It hashes what the user wrote and not the pod made from
    /// it, so a new operator restarts nothing.
    pub fn revision(&self) -> String {
        let mut inputs =
            json!([self.image, self.resources.requests, self.resources.limits, self.pod_template]);
        inputs.sort_all_objects();
        let fnv = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        format!("{:016x}", inputs.to_string().bytes().fold(0xcbf2_9ce4_8422_2325, fnv))
    }

    /// That of the Sentinels which watch such servers. They share the image and the placement, and need little room.
    pub fn for_sentinel(&self) -> Self {
        let amounts = |cpu: &str, memory: &str| {
            [("cpu".into(), cpu.into()), ("memory".into(), memory.into())].into()
        };
        let resources =
            Resources { requests: amounts("10m", "32Mi"), limits: amounts("500m", "128Mi") };
        Self { resources, config: config::for_sentinel(&self.config), ..self.clone() }
    }

    pub fn config_at(&self, ip: IpAddr) -> Config {
        let mut config = self.config.clone();
        config.insert(config::ANNOUNCED_IP.into(), ip.to_string());
        config
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// If this fails, upgrading the operator restarts every database.
    #[test]
    fn a_revision_never_changes_between_releases() {
        let spec = json!({"image": "redoubt:1", "resources": {"limits": {"memory": "1Gi"}}, "config": {"hz": 20}});
        assert_eq!(Template::of(&Spec::parse(spec).unwrap()).revision(), "0c1113942bbbefa0");
    }

    #[test]
    fn a_record_of_format_1_opens() {
        let record = Record::decode(include_bytes!("../tests/data/record-1.json")).unwrap();
        assert_eq!(record.accepted.as_ref().unwrap().shards, 3);
        assert!(record.memory.formed);
        assert_eq!(record.memory.identities.len(), 6);
        assert!(Record::decode(&record.encode()).unwrap() == record);
    }

    #[test]
    fn a_record_from_a_later_release_is_refused() {
        let error = Record::decode(br#"{"format": 2}"#).err().unwrap();
        assert!(error.to_string().contains("later Redoubt"), "{error}");
    }
}
