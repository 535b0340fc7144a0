//! How the operator behaves: what it emits, what it refuses, and what it leaves alone.

use std::fs;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::Stage;
use super::cluster::Cluster;
use super::kube::{NEXT_LAB_IMAGE, python_tool, scratch, wait_for};
use super::writer::Promise::{Lossless, Seamless};
use crate::workspace::{self, output, root};

/// Long enough for the operator to look at a resting cluster twice.
const TWO_PASSES: Duration = Duration::from_secs(12);

pub fn objects(Stage { kube, .. }: &mut Stage) -> Result<()> {
    workspace::run(Command::new(python_tool("hadolint")).arg(root().join("Dockerfile")))?;
    kube.helm(&["lint", "charts/redoubt"])?;
    let misspelt = kube.helm(&["lint", "charts/redoubt", "--set", "imag.tag=1"]);
    ensure!(misspelt.is_err(), "the chart took an unknown value");

    let (chart, emitted) = (scratch().join("chart.yaml"), scratch().join("emitted.yaml"));
    fs::write(&chart, kube.helm(&["template", "redoubt", "charts/redoubt"])?)?;
    let ours = [
        "get",
        "pods,services,pvc,pdb,secrets",
        "--selector",
        "redoubt.dev/cluster=demo",
        "--output",
        "yaml",
    ];
    let events = [
        "get",
        "events",
        "--field-selector",
        "involvedObject.kind=RedisCluster",
        "--output",
        "yaml",
    ];
    fs::write(&emitted, format!("{}\n---\n{}", kube.kubectl(&ours)?, kube.kubectl(&events)?))?;
    let examples: Vec<_> =
        fs::read_dir(root().join("deploy/examples"))?.flatten().map(|entry| entry.path()).collect();
    let mut check = Command::new(python_tool("python"));
    check
        .current_dir(root())
        .arg("crates/xtask/e2e/check_objects.py")
        .arg(chart)
        .arg("deploy/operator.yaml");
    let checked = output(check.arg(&emitted).args(examples));
    // It holds the test cluster's Secrets.
    fs::remove_file(emitted)?;
    let checked = checked?;
    for kind in
        ["Event", "PersistentVolumeClaim", "Pod,", "PodDisruptionBudget", "Secret", "Service,"]
    {
        ensure!(checked.contains(kind), "no {kind} was checked: {checked}");
    }
    print!("  {checked}");
    Ok(())
}

