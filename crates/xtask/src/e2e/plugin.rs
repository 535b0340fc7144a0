//! `kubectl redoubt`, found by kubectl on the PATH.

use std::fs;
use std::os::unix::fs::symlink;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::Stage;
use super::cluster::Cluster;
use super::kube::{Kube, scratch, wait_for};
use super::writer::Promise::Seamless;
use crate::workspace::output;

pub fn plugin(kube: &Kube, args: &[&str]) -> Result<String> {
    let folder = scratch().join("bin");
    fs::create_dir_all(&folder)?;
    _ = fs::remove_file(folder.join("kubectl-redoubt"));
    symlink(&kube.binary, folder.join("kubectl-redoubt"))?;
    let mut kubectl = kube.client("kubectl");
    kubectl.env("PATH", format!("{}:{}", folder.display(), std::env::var("PATH")?));
    Ok(output(kubectl.args(["redoubt", "--namespace", kube.namespace]).args(args))?
        .trim_end()
        .to_owned())
}

pub fn view(kube: &Kube, cluster: &Cluster) -> Result<Value> {
    Ok(serde_json::from_str(&plugin(kube, &["status", &cluster.name, "--output", "json"])?)?)
}

/// Promotes a replica.
pub fn switch_over(kube: &Kube, cluster: &Cluster) -> Result<()> {
    let view = view(kube, cluster)?;
    let replica =
        view["members"].as_array().into_iter().flatten().find(|member| member["role"] == "replica");
    let name = replica
        .and_then(|member| member["name"].as_str())
        .with_context(|| format!("no replica in {view}"))?;
    let said = plugin(kube, &["switchover", &cluster.name, name])?;
    ensure!(said.contains("is now"), "{said}");
    Ok(())
}

pub fn story(Stage { kube, demo, writer }: &mut Stage) -> Result<()> {
    ensure!(plugin(kube, &["cli", "demo", "SET", "greeting", "-1"])? == "OK");
    ensure!(plugin(kube, &["cli", "demo", "--member", "demo-2-1", "GET", "greeting"])? == "-1");
    let status = plugin(kube, &["status", "demo"])?;
    println!("{status}");
    let count = |word: &str| {
        status.lines().filter(|line| line.split_whitespace().nth(1) == Some(word)).count()
    };
    ensure!(
        status.starts_with("demo: Ready")
            && (count("primary"), count("replica")) == (3, 3)
            && status.contains("hot slot")
    );
    for (wrong, expected) in [
        (&["status", "none"][..], "not found"),
        (&["switchover", "demo", "x"], "x is not a server of demo"),
    ] {
        let refusal = plugin(kube, wrong).err().context("it was not refused")?.to_string();
        ensure!(refusal.contains(expected), "{refusal}");
    }
    let before = demo.pod_uids()?;
    plugin(kube, &["restart", "demo"])?;
    wait_for("the view to show the roll", || Ok(view(kube, demo)?["state"] == "Rolling"))?;
    demo.wait_replaced(&before)?;
    writer.check("a restart", Seamless)
}
