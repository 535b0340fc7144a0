//! The objects that make up a cluster, as plain values.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::Result;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod, PodTemplateSpec, Secret, Service};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use k8s_openapi::{ByteString, DeepMerge};
use kube::api::{ApiResource, DynamicObject, ObjectMeta};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::config::{self, Config};
use crate::credentials::{self, SecretData};
use crate::member::MemberId;
use crate::record::{Record, Template};
use crate::resource::{self, SERVER_CONTAINER, Spec, WhenDeleted};

pub const PORT: u16 = 6379;
const BUS_PORT: u16 = 16379;
const USER: u32 = 65532;
pub const CONFIG_DIR: &str = "/etc/redoubt";
const DATA_DIR: &str = "/data";

pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
pub const MANAGER: &str = "redoubt";
pub const CLUSTER_LABEL: &str = "redoubt.dev/cluster";
const SHARD_LABEL: &str = "redoubt.dev/shard";
pub const ROLE_LABEL: &str = "redoubt.dev/role";
/// What a member's own Service selects on, so removing it fences the pod.
pub const MEMBER_LABEL: &str = "redoubt.dev/member";
const NODE_LABEL: &str = "kubernetes.io/hostname";
pub const ZONE_LABEL: &str = "topology.kubernetes.io/zone";
pub const REVISION_ANNOTATION: &str = "redoubt.dev/revision";
pub const CREDENTIALS_ANNOTATION: &str = "redoubt.dev/credentials";
pub const CONFIG_ANNOTATION: &str = "redoubt.dev/config";
/// The kubelet keeps the pod's config file equal to this.
const CONFIG_FILE_ANNOTATION: &str = "redoubt.dev/config-file";
/// A readiness gate, so that Services and disruption budgets count only members with a current copy.
pub const SERVING_GATE: &str = "redoubt.dev/serving";
pub const RECORD_KEY: &str = "record.json";

/// The RedisCluster that objects are made for.
#[derive(Clone)]
pub struct Owner {
    pub name: String,
    pub namespace: String,
    pub reference: OwnerReference,
}

fn typed<T: DeserializeOwned>(value: Value) -> T {
    serde_json::from_value(value).expect("the object is written to match its type")
}

pub fn outlives_cluster(spec: &Spec) -> bool {
    spec.storage.when_deleted == WhenDeleted::Retain
}

/// How many of a shard's members a drain must leave. The only member may go if its disk waits for it.
pub fn least_available(spec: &Spec) -> u16 {
    spec.replicas_per_shard.max(u16::from(!spec.storage.enabled))
}

impl Owner {
    pub fn selector(&self) -> String {
        format!("{MANAGED_BY}={MANAGER},{CLUSTER_LABEL}={}", self.name)
    }

    pub fn state_secret_name(&self) -> String {
        format!("{}-state", self.name)
    }

    /// What a certificate must cover.
    pub fn host_names(&self) -> Vec<String> {
        let Self { name, namespace, .. } = self;
        let domains = [format!("{namespace}.svc"), format!("{namespace}.svc.cluster.local")];
        let full =
            domains.iter().flat_map(|domain| [format!("{name}.{domain}"), format!("*.{domain}")]);
        // `localhost` is for `kubectl port-forward`.
        full.chain([name.clone(), format!("{name}.{namespace}"), "localhost".into()]).collect()
    }

    pub fn config_annotations(&self, id: MemberId, config: &Config) -> BTreeMap<String, String> {
        let (port, secrets) =
            (PORT.to_string(), format!("{CONFIG_DIR}/{}", credentials::CONFIG_FILE));
        let host = format!("{}.{}.svc", id.name(&self.name), self.namespace);
        let mut fixed = config::listen_on(&port, config);
        fixed.extend([("protected-mode", "no"), ("dir", DATA_DIR), ("include", &secrets)]);
        if config::uses_tls(config) {
            // A certificate can vouch for a member's name, but not for an address that is picked later.
            fixed.extend([
                ("cluster-announce-hostname", &*host),
                ("cluster-preferred-endpoint-type", "hostname"),
            ]);
        }
        BTreeMap::from([
            (CONFIG_ANNOTATION.to_owned(), json!(config).to_string()),
            (CONFIG_FILE_ANNOTATION.to_owned(), config::file(&fixed, config)),
        ])
    }

    pub fn budget_name(&self, shard: u16) -> String {
        format!("{}-{shard}", self.name)
    }

    pub fn made(&self, metadata: &ObjectMeta) -> bool {
        let label =
            |key| metadata.labels.as_ref().and_then(|labels| labels.get(key)).map(String::as_str);
        label(MANAGED_BY) == Some(MANAGER) && label(CLUSTER_LABEL) == Some(&self.name)
    }

