//! Saves a namespace and puts it back, as Velero does: the same names, labels, annotations, Secrets and files, with new
//! UIDs and addresses, no owners and no status.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::kube::{Kube, volume};
use crate::workspace::output;

/// In the order in which Velero restores them.
const KINDS: &str =
    "pvc,secrets,pods,replicasets,services,deployments,pdb,redisclusterbackups,redisclusters";

pub struct Snapshot {
    objects: Vec<Value>,
    /// A folder for each claim, by its name.
    files: TempDir,
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn remove(object: &mut Value, is_dropped: impl Fn(&str) -> bool) {
    object.as_object_mut().into_iter().for_each(|fields| fields.retain(|key, _| !is_dropped(key)));
}

fn as_new(mut object: Value) -> Value {
    remove(&mut object, |key| key == "status");
    remove(&mut object["metadata"], |key| !["name", "labels", "annotations"].contains(&key));
    remove(&mut object["metadata"]["annotations"], |key| {
        key.starts_with("pv.kubernetes.io/") || key.starts_with("volume.")
    });
    if let Some(spec) = object.get_mut("spec") {
        remove(spec, |key| ["clusterIP", "clusterIPs", "nodeName", "volumeName"].contains(&key));
    }
    object
}

impl Snapshot {
    pub fn take(kube: &Kube) -> Result<Self> {
        let list: Value = serde_json::from_str(&kube.kubectl(&["get", KINDS, "--output=json"])?)?;
        let objects = list["items"].as_array().context("kubectl gave no list")?.clone();
        let files = tempfile::tempdir()?;
        for claim in objects.iter().filter(|object| object["kind"] == "PersistentVolumeClaim") {
            let (name, uid) = (text(&claim["metadata"]["name"]), text(&claim["metadata"]["uid"]));
            output(Command::new("cp").arg("-a").arg(volume(uid)).arg(files.path().join(name)))?;
            // The lab's nodes share one kernel, and a real copy starts under another.
            let promises = files.path().join(name).join("durability.json");
            if let Ok(state) = fs::read_to_string(&promises) {
                let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
                fs::write(promises, state.replace(boot.trim(), "another machine's"))?;
            }
        }
        Ok(Self { objects: objects.into_iter().map(as_new).collect(), files })
    }

    /// Restores the objects whose kinds are chosen.
    pub fn restore(&self, kube: &Kube, is_chosen: impl Fn(&str) -> bool) -> Result<()> {
        let (claims, others): (Vec<_>, Vec<_>) = (self.objects.iter())
            .filter(|object| is_chosen(text(&object["kind"])))
            .partition(|object| object["kind"] == "PersistentVolumeClaim");
        self.create(kube, &claims)?;
        for name in claims.iter().map(|claim| text(&claim["metadata"]["name"])) {
            let uid = kube.get(&["pvc", name], "{.metadata.uid}")?;
            output(
                Command::new("cp").arg("-a").arg(self.files.path().join(name)).arg(volume(&uid)),
            )?;
        }
        self.create(kube, &others)
    }

    fn create(&self, kube: &Kube, objects: &[&Value]) -> Result<()> {
        if objects.is_empty() {
            return Ok(());
        }
        let path = self.files.path().join("objects.json");
        fs::write(
            &path,
            json!({"apiVersion": "v1", "kind": "List", "items": objects}).to_string(),
        )?;
        kube.kubectl(&["create", "--filename", &path.to_string_lossy()]).map(drop)
    }
}
