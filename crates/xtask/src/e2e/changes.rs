//! Planned changes. None may cost the client a write, or show it an error.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};

use super::Stage;
use super::kube::{NEXT_LAB_IMAGE, wait_for};
use super::writer::Promise::Seamless;

pub fn scale(Stage { kube, demo, writer }: &mut Stage) -> Result<()> {
    for shards in [4, 3] {
        kube.kubectl(&["scale", "rediscluster/demo", &format!("--replicas={shards}")])?;
        demo.wait_ready()?;
        demo.expect_shape(shards, shards * 2)?;
        writer.check(&format!("to {shards} shards"), Seamless)?;
    }
    let log = kube.kubectl_in(kube.operator_namespace, &["logs", "deployment/redoubt-operator"])?;
    ensure!(!log.contains("cannot write the status"), "{log}");
    demo.change(r#"{"replicasPerShard": 2}"#)?;
    demo.expect_shape(3, 9)?;
    writer.check("to two replicas", Seamless)?;

    let (name, uid) =
        (demo.primaries(".metadata.name")?.remove(0), demo.primaries(".metadata.uid")?.remove(0));
    kube.kubectl(&["delete", "pod", &name, "--wait=false"])?;
    demo.wait_replaced(&[uid])?;
    demo.expect_shape(3, 9)?;
    writer.check("a primary's pod deleted", Seamless)?;

    demo.change(r#"{"replicasPerShard": 1}"#)?;
    demo.expect_shape(3, 6)?;
    wait_for("the departed members' claims to go", || {
        Ok(demo.each("pvc", ".metadata.name")?.len() == 6)
    })?;
    writer.check("to one replica", Seamless)
}

pub fn config(Stage { demo, writer, .. }: &mut Stage) -> Result<()> {
    let before = demo.pod_uids()?;
    demo.change(r#"{"config": {"maxmemory-policy": "volatile-lru", "timeout": 900}}"#)?;
    for member in demo.each("pods", ".metadata.name")? {
        let value = demo.ask(&member, &["CONFIG", "GET", "maxmemory-policy"])?;
        ensure!(value.ends_with("volatile-lru"), "{member} has {value}");
    }
    ensure!(demo.pod_uids()? == before, "a pod was restarted");
    writer.check("a live config change", Seamless)
}

pub fn roll(Stage { kube, demo, writer }: &mut Stage) -> Result<()> {
    let before = demo.pod_uids()?;
    let image = if kube.is_lab() { NEXT_LAB_IMAGE } else { &kube.image };
    demo.edit(&format!(
        r#"{{"image": "{image}", "resources": {{"limits": {{"memory": "512Mi"}}}},
            "podTemplate": {{"metadata": {{"labels": {{"team": "a"}}}}}}}}"#
    ))?;
    // The roll must survive the operator's death.
    wait_for("the roll to begin", || Ok(demo.pod_uids()? != before))?;
    let operator =
        ["delete", "pod", "--selector", "app.kubernetes.io/name=redoubt-operator", "--wait=false"];
    kube.kubectl_in(kube.operator_namespace, &operator)?;
    demo.wait_replaced(&before)?;
    demo.expect_shape(3, 6)?;
    ensure!(
        demo.each("pods", ".spec.containers[0].image}/{.metadata.labels.team")?
            == vec![format!("{image}/a"); 6]
    );
    ensure!(demo.ask("demo", &["CONFIG", "GET", "maxmemory"])?.ends_with(&(384 << 20).to_string()));
    writer.check("a new image, resources and pod template", Seamless)
}

pub fn bad_image(Stage { kube, demo, writer }: &mut Stage) -> Result<()> {
    const MISSING: &str = "localhost/redoubt:missing";
    let (good, before) = (demo.get("{.status.image}")?, demo.pod_uids()?);
    demo.edit(&format!(r#"{{"image": "{MISSING}"}}"#))?;
    let message = demo.wait_reason("MemberFailing")?;
    ensure!(message.contains("Image"), "{message}");
    let now = demo.pod_uids()?;
    ensure!(
        before.iter().filter(|uid| !now.contains(uid)).count() == 1,
        "more than one pod was restarted"
    );

    // Meanwhile a lost pod comes back with the image that works.
    kube.kubectl(&["delete", "pod", "demo-2-1"])?;
    wait_for("demo-2-1 to serve again", || {
        let ready =
            kube.get(&["pod", "demo-2-1"], r#"{.status.conditions[?(@.type=="Ready")].status}"#)?;
        Ok(ready == "True")
    })?;
    demo.change(&format!(r#"{{"image": "{good}"}}"#))?;
    demo.expect_shape(3, 6)?;
    writer.check("a bad image, reverted", Seamless)
}

pub fn grow(Stage { demo, writer, .. }: &mut Stage) -> Result<()> {
    demo.change(r#"{"storage": {"size": "2Gi"}}"#)?;
    wait_for("the claims to grow", || {
        Ok(demo.each("pvc", ".status.capacity.storage")? == ["2Gi"; 6])
    })?;
    writer.check("larger claims", Seamless)
}

pub fn drain(Stage { kube, demo, writer }: &mut Stage) -> Result<()> {
    let places = demo.each("pods", r".metadata.labels.redoubt\.dev/shard}/{.spec.nodeName")?;
    ensure!(
        places.iter().collect::<BTreeSet<_>>().len() == 6,
        "a shard's members share a node: {places:?}"
    );
    let budgets = || demo.each("pdb", ".status.expectedPods}/{.status.disruptionsAllowed");
    wait_for("each shard's budget to allow one of its two pods", || Ok(budgets()? == ["2/1"; 3]))?;

    let node = demo.primaries(".spec.nodeName")?.remove(0);
    kube.kubectl(&["cordon", &node])?;
    wait_for("the primaries to leave the node", || {
        Ok(!demo.primaries(".spec.nodeName")?.contains(&node))
    })?;
    let on_node = [
        "pods",
        "--selector",
        "redoubt.dev/cluster=demo",
        "--field-selector",
        &format!("spec.nodeName={node}"),
    ];
    let evicted: Vec<_> =
        kube.get(&on_node, "{.items[*].metadata.uid}")?.split(' ').map(str::to_owned).collect();
    kube.kubectl(&["drain", &node, "--timeout=200s"])?;
    demo.wait_replaced(&evicted)?;
    kube.kubectl(&["uncordon", &node])?;
    demo.expect_shape(3, 6)?;
    writer.check("a node drained", Seamless)
}