    fn metadata(&self, name: String, owned: bool) -> Value {
        json!({
            "name": name,
            "namespace": self.namespace,
            "labels": {
                MANAGED_BY: MANAGER,
                "app.kubernetes.io/name": "redoubt",
                "app.kubernetes.io/instance": self.name,
                CLUSTER_LABEL: self.name,
            },
            "ownerReferences": owned.then_some([&self.reference]),
        })
    }

    fn member_metadata(&self, id: MemberId, owned: bool) -> Value {
        let mut metadata = self.metadata(id.name(&self.name), owned);
        metadata["labels"][SHARD_LABEL] = json!(id.shard.to_string());
        metadata["labels"][MEMBER_LABEL] = json!(id.to_string());
        metadata["labels"]["app.kubernetes.io/component"] = json!("server");
        metadata
    }

    fn pods_with(&self, more: Option<(&str, String)>) -> Value {
        let mut labels = json!({MANAGED_BY: MANAGER, CLUSTER_LABEL: self.name, "app.kubernetes.io/component": "server"});
        if let Some((key, value)) = more {
            labels[key] = json!(value);
        }
        labels
    }

    pub fn entry_service(&self) -> Service {
        typed(json!({
            "metadata": self.metadata(self.name.clone(), true),
            "spec": {"selector": self.pods_with(None), "ports": [{"name": "redis", "port": PORT}]},
        }))
    }

    pub fn member_service(&self, id: MemberId, ip: Option<IpAddr>) -> Service {
        typed(json!({
            "metadata": self.member_metadata(id, true),
            "spec": {
                "clusterIP": ip,
                "selector": self.pods_with(Some((MEMBER_LABEL, id.to_string()))),
                // Members must reach each other to become ready.
                "publishNotReadyAddresses": true,
                "ports": [{"name": "redis", "port": PORT}, {"name": "bus", "port": BUS_PORT}],
            },
        }))
    }

    pub fn claim(&self, id: MemberId, spec: &Spec) -> PersistentVolumeClaim {
        typed(json!({
            "metadata": self.member_metadata(id, !outlives_cluster(spec)),
            "spec": {
                "accessModes": ["ReadWriteOnce"],
                "storageClassName": spec.storage.storage_class_name,
                "resources": {"requests": {"storage": spec.storage.size}},
            },
        }))
    }

    pub fn budget(&self, kind: &ApiResource, shard: u16, spec: &Spec) -> DynamicObject {
        typed(json!({
            "apiVersion": kind.api_version,
            "kind": kind.kind,
            "metadata": self.metadata(self.budget_name(shard), true),
            "spec": {
                "minAvailable": least_available(spec),
                "selector": {"matchLabels": self.pods_with(Some((SHARD_LABEL, shard.to_string())))},
            },
        }))
    }

    pub fn generated_secret(&self, name: String, spec: &Spec, data: SecretData) -> Secret {
        Secret {
            metadata: typed(self.metadata(name, !outlives_cluster(spec))),
            data: Some(data.into_iter().map(|(key, bytes)| (key, ByteString(bytes))).collect()),
            ..Secret::default()
        }
    }

    pub fn state_secret(&self, record: &Record) -> Secret {
        let mut files = record.credentials.files(CONFIG_DIR);
        files.insert(RECORD_KEY.to_owned(), String::from_utf8_lossy(&record.encode()).into_owned());
        typed(
            json!({"metadata": self.metadata(self.state_secret_name(), true), "stringData": files}),
        )
    }

    pub fn pod(&self, id: MemberId, spec: &Spec, template: &Template, ip: IpAddr) -> Result<Pod> {
        let mut metadata = self.member_metadata(id, true);
        metadata["annotations"] = json!(self.config_annotations(id, &template.config_at(ip)));
        metadata["annotations"][REVISION_ANNOTATION] = json!(template.revision());
        let mut pod: PodTemplateSpec = typed(json!({"spec": self.pod_spec(id, spec, template)}));
        if let Some(overlay) = &template.pod_template {
            pod.merge_from(resource::pod_template(overlay)?);
        }
        // Ours go on last, because Services and budgets select on them.
        pod.metadata.merge_from(Some(typed(metadata)));
        Ok(Pod { metadata: pod.metadata.unwrap_or_default(), spec: pod.spec, status: None })
    }

