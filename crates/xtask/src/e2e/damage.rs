//! A shard's only member, whose AOF is damaged.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::Stage;
use super::cluster::Cluster;
use super::kube::{volume, wait_for};

pub fn story(Stage { kube, .. }: &mut Stage) -> Result<()> {
    let spec = "{shards: 1, replicasPerShard: 0, config: {appendfsync: always}, storage: {whenDeleted: Delete}}";
    let only = Cluster::apply(kube, "only", spec)?;
    only.wait_ready()?;
    for key in ["first", "second", "third"] {
        only.ask("only", &["SET", key, "kept"])?;
    }
    let log: PathBuf = volume(&kube.get(&["pvc", "only-0-0"], "{.metadata.uid}")?)
        .join("appendonlydir/appendonly.aof.1.incr.aof");
    let mut bytes = fs::read(&log)?;
    let key_at = bytes.windows(6).position(|word| word == b"second").context("no such write")?;
    bytes[key_at - 4] = b'?';
    fs::write(&log, bytes)?;
    only.ask("only", &["SHUTDOWN", "NOSAVE", "NOW"])?;

    let mut message = String::new();
    wait_for("the condition to give a command", || {
        message = only.get(r#"{.status.conditions[?(@.type=="Ready")].message}"#)?;
        Ok(message.contains("run: kubectl "))
    })?;
    println!("  {message}");
    ensure!(message.contains("about 2 writes"), "it does not say what is lost");
    let command = message.split("run: kubectl ").nth(1).and_then(|rest| rest.split_once(" -p '"));
    let (words, patch) = command.context("the command has no patch")?;
    let patch = patch.split('\'').next().unwrap_or_default();
    kube.kubectl(&Vec::from_iter(words.split(' ').chain(["-p", patch])))?;
    only.wait_ready()?;
    ensure!(only.ask("only", &["KEYS", "*"])? == "first", "it does not have just what it said");
    only.delete()
}
