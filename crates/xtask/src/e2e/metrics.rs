//! Debian's Prometheus scrapes servers, Sentinels, proxies and the operator, and runs the dashboard's queries.

use std::fs;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::Stage;
use super::backups::start_store;
use super::cluster::Cluster;
use super::kube::{Kube, wait_for};
use super::plugin::plugin;
use super::writer::Promise::Seamless;
use crate::peers::{Child, installed};
use crate::workspace::{output, root};

/// In the lab's own network namespace.
const PROMETHEUS: &str = "127.0.0.1:9090";
const FETCH: &str = "import sys, urllib.request as web; \
    sys.stdout.buffer.write(web.build_opener(web.ProxyHandler({})).open(sys.argv[1], timeout=10).read())";

/// What the chart's PodMonitors select, with the labels that they give it.
fn targets(kube: &Kube) -> Result<Vec<(Value, bool)>> {
    let values = "monitoring.podMonitor=true,monitoring.alerts=true,monitoring.dashboard=true";
    let chart = kube.helm(&["template", "redoubt", "charts/redoubt", "--set", values])?;
    for part in ["kind: PodMonitor", "alert: RedoubtClusterDegraded", "grafana_dashboard"] {
        ensure!(chart.contains(part), "the chart has no {part}");
    }
    let mut targets = Vec::new();
    for (name, port) in [("redoubt", "metrics"), ("redoubt-operator", "health")] {
        let pods = kube.kubectl(&[
            "get",
            "pods",
            "-A",
            "-o",
            "json",
            "--selector",
            &format!("app.kubernetes.io/name={name}"),
        ])?;
        for pod in serde_json::from_str::<Value>(&pods)?["items"].as_array().into_iter().flatten() {
            let mut ports = pod["spec"]["containers"][0]["ports"].as_array().into_iter().flatten();
            let Some(found) = ports.find(|it| it["name"] == port) else { continue };
            let (address, about) =
                (pod["status"]["podIP"].as_str().unwrap_or_default(), &pod["metadata"]);
            let cluster = about["labels"]["redoubt.dev/cluster"].as_str().unwrap_or_default();
            let labels = json!({"namespace": about["namespace"], "pod": about["name"], "redis_cluster": cluster});
            targets.push((json!({"targets": [format!("{address}:{}", found["containerPort"])], "labels": labels}), port == "health"));
        }
    }
    Ok(targets)
}

pub fn story(Stage { kube, demo, writer }: &mut Stage) -> Result<()> {
    installed("promtool").ok().context("Prometheus is missing: apt-get install prometheus")?;
    output(
        Command::new("promtool")
            .args(["test", "rules"])
            .arg(root().join("crates/xtask/e2e/alerts_test.yaml")),
    )?;
    let s3 = start_store(kube)?;
    let group = Cluster::apply(
        kube,
        "group",
        "{mode: Sentinel, durability: Replicated, storage: {whenDeleted: Delete}}",
    )?;
    demo.change(&format!(
        r#"{{"proxy": {{"replicas": 1}}, "backup": {{"destination": {}}}}}"#,
        s3.location("backups")
    ))?;
    println!("  {}", plugin(kube, &["backup", "demo"])?.replace('\n', "; "));
    group.wait_ready()?;
    super::plugin::switch_over(kube, &group)?;

    let (dir, targets) = (tempfile::tempdir()?, targets(kube)?);
    for (target, _) in &targets {
        let url = format!("http://{}/metrics", target["targets"][0].as_str().unwrap_or_default());
        let script = r#"set -o pipefail; python3 -c "$1" "$2" | promtool check metrics"#;
        output(kube.client("bash").args(["-c", script, "bash", FETCH, &url]))?;
    }
    let job = |name: &str, is_operator: bool| {
        let targets =
            Vec::from_iter(targets.iter().filter(|it| it.1 == is_operator).map(|it| &it.0));
        json!({"job_name": name, "honor_labels": is_operator, "static_configs": targets})
    };
    let config = json!({"global": {"scrape_interval": "2s"}, "scrape_configs": [job("clusters", false), job("operator", true)]});
    fs::write(dir.path().join("config.yml"), config.to_string())?;
    let mut prometheus = kube.client("prometheus");
    prometheus.arg(format!("--web.listen-address={PROMETHEUS}")).stderr(Stdio::null());
    prometheus
        .arg("--config.file")
        .arg(dir.path().join("config.yml"))
        .arg("--storage.tsdb.path")
        .arg(dir.path());
    let _prometheus = Child(prometheus.spawn()?);

    let dashboard: Value =
        serde_json::from_slice(&fs::read(root().join("charts/redoubt/dashboard.json"))?)?;
    let panels = dashboard["panels"].as_array().into_iter().flatten();
    let queries = panels.flat_map(|panel| panel["targets"].as_array().into_iter().flatten());
    let fill_in = |query: &str| {
        query
            .replace("$namespace", kube.namespace)
            .replace("$cluster", "demo")
            .replace("$__rate_interval", "1m")
    };
    let mut queries =
        Vec::from_iter(queries.filter_map(|query| query["expr"].as_str()).map(fill_in));
    let in_dashboard = queries.len();
    queries.push(format!("sum(up) == {}", targets.len()));
    queries.push("sum(redis_sentinel_master_status) == 3".into());
    // Each alert is about a metric that exists.
    let alerts = fs::read_to_string(root().join("charts/redoubt/alerts.yaml"))?;
    let words = alerts.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    queries.extend(
        words
            .filter(|it| {
                it.starts_with("redoubt_") || it.starts_with("redis_") && *it != "redis_cluster"
            })
            .map(String::from),
    );
    for query in &queries {
        let ask = || {
            output(kube.client("promtool").args([
                "query",
                "instant",
                &format!("http://{PROMETHEUS}"),
                query,
            ]))
        };
        wait_for(&format!("data from {query}"), || Ok(ask()?.contains("=>")))?;
    }
    println!(
        "  {} pods pass promtool, and the dashboard's {in_dashboard} queries return data",
        targets.len()
    );
    group.delete()?;
    demo.change(r#"{"proxy": null, "backup": null}"#)?;
    kube.kubectl(&["delete", "redisclusterbackups", "--all"])?;
    wait_for("the proxy to go", || Ok(demo.pod_uids()?.len() == 6))?;
    writer.check("scraped", Seamless)
}