pub fn refusals(Stage { demo, writer, .. }: &mut Stage) -> Result<()> {
    let before = demo.pod_uids()?;
    ensure!(demo.edit(r#"{"shards": 0}"#).is_err(), "the API server took zero shards");
    for (field, template, wrong) in [
        ("spec.config.port", r#"{"config": {"port": ?}}"#, "1"),
        ("spec.config.no-such", r#"{"config": {"no-such": ?}}"#, "1"),
        ("spec.config.appendfsync", r#"{"config": {"appendfsync": ?}}"#, r#""sometimes""#),
        ("spec.config.hz", r#"{"config": {"hz": ?}}"#, r#"{"a": 1}"#),
        ("spec.storage.size", r#"{"storage": {"size": ?}}"#, r#""1Mi""#),
        ("spec.storage.storageClassName", r#"{"storage": {"storageClassName": ?}}"#, r#""other""#),
        ("spec.auth.secretName", r#"{"auth": {"secretName": ?}}"#, r#""missing""#),
        (
            "spec.podTemplate.spec.nodeSelecter",
            r#"{"podTemplate": ?}"#,
            r#"{"spec": {"nodeSelecter": {"a": "b"}}}"#,
        ),
        ("spec.podTemplate", r#"{"podTemplate": ?}"#, r#"{"spec": {"dnsPolicy": "Sometimes"}}"#),
    ] {
        demo.edit(&template.replace('?', wrong))?;
        let message = demo.wait_reason("InvalidSpec")?;
        ensure!(message.starts_with(&format!("{field}: ")), "expected {field}, got: {message}");
        demo.change(&template.replace('?', "null"))?;
    }
    ensure!(demo.pod_uids()? == before, "a pod was restarted");
    writer.check("wrong specs", Seamless)
}

pub fn pause(Stage { kube, demo, writer }: &mut Stage) -> Result<()> {
    demo.edit(r#"{"paused": true, "shards": 4}"#)?;
    demo.wait_reason("Paused")?;
    kube.kubectl(&["delete", "pod", "demo-1-1"])?;
    sleep(TWO_PASSES);
    ensure!(demo.pod_uids()?.len() == 5, "the operator acted while paused");
    demo.change(r#"{"paused": false, "shards": 3}"#)?;
    demo.expect_shape(3, 6)?;
    writer.check("paused", Seamless)
}

pub fn foreign(Stage { kube, .. }: &mut Stage) -> Result<()> {
    kube.kubectl(&["create", "service", "clusterip", "taken", "--tcp=80"])?;
    let version = || kube.get(&["service", "taken"], "{.metadata.uid} {.metadata.resourceVersion}");
    let before = version()?;
    let taken = Cluster::apply(
        kube,
        "taken",
        "{shards: 1, replicasPerShard: 0, storage: {storageClassName: none}}",
    )?;
    ensure!(taken.wait_reason("InvalidSpec")?.starts_with("spec.storage.storageClassName: "));
    ensure!(
        taken.each("pods,pvc,secrets", ".metadata.name")?.is_empty(),
        "a refused cluster made objects"
    );
    taken.edit(r#"{"storage": {"storageClassName": null, "whenDeleted": "Delete"}}"#)?;
    let message = taken.wait_reason("StepFailed")?;
    ensure!(message.contains("Service taken exists"), "{message}");
    taken.delete()?;
    ensure!(version()? == before, "someone else's Service was touched");
    Ok(())
}

pub fn recreate(Stage { kube, demo, writer }: &mut Stage) -> Result<()> {
    let spec = demo.get("{.spec}")?;
    demo.delete()?;
    ensure!(demo.each("pvc", ".metadata.name")?.len() == 6, "claims were deleted");
    kube.kubectl(&["get", "secret", "demo-auth"])?;
    // Every member comes back at a new address.
    Cluster::apply(kube, "demo", &spec)?.wait_ready()?;
    demo.expect_shape(3, 6)?;
    writer.connect(demo)?;
    writer.check("deleted and applied again", Lossless)
}

pub fn quiet(Stage { kube, writer, .. }: &mut Stage) -> Result<()> {
    let spec = "{shards: 1, storage: {whenDeleted: Delete}}";
    let others: Vec<_> =
        (1..5).map(|n| Cluster::apply(kube, &format!("other{n}"), spec)).collect::<Result<_>>()?;
    others.iter().try_for_each(Cluster::wait_ready)?;
    sleep(TWO_PASSES);
    let writes = || -> Result<Vec<String>> {
        let kinds = [
            "redisclusters",
            "services",
            "persistentvolumeclaims",
            "secrets",
            "pods",
            "poddisruptionbudgets",
        ];
        let metrics = kube.kubectl(&["get", "--raw", "/metrics"])?;
        let counts = metrics.lines().filter(|line| {
            line.starts_with("apiserver_request_total")
                && kinds.iter().any(|kind| line.contains(&format!(r#"resource="{kind}""#)))
                && !["GET", "LIST", "WATCH"]
                    .iter()
                    .any(|verb| line.contains(&format!(r#"verb="{verb}""#)))
        });
        Ok(counts.map(str::to_owned).collect())
    };
    let before = writes()?;
    sleep(TWO_PASSES);
    ensure!(!before.is_empty() && writes()? == before, "settled clusters caused API writes");

    // The lab's pods are processes of this machine.
    let pid = output(Command::new("pgrep").args([
        "--newest",
        "--full",
        "^/usr/local/bin/redoubt operator",
    ]))?;
    let status = fs::read_to_string(format!("/proc/{}/status", pid.trim()))?;
    let kib = |field: &str| {
        status.lines().find_map(|line| {
            line.strip_prefix(field)?.split_whitespace().next()?.parse::<u64>().ok()
        })
    };
    let (resident, private) =
        kib("VmRSS:").zip(kib("RssAnon:")).context("cannot read the operator's memory")?;
    println!(
        "  the operator with five clusters: {} MiB resident, {} MiB of it not code",
        resident >> 10,
        private >> 10
    );
    others.iter().try_for_each(Cluster::delete)?;
    writer.check("five settled clusters", Seamless)
}

pub fn upgrade(Stage { kube, demo, writer }: &mut Stage) -> Result<()> {
    let plain = Cluster::apply(
        kube,
        "plain",
        "{shards: 1, replicasPerShard: 0, storage: {enabled: false}}",
    )?;
    plain.wait_ready()?;
    let before = (demo.pod_uids()?, plain.pod_uids()?);
    // An edit that changes nothing shows when an operator has looked at the cluster.
    let looked = |policy: &str| {
        [&*demo, &plain]
            .iter()
            .try_for_each(|it| it.change(&format!(r#"{{"onShardLoss": "{policy}"}}"#)))
    };
    let operators =
        || kube.kubectl_in(kube.operator_namespace, &["get", "pods", "--output", "name"]);

    kube.helm_operator("upgrade", NEXT_LAB_IMAGE)?;
    wait_for("the old operator to go", || Ok(operators()?.lines().count() == 1))?;
    looked("ServeEmpty")?;
    ensure!(plain.get("{.status.image}")? == kube.image, "a cluster took the new operator's image");
    kube.helm(&["uninstall", "redoubt"])?;
    wait_for("the operator to go", || Ok(operators()?.is_empty()))?;
    kube.kubectl_in(
        kube.operator_namespace,
        &["apply", "--filename", "deploy/crd.yaml", "--filename", "deploy/operator.yaml"],
    )?;
    looked("Wait")?;
    ensure!((demo.pod_uids()?, plain.pod_uids()?) == before, "a pod was restarted");
    writer.check("the operator upgraded, uninstalled, and installed from plain YAML", Seamless)?;

    // The only member has no disk, so a temporary replica must carry its data through the roll.
    plain.ask("plain", &["SET", "key", "kept"])?;
    plain.change(&format!(r#"{{"image": "{NEXT_LAB_IMAGE}"}}"#))?;
    plain.expect_shape(1, 1)?;
    ensure!(plain.pod_uids()? != before.1 && plain.ask("plain", &["GET", "key"])? == "kept");
    plain.delete()
}
