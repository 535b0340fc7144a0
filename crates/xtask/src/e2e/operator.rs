//! The operator's own life: upgrades, a standby, and what it costs.

use std::fs;
use std::process::Command;
use std::thread::sleep;

use anyhow::{Context, Result, bail, ensure};

use super::Stage;
use super::cluster::Cluster;
use super::conduct::TWO_PASSES;
use super::kube::{Kube, NEXT_LAB_IMAGE, scratch, wait_for};
use super::writer::Promise::Seamless;
use crate::workspace::{output, root};

pub fn standby(Stage { kube, demo, writer }: &mut Stage) -> Result<()> {
    let in_operators = |args: &[&str]| kube.kubectl_in(kube.operator_namespace, args);
    let settle = |count| {
        wait_for("the old operators to go", || {
            Ok(in_operators(&["get", "pods", "--output=name"])?.lines().count() == count)
        })
    };
    let leaders = || -> Result<Vec<String>> {
        let pods = in_operators(&["get", "pods", "--output=name"])?;
        let leads = |pod: &&str| {
            in_operators(&["logs", pod]).is_ok_and(|log| log.contains(r#""message":"leading""#))
        };
        Ok(pods.lines().filter(leads).map(str::to_owned).collect())
    };
    kube.helm_operator(
        "upgrade",
        "charts/redoubt",
        &kube.image,
        "replicas=2,watchNamespace=default",
    )?;
    settle(2)?;
    kube.kubectl(&["create", "namespace", "elsewhere"])?;
    kube.kubectl_in("elsewhere", &["apply", "--filename", "deploy/examples/cluster.yaml"])?;
    demo.change(r#"{"config": {"timeout": 901}}"#)?;
    let first = leaders()?;
    ensure!(first.len() == 1, "these operators lead: {first:?}");
    in_operators(&["delete", &first[0]])?;
    demo.change(r#"{"config": {"timeout": 902}}"#)?;
    ensure!(leaders()?.len() == 1, "more than one operator leads");

    let made = kube.kubectl_in("elsewhere", &["get", "pods,services", "--output=name"])?;
    ensure!(made.is_empty(), "the operator acted outside its namespace: {made}");
    kube.kubectl_in("elsewhere", &["delete", "rediscluster", "demo"])?;
    kube.helm_operator("upgrade", "charts/redoubt", &kube.image, "")?;
    settle(1)?;
    writer.check("two operators for one namespace, and the leader deleted", Seamless)
}

/// Returns once only the new one runs.
pub fn replace_operator(kube: &Kube, image: &str) -> Result<()> {
    kube.helm_operator("upgrade", "charts/redoubt", image, "")?;
    wait_for("the old operators to go", || Ok(operator_pods(kube)?.len() == 1)).map(drop)
}

fn operator_pods(kube: &Kube) -> Result<Vec<String>> {
    let names = kube.kubectl_in(kube.operator_namespace, &["get", "pods", "--output=name"])?;
    Ok(names.lines().map(str::to_owned).collect())
}

/// The leader's packets to the API server are dropped, so its renewal hangs.
pub fn lease(Stage { kube, demo, writer }: &mut Stage) -> Result<()> {
    let in_operators = |args: &[&str]| kube.kubectl_in(kube.operator_namespace, args);
    let field =
        |of: &str, path: &str| in_operators(&["get", of, &format!("--output=jsonpath={path}")]);
    let leads = |pod: &&String| {
        in_operators(&["logs", pod]).is_ok_and(|log| log.contains(r#""message":"leading""#))
    };
    kube.helm_operator("upgrade", "charts/redoubt", &kube.image, "replicas=2")?;
    let pods = operator_pods(kube)?;
    let (leaders, standbys): (Vec<_>, Vec<_>) = pods.iter().partition(leads);
    let ([leader], [standby]) = (&leaders[..], &standbys[..]) else {
        bail!("these operators lead: {leaders:?}, and these stand by: {standbys:?}")
    };
    let address = field(leader, "{.status.podIP}")?;
    let rule = ["INPUT", "-s", &address, "-p", "tcp", "--dport", "6443", "-j", "DROP"];
    output(kube.client("iptables").arg("-I").args(rule))?;
    let took = wait_for("the standby to lead", || Ok(leads(standby)))?;
    let exits = "{.status.containerStatuses[0]..terminated.finishedAt}";
    let has_ended = wait_for("the old leader to end", || Ok(!field(leader, exits)?.is_empty()));
    let (ended, taken) =
        (field(leader, exits)?, field("lease/redoubt-operator", "{.spec.acquireTime}")?);
    output(kube.client("iptables").arg("-D").args(rule))?;
    has_ended?;
    // Both are in RFC 3339, in UTC, and by this machine's clock.
    let ended = ended.split(' ').min().unwrap_or_default();
    ensure!(ended < &*taken, "the old leader ended at {ended}, and the new one began at {taken}");
    println!(
        "  the old leader ended at {ended}, and the standby led after {:.1} s",
        took.as_secs_f64()
    );
    demo.change(r#"{"config": {"timeout": 905}}"#)?;
    replace_operator(kube, &kube.image)?;
    writer.check("the leader cut off from the API server", Seamless)
}

/// The chart, with a CRD that has another short name.
fn next_chart() -> Result<String> {
    output(Command::new("cp").arg("-R").arg(root().join("charts")).arg(scratch()))?;
    let chart = scratch().join("charts/redoubt");
    let crd = chart.join("templates/crd.yaml");
    fs::write(&crd, fs::read_to_string(&crd)?.replace("- rdc", "- next"))?;
    Ok(chart.to_string_lossy().into_owned())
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

    kube.helm_operator("upgrade", &next_chart()?, NEXT_LAB_IMAGE, "")?;
    let short_name =
        kube.get(&["crd", "redisclusters.redoubt.dev"], "{.spec.names.shortNames[0]}")?;
    ensure!(short_name == "next", "the CRD was not upgraded");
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
