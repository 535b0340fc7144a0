//! A scheduled backup in S3, and a larger cluster that starts from it. The operator, a server and the task are killed
//! during each.

use anyhow::{Context, Result, ensure};

use super::Stage;
use super::cluster::Cluster;
use super::conduct::validate;
use super::kube::{Kube, wait_for};
use super::plugin::view;
use super::writer::Promise::Lossless;
use crate::peers::S3;
use crate::workspace::output;

/// The address of the lab's clients, as pods reach them.
pub const LAB_HOST: &str = "10.77.0.1";
const KEYS: usize = 100_000;

pub fn start_store(kube: &Kube) -> Result<S3> {
    kube.apply(S3::SECRET)?;
    S3::start_on(LAB_HOST, |program| kube.client(program))
}

fn kill(kube: &Kube, namespace: &str, pods: &[&str]) -> Result<()> {
    kube.kubectl_in(
        namespace,
        &[&["delete", "pod", "--grace-period=1", "--wait=false"], pods].concat(),
    )
    .map(drop)
}

fn kill_operator(kube: &Kube) -> Result<()> {
    kill(kube, kube.operator_namespace, &["--selector", "app.kubernetes.io/name=redoubt-operator"])
}

/// As the operator's account, since no other can log in during a restore.
fn crash(kube: &Kube, cluster: &Cluster, member: &str) -> Result<()> {
    let record: serde_json::Value =
        serde_json::from_str(&kube.secret(&format!("{}-state", cluster.name), "record.json")?)?;
    let secret =
        record["credentials"]["clusterSecret"].as_str().context("the record has no secret")?;
    let script = r#"export REDISCLI_AUTH=$(printf 'redoubt-operator %s' "$1" | sha256sum | cut -d' ' -f1)
        redis-cli -h "$2" --user redoubt-operator SHUTDOWN NOSAVE NOW"#;
    let said = output(kube.client("sh").args(["-c", script, "sh", secret, member]))?;
    ensure!(said.trim().is_empty(), "{member} did not end: {said}");
    Ok(())
}

/// Inserts or deletes a rule that stops each download about halfway through a shard's file. A restore would otherwise
/// be over before kubectl has answered twice.
fn stall_downloads(kube: &Kube, s3: &S3, verb: &str) -> Result<()> {
    let port = s3.endpoint.rsplit(':').next().unwrap_or_default();
    let rule = "--match connbytes --connbytes 300000: --connbytes-dir reply --connbytes-mode bytes --jump DROP";
    let mut iptables = kube.client("iptables");
    iptables.args([verb, "OUTPUT", "--protocol", "tcp", "--source-port", port]);
    output(iptables.args(rule.split(' '))).map(drop)
}

pub fn story(Stage { kube, demo, writer }: &mut Stage) -> Result<()> {
    let s3 = start_store(kube)?;
    writer.fill(KEYS)?;
    let backup =
        format!(r#"{{"destination": {}, "schedule": "* * * * *"}}"#, s3.location("backups"));
    demo.change(&format!(r#"{{"config": {{"rdb-key-save-delay": 300}}, "backup": {backup}}}"#))?;
    let mut replica = None;
    wait_for("a replica to be read", || {
        let members = demo.get("{.status.topology[0].replicas[0]}")?;
        let is_read = demo.ask(&members, &["INFO"])?.contains("rdb_bgsave_in_progress:1");
        replica = Some(members);
        Ok(is_read)
    })?;
    let name = kube.get(
        &["redisclusterbackups", "--selector", "redoubt.dev/cluster=demo"],
        "{.items[0].metadata.name}",
    )?;
    let status =
        |field: &str| kube.get(&["redisclusterbackup", &name], &format!("{{.status.{field}}}"));
    let task = kube.get(
        &["pods", "--selector", "app.kubernetes.io/component=task"],
        "{.items[0].metadata.name}",
    )?;
    kill(kube, kube.namespace, &[&task])?;
    demo.edit(r#"{"backup": {"schedule": null}}"#)?;
    let replica = replica.unwrap_or_default();
    wait_for("the second attempt to read", || {
        Ok(status("attempts")? == "2" && s3.folders("backups/default/demo").len() == 2)
    })?;
    crash(kube, demo, &replica)?;
    kill_operator(kube)?;
    ensure!(status("phase")? == "Running", "the backup ended before anything was killed");
    validate(kube, "pods", "Pod")?;
    wait_for("the backup", || Ok(status("phase")? != "Running"))?;
    println!("{}", kube.kubectl(&["get", "redisclusterbackups", "--output", "wide"])?);
    ensure!(status("phase")? == "Completed", "{}", status("message")?);
    wait_for("the cluster's status", || Ok(demo.get("{.status.backup.lastSuccess}")? == name))?;
    ensure!(
        (s3.folders("backups/default/demo").len(), s3.loose_parts()?) == (1, 0),
        "the killed attempt's files are left"
    );
    demo.change(r#"{"config": {"rdb-key-save-delay": 0}, "backup": null}"#)?;
    writer.check("a backup", Lossless)?;

    let spec = format!(
        "{{shards: 5, storage: {{whenDeleted: Delete}}, bootstrap: {{backupName: {name}}}}}"
    );
    stall_downloads(kube, &s3, "--insert")?;
    let copy = Cluster::apply(kube, "copy", &spec)?;
    copy.wait_reason("Bootstrapping")?;
    let primary = copy.primaries(".metadata.name")?.remove(0);
    wait_for("the first keys", || {
        Ok(view(kube, &copy)?["members"][0]["load"]["keys"].as_u64() > Some(0))
    })?;
    crash(kube, &copy, &primary)?;
    ensure!(
        copy.get("{.status.bootstrap}")? == "Loading.",
        "the restore ended before anything was killed"
    );
    kill_operator(kube)?;
    stall_downloads(kube, &s3, "--delete")?;
    copy.wait_ready()?;
    println!("  {}", copy.get("{.status.bootstrap}")?);
    writer.check_copy(&copy, &status("startedAt")?)?;
    wait_for("its task to go", || copy.expect_shape(5, 10).map(|()| true))?;
    copy.delete()?;
    kube.kubectl(&["delete", "redisclusterbackups", "--all"])?;
    writer.check("a restore beside it", Lossless)
}