    fn pod_spec(&self, id: MemberId, spec: &Spec, template: &Template) -> Value {
        let data = if spec.storage.enabled {
            json!({"name": "data", "persistentVolumeClaim": {"claimName": id.name(&self.name)}})
        } else {
            json!({"name": "data", "emptyDir": {}})
        };
        let shard =
            json!({"matchLabels": self.pods_with(Some((SHARD_LABEL, id.shard.to_string())))});
        let cluster = json!({"matchLabels": self.pods_with(None)});
        let apart = |weight: u8, key: &str, selector: &Value| json!({"weight": weight, "podAffinityTerm": {"topologyKey": key, "labelSelector": selector}});
        // The scheduler adds up its preferences, and one alone can lose to a node that has more room.
        let spread = |key: &str| json!({"maxSkew": 1, "topologyKey": key, "whenUnsatisfiable": "ScheduleAnyway", "labelSelector": shard});
        json!({
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": 60,
            "readinessGates": [{"conditionType": SERVING_GATE}],
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": USER,
                "runAsGroup": USER,
                "fsGroup": USER,
                "fsGroupChangePolicy": "OnRootMismatch",
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "affinity": {"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [
                apart(100, NODE_LABEL, &shard),
                apart(100, ZONE_LABEL, &shard),
                apart(10, NODE_LABEL, &cluster),
            ]}},
            "topologySpreadConstraints": [spread(NODE_LABEL), spread(ZONE_LABEL)],
            "containers": [{
                "name": SERVER_CONTAINER,
                "image": template.image,
                "args": ["server", format!("{CONFIG_DIR}/redoubt.conf")],
                "ports": [{"name": "redis", "containerPort": PORT}, {"name": "bus", "containerPort": BUS_PORT}],
                "resources": template.resources,
                // The server listens while it loads, so a long load is never taken for a hang.
                "livenessProbe": {"tcpSocket": {"port": "redis"}, "periodSeconds": 10, "timeoutSeconds": 5, "failureThreshold": 6},
                "terminationMessagePolicy": "FallbackToLogsOnError",
                "securityContext": {
                    "allowPrivilegeEscalation": false,
                    "readOnlyRootFilesystem": true,
                    "capabilities": {"drop": ["ALL"]},
                },
                "volumeMounts": [
                    {"name": "data", "mountPath": DATA_DIR},
                    {"name": "config", "mountPath": CONFIG_DIR, "readOnly": true},
                ],
            }],
            "volumes": [data, {"name": "config", "projected": {"defaultMode": 0o440, "sources": [
                {"downwardAPI": {"items": [{
                    "path": "redoubt.conf",
                    "fieldRef": {"fieldPath": format!("metadata.annotations['{CONFIG_FILE_ANNOTATION}']")},
                }]}},
                {"secret": {"name": self.state_secret_name()}},
            ]}}],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owner() -> Owner {
        Owner {
            name: "demo".into(),
            namespace: "default".into(),
            reference: OwnerReference::default(),
        }
    }

    fn pod(spec: Value) -> Value {
        let spec = Spec::parse(spec).unwrap();
        json!(
            owner()
                .pod("1-0".parse().unwrap(), &spec, &Template::of(&spec), [10, 0, 0, 1].into())
                .unwrap()
        )
    }

    #[test]
    fn a_pod_template_adds_to_the_pod_and_cannot_take_its_labels() {
        let pod = pod(json!({"podTemplate": {
            "metadata": {"labels": {"team": "a", "app.kubernetes.io/component": "x"}},
            "spec": {"nodeSelector": {"disk": "ssd"}, "containers": [
                {"name": "server", "env": [{"name": "TZ", "value": "UTC"}]},
                {"name": "sidecar", "image": "other", "resources": {"limits": {"cpu": 1}}},
            ]},
        }}));
        assert_eq!(pod["metadata"]["name"], "demo-1-0");
        assert_eq!(pod["metadata"]["labels"]["team"], "a");
        assert_eq!(pod["metadata"]["labels"]["app.kubernetes.io/component"], "server");
        assert_eq!(pod["spec"]["nodeSelector"]["disk"], "ssd");
        let containers = &pod["spec"]["containers"];
        assert_eq!(
            (&containers[0]["env"][0]["name"], &containers[0]["args"][0]),
            (&json!("TZ"), &json!("server"))
        );
        assert_eq!(containers[0]["image"], "");
        assert_eq!(containers[1]["name"], "sidecar");
    }

    #[test]
    fn a_pod_meets_the_restricted_standard() {
        let spec = &pod(json!({}))["spec"];
        assert_eq!(spec["securityContext"]["runAsNonRoot"], true);
        assert_eq!(spec["securityContext"]["seccompProfile"]["type"], "RuntimeDefault");
        assert_eq!(spec["containers"][0]["securityContext"]["allowPrivilegeEscalation"], false);
        assert_eq!(
            spec["containers"][0]["securityContext"]["capabilities"]["drop"],
            json!(["ALL"])
        );
    }

    #[test]
    fn members_reach_each_other_before_they_are_ready() {
        let service = owner().member_service("0-0".parse().unwrap(), None);
        assert_eq!(service.spec.unwrap().publish_not_ready_addresses, Some(true));
    }

    #[test]
    fn a_drain_may_take_one_member_of_a_shard_and_never_its_only_copy() {
        let least = |spec| least_available(&Spec::parse(spec).unwrap());
        assert_eq!(least(json!({"replicasPerShard": 2})), 2);
        assert_eq!(least(json!({"replicasPerShard": 0})), 0);
        assert_eq!(least(json!({"replicasPerShard": 0, "storage": {"enabled": false}})), 1);
    }
}
