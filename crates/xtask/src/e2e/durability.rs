//! `durability: Replicated` while the node of a primary is cut off or powered off.

use std::process::Stdio;

use anyhow::{Result, ensure};

use super::Stage;
use super::cluster::Cluster;
use super::kube::{lab, wait_for};
use super::writer::Promise::{Lossless, OldWritesSurvive};
use super::writer::{Kind, Writer};
use crate::peers::Child;

pub fn story(Stage { kube, demo, writer }: &mut Stage) -> Result<()> {
    let spec =
        "{shards: 1, replicasPerShard: 2, durability: Replicated, storage: {whenDeleted: Delete}}";
    let safe = Cluster::apply(kube, "safe", spec)?;
    safe.wait_ready()?;
    let mut watch = kube.client(std::env::current_exe()?);
    watch.args(["durability", "--watch", &format!("{}:6379", safe.host("safe")?)]);
    let mut watch =
        Child(watch.env("REDISCLI_AUTH", safe.password()?).stdin(Stdio::piped()).spawn()?);
    let mut strict = Writer::start(kube, &safe, Kind::Cluster)?;
    for (lose, restore, what) in
        [("cut-node", "heal-node", "cut off"), ("stop-node", "start-node", "powered off")]
    {
        let node = safe.primaries(".spec.nodeName")?.remove(0);
        let number = node.trim_start_matches("node");
        lab(&[lose, number])?;
        wait_for("a new primary", || {
            Ok(matches!(&safe.primaries(".spec.nodeName")?[..], [new] if *new != node))
        })?;
        wait_for("it to serve", || Ok(safe.ask("safe", &["SET", "key", what])? == "OK"))?;
        lab(&[restore, number])?;
        wait_for("the node", || Ok(kube.get(&["node", &node], "{.spec.taints}")?.is_empty()))?;
        for cluster in [&safe, &*demo] {
            cluster.wait_replaced(&[])?;
        }
        strict.check(&format!("a Replicated primary's node {what}"), Lossless)?;
    }
    drop((strict, watch.0.stdin.take()));
    ensure!(watch.0.wait()?.success(), "what the clients saw is not linearizable");
    safe.delete()?;
    writer.check("the same nodes lost", OldWritesSurvive)
}
