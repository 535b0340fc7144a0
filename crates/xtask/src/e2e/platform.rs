//! What platform teams put around a cluster: meshes, webhooks, quotas, GitOps and autoscalers.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};

use super::Stage;
use super::backups::{LAB_HOST, start_store};
use super::cluster::Cluster;
use super::kube::{Kube, NEXT_LAB_IMAGE, wait_for};
use super::operator::upgrade_operator;
use super::writer::Promise::Seamless;
use super::writer::{Kind, Writer};
use crate::peers::{Child, backup_document};
use crate::workspace::{output, root};

const WEBHOOK_PORT: &str = "9443";
/// The operator knows OpenShift by this API group.
const OPENSHIFT: &str = "apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: securitycontextconstraints.security.openshift.io}
spec:
  group: security.openshift.io
  scope: Cluster
  names: {kind: SecurityContextConstraints, plural: securitycontextconstraints}
  versions: [{name: v1, served: true, storage: true, schema: {openAPIV3Schema: {type: object}}}]";
const QUOTA: &str = "apiVersion: v1
kind: ResourceQuota
metadata: {name: team}
spec: {hard: {limits.cpu: 8, limits.memory: 3Gi, requests.memory: 3Gi, pods: 9}}";

/// For new pods in that namespace and in the operator's.
fn start_webhook(kube: &Kube, user: u32) -> Result<Child> {
    let folder = super::kube::scratch();
    let certify = format!(
        "req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=webhook -addext subjectAltName=IP:{LAB_HOST} \
         -keyout webhook.key -out webhook.crt"
    );
    output(Command::new("openssl").current_dir(&folder).args(certify.split(' ')))?;
    let mut webhook = kube.client("python3");
    webhook.args(["crates/xtask/e2e/platform_webhook.py", LAB_HOST, WEBHOOK_PORT]);
    webhook.args(["webhook.crt", "webhook.key"].map(|name| folder.join(name)));
    let process = Child(webhook.args([&kube.image, NEXT_LAB_IMAGE, &user.to_string()]).spawn()?);
    let authority = output(Command::new("base64").arg("-w0").arg(folder.join("webhook.crt")))?;
    kube.apply(&format!(
        "apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata: {{name: platform}}
webhooks:
  - name: platform.example.com
    admissionReviewVersions: [v1]
    sideEffects: None
    clientConfig: {{url: 'https://{LAB_HOST}:{WEBHOOK_PORT}', caBundle: {authority}}}
    rules: [{{apiGroups: [''], apiVersions: [v1], operations: [CREATE], resources: [pods]}}]
    namespaceSelector:
      matchExpressions: [{{key: kubernetes.io/metadata.name, operator: In, values: [{}, {}]}}]",
        kube.namespace, kube.operator_namespace
    ))?;
    let probe = ["run", "probe", "--image=probe", "--dry-run=server", "--output=yaml"];
    wait_for("the webhook", || Ok(kube.kubectl(&probe)?.contains("a-mesh")))?;
    Ok(process)
}

/// Returns the names of its pod's containers.
fn back_up(kube: &Kube, name: &str) -> Result<String> {
    kube.apply(&backup_document(name))?;
    let (tasks, mut containers) =
        (["pods", "--selector", "app.kubernetes.io/component=task"], String::new());
    wait_for("its pod", || {
        containers = kube.get(&tasks, "{.items[*].spec.containers[*].name}")?;
        Ok(!containers.is_empty())
    })?;
    wait_for("the backup", || Ok(kube.get(&["rdcb", name], "{.status.phase}")? == "Completed"))?;
    wait_for("its pod to go", || Ok(kube.get(&tasks, "{.items[*].metadata.name}")?.is_empty()))?;
    Ok(containers)
}

/// Under a webhook that injects a sidecar, rewrites images and allows only one random user, and under a quota.
pub fn mesh(Stage { kube, writer, .. }: &mut Stage) -> Result<()> {
    let (here, user) = (kube.new_namespace("meshed")?, fastrand::u32(1_000_000_000..2_000_000_000));
    let _webhook = start_webhook(&here, user)?;
    here.apply(&format!("{OPENSHIFT}\n---\n{QUOTA}"))?;
    upgrade_operator(kube, "charts/redoubt", &kube.image, "podLabels.under=webhook")?;

    let s3 = start_store(&here)?;
    let spec = format!(
        "{{shards: 2, resources: {{limits: {{cpu: 500m, memory: 192Mi}}}}, backup: {{destination: {}}}, \
         proxy: {{replicas: 1, resources: {{limits: {{cpu: 500m, memory: 64Mi}}}}}}}}",
        s3.location("backups")
    );
    let meshed = Cluster::apply(&here, "demo", &spec)?;
    meshed.wait_ready()?;
    let mut client = Writer::start(&here, &meshed, Kind::Cluster)?;
    let pods =
        meshed.each("pods", ".spec.securityContext.runAsUser}/{.spec.containers[1].image")?;
    ensure!(pods == vec![format!("{user}/{NEXT_LAB_IMAGE}"); 5], "the pods are {pods:?}");
    let protocols = meshed.each("services", ".spec.ports[*].appProtocol")?;
    ensure!(protocols == ["tcp"; 10], "the ports' protocols are {protocols:?}");

    let before = meshed.pod_uids()?;
    ensure!(back_up(&here, "meshed")? == "a-mesh task", "the task had no sidecar");
    meshed.change(r#"{"shards": 3}"#)?;
    ensure!(
        before.iter().all(|uid| meshed.pod_uids().is_ok_and(|now| now.contains(uid))),
        "a pod was restarted"
    );
    client.check("a backup and a scale-out", Seamless)?;
    meshed.change(
        r#"{"podTemplate": {"metadata": {"labels": {"sidecar.istio.io/inject": "false"}}}}"#,
    )?;
    ensure!(back_up(&here, "opted-out")? == "task", "the task ignored the opt-out");
    client.check("a roll out of the mesh", Seamless)?;
    writer.stalled.append(&mut client.stalled);

    drop(client);
    kube.kubectl(&[
        "delete",
        "mutatingwebhookconfiguration/platform",
        "crd/securitycontextconstraints.security.openshift.io",
    ])?;
    here.delete_namespace()?;
    upgrade_operator(kube, "charts/redoubt", &kube.image, "")?;
    writer.check("a meshed cluster beside it", Seamless)
}

pub fn metadata(Stage { demo, writer, .. }: &mut Stage) -> Result<()> {
    const KINDS: &str = "pods,services,pvc,pdb,secrets";
    let count = |kinds, field| demo.each(kinds, &format!(".metadata.{field}")).map(|all| all.len());
    let before = demo.pod_uids()?;
    demo.change(r#"{"commonMetadata": {"labels": {"cost": "shop"}, "annotations": {"example.com/owner": "a\nb"}}}"#)?;
    demo.change(r#"{"replicasPerShard": 2}"#)?;
    let labels = demo.each(KINDS, ".metadata.name}={.metadata.labels.cost")?;
    ensure!(labels.iter().all(|it| it.ends_with("=shop")), "an object lacks the label: {labels:?}");
    ensure!(
        count(KINDS, r"annotations.example\.com/owner")? == 2 * count(KINDS, "name")?,
        "one lacks the annotation"
    );
    ensure!(count("pods", r"annotations.cluster-autoscaler\.kubernetes\.io/safe-to-evict")? == 9);
    let unowned = count(KINDS, "name")? - count(KINDS, "ownerReferences[0].uid")?;
    let spared = count(KINDS, r"annotations.argocd\.argoproj\.io/sync-options")?;
    ensure!(
        unowned == 10 && spared == 10,
        "of {unowned} objects with no owner, Argo CD spares {spared}"
    );

    demo.change(r#"{"commonMetadata": null, "replicasPerShard": 1}"#)?;
    wait_for("the label to go", || Ok(count(KINDS, "labels.cost")? == 0))?;
    ensure!(demo.pod_uids()? == before, "a pod was restarted");
    writer.check("labels added and removed", Seamless)
}

/// What Argo CD and Flux would make of a cluster, by the checks in `deploy/gitops`. Our server runs the Lua, and the
/// API server the CEL.
pub fn health(kube: &Kube, judge: &Cluster, name: &str) -> Result<String> {
    let read = |file| fs::read_to_string(root().join("deploy/gitops").join(file));
    let (argo, flux) = (read("argocd-cm.yaml")?, read("flux-kustomization.yaml")?);
    let lua = argo.split_once(": |\n").unwrap_or_default().1;
    let script =
        format!("local obj = cjson.decode(ARGV[1]) return (function()\n{lua}\nend)().status");
    let resource = kube.get(&["rediscluster", name], "{}")?;
    let by_argo = judge.ask(&judge.name, &["EVAL", &script, "0", &resource])?;

    let expression = |key: &str| {
        let line = flux.lines().find_map(|line| line.trim().strip_prefix(key)).unwrap_or_default();
        line.replace("status.", "object.status.").replace("metadata.", "object.metadata.")
    };
    let cases = ["inProgress: ", "failed: ", "current: "].map(expression);
    let mark = fastrand::u32(..);
    let verdict = format!(
        "'{mark} ' + ({} ? 'InProgress' : {} ? 'Failed' : {} ? 'Current' : 'InProgress')",
        cases[0], cases[1], cases[2]
    );
    kube.apply(&format!(
        "apiVersion: admissionregistration.k8s.io/v1\nkind: ValidatingAdmissionPolicy\nmetadata: {{name: flux}}\nspec:
  matchConstraints:
    resourceRules: [{{apiGroups: [redoubt.dev], apiVersions: ['*'], operations: [UPDATE], resources: [redisclusters]}}]
  matchConditions: [{{name: asked, expression: request.dryRun}}]
  validations: [{{expression: 'false', messageExpression: \"{verdict}\"}}]
---\napiVersion: admissionregistration.k8s.io/v1\nkind: ValidatingAdmissionPolicyBinding\nmetadata: {{name: flux}}
spec: {{policyName: flux, validationActions: [Deny]}}"
    ))?;
    let mut by_flux = String::new();
    wait_for("the policy's verdict", || {
        let refusal =
            kube.kubectl(&["label", "--dry-run=server", "rediscluster", name, "asked=yes"]).err();
        let text = refusal.map(|error| error.to_string()).unwrap_or_default();
        let Some((_, verdict)) = text.split_once(&format!("{mark} ")) else {
            anyhow::bail!("{text}")
        };
        verdict.trim().clone_into(&mut by_flux);
        Ok(true)
    })?;
    kube.kubectl(&[
        "delete",
        "validatingadmissionpolicybinding,validatingadmissionpolicy",
        "flux",
    ])?;
    Ok(format!("{by_argo} {by_flux}"))
}

pub fn gitops(Stage { kube, demo, writer }: &mut Stage) -> Result<()> {
    let expect = |name, wanted: &str| {
        let found = health(kube, demo, name)?;
        ensure!(found == wanted, "{name} is {found}, not {wanted}");
        Ok(())
    };
    expect("demo", "Healthy Current")?;
    let waits = "{shards: 1, storage: {enabled: false}, podTemplate: {spec: {schedulingGates: [{name: example.com/gate}]}}}";
    let watched = Cluster::apply(kube, "watched", waits)?;
    watched.wait_reason("Forming")?;
    expect("watched", "Progressing InProgress")?;
    watched.edit(r#"{"config": {"port": 1}}"#)?;
    watched.wait_reason("InvalidSpec")?;
    expect("watched", "Degraded Failed")?;
    watched.edit(r#"{"config": null, "hibernated": true}"#)?;
    watched.wait_reason("Hibernated")?;
    expect("watched", "Suspended Current")?;
    watched.delete()?;
    writer.check("health checks", Seamless)
}
