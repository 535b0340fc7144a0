//! The objects that make up a cluster, as plain values.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::Result;
use k8s_openapi::api::core::v1::{
    PersistentVolumeClaim, Pod, PodTemplateSpec, Probe, Secret, Service,
};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use k8s_openapi::{ByteString, DeepMerge};
use kube::api::{ApiResource, DynamicObject, ObjectMeta};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::admission_file;
use super::metadata::{self, NO_HINTS};
use crate::config::{self, Config};
use crate::credentials::{Holder, SecretData};
use crate::member::{MemberId, Role, SENTINEL_QUORUM, SENTINELS, shard_name};
use crate::record::Record;
use crate::resource::{self, CommonMetadata, Mode, SERVER_CONTAINER, Scalar, Spec, WhenDeleted};
use crate::template::Template;

pub const PORT: u16 = 6379;
pub const OUTSIDE_PORT: u16 = 6380;
pub const METRICS_PORT: u16 = 9121;
pub const SENTINEL_PORT: u16 = 26379;
const BUS_PORT: u16 = 16379;
/// A mesh would otherwise go by the ports' names, and try to read the protocol.
pub const APP_PROTOCOL: &str = "tcp";
const USER: u32 = 65532;
pub const CONFIG_DIR: &str = "/etc/redoubt";
const DATA_DIR: &str = "/data";
const REPLICAS_SUFFIX: &str = "-replicas";
const SENTINELS_SUFFIX: &str = "-sentinel";

pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
pub const MANAGER: &str = "redoubt";
pub const CLUSTER_LABEL: &str = "redoubt.dev/cluster";
const SHARD_LABEL: &str = "redoubt.dev/shard";
pub const ROLE_LABEL: &str = "redoubt.dev/role";
/// What a member's own Service selects on, so removing it fences the pod.
pub const MEMBER_LABEL: &str = "redoubt.dev/member";
pub const COMPONENT_LABEL: &str = "app.kubernetes.io/component";
pub const TASK: &str = "task";
pub const PROXY: &str = "proxy";
pub const OUTSIDE: &str = "outside";
pub const NODE_LABEL: &str = "kubernetes.io/hostname";
pub const ZONE_LABEL: &str = "topology.kubernetes.io/zone";
pub const REVISION_ANNOTATION: &str = "redoubt.dev/revision";
pub const SHAPE_ANNOTATION: &str = "redoubt.dev/shape";
/// On claims, which can outlast the record.
pub const MODE_ANNOTATION: &str = "redoubt.dev/mode";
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
    /// That of the spec in force.
    pub common_metadata: CommonMetadata,
    /// The platform picks each pod's user and refuses any other, as OpenShift does.
    pub is_given_user: bool,
}

pub fn typed<T: DeserializeOwned>(value: Value) -> T {
    serde_json::from_value(value).expect("the object is written to match its type")
}

pub fn outlives_cluster(spec: &Spec) -> bool {
    spec.storage.when_deleted == WhenDeleted::Retain
}

/// How many of a shard's members a drain must leave. The only member may go if its disk waits for it.
pub fn least_available(shard: u16, spec: &Spec) -> u16 {
    if shard == SENTINELS {
        SENTINEL_QUORUM
    } else {
        spec.replicas_per_shard.max(u16::from(!spec.storage.enabled))
    }
}

fn container_security() -> Value {
    json!({"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}})
}

/// It follows the server whether or not an operator runs.
fn readiness_probe() -> Probe {
    typed(json!({
        "httpGet": {"path": "/healthz?ready", "port": METRICS_PORT},
        "periodSeconds": 2,
        "timeoutSeconds": 3,
        "failureThreshold": 2,
    }))
}

pub fn port_of(id: MemberId) -> u16 {
    if id.is_sentinel() { SENTINEL_PORT } else { PORT }
}

/// Each with its name. Clients use the first.
fn ports(id: MemberId) -> Vec<(&'static str, u16)> {
    if id.is_sentinel() {
        vec![("sentinel", SENTINEL_PORT)]
    } else {
        vec![("redis", PORT), ("bus", BUS_PORT)]
    }
}

/// The name that a member goes by with TLS: a certificate cannot vouch for an address that is picked later.
pub fn host_name(member: &str, namespace: &str) -> String {
    format!("{member}.{namespace}.svc")
}

impl Owner {
    fn pod_security(&self) -> Value {
        let mut security = json!({
            "runAsNonRoot": true,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        });
        for key in
            ["runAsUser", "runAsGroup", "fsGroup"].into_iter().filter(|_| !self.is_given_user)
        {
            security[key] = json!(USER);
        }
        security
    }

    /// The pod of a proxy or a task. Of `spec.podTemplate` it takes what says where and as whom it may run, and no sidecar.
    pub fn helper_pod_spec(&self, spec: &Spec, mut container: Value, volumes: Value) -> Value {
        container["image"] = json!(spec.image);
        container["securityContext"] = container_security();
        container["terminationMessagePolicy"] = json!("FallbackToLogsOnError");
        let mut pod = json!({
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "securityContext": self.pod_security(),
            "containers": [container],
            "volumes": volumes,
        });
        let template =
            spec.pod_template.as_ref().map_or(&Value::Null, |template| &template["spec"]);
        for key in [
            "imagePullSecrets",
            "nodeSelector",
            "tolerations",
            "serviceAccountName",
            "priorityClassName",
        ] {
            pod[key] = template[key].clone();
        }
        for (key, value) in template["securityContext"].as_object().into_iter().flatten() {
            pod["securityContext"][key] = value.clone();
        }
        pod
    }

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
        let services =
            ["", "-sentinel", "-replicas", "-proxy"].map(|suffix| format!("{name}{suffix}"));
        let short = services.into_iter().flat_map(|it| [format!("{it}.{namespace}"), it]);
        // `localhost` is for `kubectl port-forward`.
        full.chain(short).chain(["localhost".into()]).collect()
    }

    pub fn config_annotations(&self, id: MemberId, config: &Config) -> BTreeMap<String, String> {
        let (port, secrets) =
            (port_of(id).to_string(), format!("{CONFIG_DIR}/{}", Holder::of(id).file()));
        let name = host_name(&id.name(&self.name), &self.namespace);
        let host = config::uses_tls(config).then_some(&name);
        let mut fixed = config::listen_on(&port, config);
        let [metrics_port, outside_port] =
            [METRICS_PORT, OUTSIDE_PORT].map(|port| port.to_string());
        fixed.push(("metrics-port", &metrics_port));
        fixed.extend((!id.is_sentinel()).then_some(("outside-port", &*outside_port)));
        fixed.extend([("protected-mode", "no"), ("dir", DATA_DIR), ("include", &secrets)]);
        if !config::is_clustered(config) {
            let announced = host.or(config.get(config::ANNOUNCED_IP));
            fixed.extend(announced.map(|host| ("replica-announce-ip", host.as_str())));
        } else if config::tls_mode(config).is_some() {
            // Every member must have told its name before any gives names to clients.
            fixed.push(("cluster-announce-hostname", &name));
            fixed.extend(host.map(|_| ("cluster-preferred-endpoint-type", "hostname")));
        }
        BTreeMap::from([
            (CONFIG_ANNOTATION.to_owned(), json!(config).to_string()),
            (CONFIG_FILE_ANNOTATION.to_owned(), config::file(&fixed, config)),
        ])
    }

    pub fn budget_name(&self, shard: u16) -> String {
        format!("{}-{}", self.name, shard_name(shard))
    }

    pub fn made(&self, metadata: &ObjectMeta) -> bool {
        let label =
            |key| metadata.labels.as_ref().and_then(|labels| labels.get(key)).map(String::as_str);
        label(MANAGED_BY) == Some(MANAGER) && label(CLUSTER_LABEL) == Some(&self.name)
    }

    pub fn metadata(&self, name: String, owned: bool) -> Value {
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
        metadata["labels"][SHARD_LABEL] = json!(shard_name(id.shard));
        metadata["labels"][MEMBER_LABEL] = json!(id.to_string());
        metadata["labels"][COMPONENT_LABEL] = json!(id.program());
        metadata
    }

    /// Selects the servers or the Sentinels, whichever `shard` is of.
    pub fn pods_like(&self, shard: u16, more: Option<(&str, String)>) -> Value {
        let component = MemberId { shard, index: 0 }.program();
        let mut labels =
            json!({MANAGED_BY: MANAGER, CLUSTER_LABEL: self.name, COMPONENT_LABEL: component});
        if let Some((key, value)) = more {
            labels[key] = json!(value);
        }
        labels
    }

    fn pods_of(&self, shard: u16) -> Value {
        self.pods_like(shard, Some((SHARD_LABEL, shard_name(shard))))
    }

    pub fn is_entry_service(&self, name: &str) -> bool {
        matches!(name.strip_prefix(&self.name), Some("" | REPLICAS_SUFFIX | SENTINELS_SUFFIX))
    }

    /// The Services that clients start from.
    pub fn entry_services(&self, spec: &Spec) -> Vec<Service> {
        let service = |suffix: &str, shard: u16, role: Option<Role>| {
            let (name, port) = ports(MemberId { shard, index: 0 })[0];
            let selector =
                self.pods_like(shard, role.map(|role| (ROLE_LABEL, role.as_str().into())));
            typed(json!({
                "metadata": self.metadata(format!("{}{suffix}", self.name), true),
                "spec": {"selector": selector, "ports": [{"name": name, "port": port, "appProtocol": APP_PROTOCOL}]},
            }))
        };
        match (spec.mode, spec.replicas_per_shard) {
            (Mode::Cluster, _) => vec![service("", 0, None)],
            (Mode::Sentinel, 0) => vec![service("", 0, Some(Role::Primary))],
            (Mode::Sentinel, _) => vec![
                service("", 0, Some(Role::Primary)),
                service(REPLICAS_SUFFIX, 0, Some(Role::Replica)),
                service(SENTINELS_SUFFIX, SENTINELS, None),
            ],
        }
    }

    pub fn member_service(&self, id: MemberId, ip: Option<IpAddr>) -> Service {
        typed(json!({
            "metadata": self.member_metadata(id, true),
            "spec": {
                "clusterIP": ip,
                "selector": self.pods_like(id.shard, Some((MEMBER_LABEL, id.to_string()))),
                // Members must reach each other to become ready.
                "publishNotReadyAddresses": true,
                "ports": Vec::from_iter(ports(id).iter().map(|(name, port)| json!({"name": name, "port": port, "appProtocol": APP_PROTOCOL}))),
            },
        }))
    }

    pub fn claim(&self, id: MemberId, spec: &Spec, size: Scalar) -> PersistentVolumeClaim {
        let mut metadata = self.member_metadata(id, !outlives_cluster(spec));
        metadata["annotations"] = json!({MODE_ANNOTATION: spec.mode});
        typed(json!({
            "metadata": metadata,
            "spec": {
                "accessModes": ["ReadWriteOnce"],
                "storageClassName": spec.storage.storage_class_name,
                "resources": {"requests": {"storage": size}},
            },
        }))
    }

    pub fn budget(&self, kind: &ApiResource, shard: u16, spec: &Spec) -> DynamicObject {
        typed(json!({
            "apiVersion": kind.api_version,
            "kind": kind.kind,
            "metadata": self.metadata(self.budget_name(shard), true),
            "spec": {
                "minAvailable": least_available(shard, spec),
                "selector": {"matchLabels": self.pods_of(shard)},
            },
        }))
    }

    pub fn generated_secret_name(&self, purpose: &str) -> String {
        format!("{}-{purpose}", self.name)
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

    pub fn pod(
        &self,
        id: MemberId,
        spec: &Spec,
        template: &Template,
        ip: IpAddr,
        variable: Option<(&str, String)>,
    ) -> Result<Pod> {
        let mut metadata = self.member_metadata(id, true);
        metadata["annotations"] = json!(self.config_annotations(id, &template.config_at(ip)));
        metadata["annotations"][REVISION_ANNOTATION] = json!(template.revision());
        metadata["annotations"][SHAPE_ANNOTATION] = json!(template.shape());
        let common = metadata::for_pods(&spec.common_metadata, template.pod_template.as_ref());
        metadata::adorn(&mut metadata, &common, NO_HINTS);
        let mut pod: PodTemplateSpec =
            typed(json!({"spec": self.pod_spec(id, spec, template, variable)}));
        if let Some(overlay) = &template.pod_template {
            pod.merge_from(resource::pod_template(overlay)?);
        }
        let containers = pod.spec.iter_mut().flat_map(|spec| &mut spec.containers);
        for server in containers.filter(|container| container.name == SERVER_CONTAINER) {
            // After the merge, since a probe of the user's would end up with two handlers.
            server.readiness_probe.get_or_insert_with(readiness_probe);
        }
        // Ours go on last, because Services and budgets select on them.
        pod.metadata.merge_from(Some(typed(metadata)));
        Ok(Pod { metadata: pod.metadata.unwrap_or_default(), spec: pod.spec, status: None })
    }

    fn pod_spec(
        &self,
        id: MemberId,
        spec: &Spec,
        template: &Template,
        variable: Option<(&str, String)>,
    ) -> Value {
        let mut variables = admission_file::variables(CONFIG_DIR);
        variables.extend(variable.map(|(name, value)| json!({"name": name, "value": value})));
        let data = if spec.storage.enabled && !id.is_sentinel() {
            json!({"name": "data", "persistentVolumeClaim": {"claimName": id.name(&self.name)}})
        } else {
            json!({"name": "data", "emptyDir": {}})
        };
        let outside = (!id.is_sentinel()).then_some(("outside", OUTSIDE_PORT));
        let ports = ports(id).into_iter().chain([("metrics", METRICS_PORT)]).chain(outside);
        let shard = json!({"matchLabels": self.pods_of(id.shard)});
        let cluster = json!({"matchLabels": self.pods_like(id.shard, None)});
        let apart = |weight: u8, key: &str, selector: &Value| json!({"weight": weight, "podAffinityTerm": {"topologyKey": key, "labelSelector": selector}});
        // The scheduler adds up its preferences, and one alone can lose to a node that has more room.
        let spread = |key: &str| json!({"maxSkew": 1, "topologyKey": key, "whenUnsatisfiable": "ScheduleAnyway", "labelSelector": shard});
        json!({
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": 60,
            "readinessGates": [{"conditionType": SERVING_GATE}],
            "securityContext": self.pod_security(),
            "affinity": {"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [
                apart(100, NODE_LABEL, &shard),
                apart(100, ZONE_LABEL, &shard),
                apart(10, NODE_LABEL, &cluster),
            ]}},
            "topologySpreadConstraints": [spread(NODE_LABEL), spread(ZONE_LABEL)],
            "containers": [{
                "name": SERVER_CONTAINER,
                "image": template.image,
                "args": [id.program(), format!("{CONFIG_DIR}/redoubt.conf")],
                "env": variables,
                "ports": Vec::from_iter(ports.map(|(name, port)| json!({"name": name, "containerPort": port}))),
                "resources": template.resources,
                // The server listens while it loads, so a long load is never taken for a hang.
                "livenessProbe": {"tcpSocket": {"port": port_of(id)}, "periodSeconds": 10, "timeoutSeconds": 5, "failureThreshold": 6},
                "terminationMessagePolicy": "FallbackToLogsOnError",
                "securityContext": container_security(),
                "volumeMounts": [
                    {"name": "data", "mountPath": DATA_DIR},
                    {"name": "config", "mountPath": CONFIG_DIR, "readOnly": true},
                ],
            }],
            "volumes": [data, {"name": "config", "projected": {"defaultMode": 0o440, "sources": [
                {"downwardAPI": {"items": [{
                    "path": "redoubt.conf",
                    "fieldRef": {"fieldPath": format!("metadata.annotations['{CONFIG_FILE_ANNOTATION}']")},
                }, admission_file::file()]}},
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
            common_metadata: CommonMetadata::default(),
            is_given_user: false,
        }
    }

    fn pod(spec: Value) -> Value {
        let spec = Spec::parse(spec).unwrap();
        json!(
            owner()
                .pod(
                    "1-0".parse().unwrap(),
                    &spec,
                    &Template::of(&spec),
                    [10, 0, 0, 1].into(),
                    None
                )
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
            (&containers[0]["env"][2]["name"], &containers[0]["args"][0]),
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
    fn a_readiness_probe_of_the_users_replaces_ours() {
        let own = json!({"name": "server", "readinessProbe": {"tcpSocket": {"port": 6379}}});
        let pod = pod(json!({"podTemplate": {"spec": {"containers": [own]}}}));
        assert_eq!(pod["spec"]["containers"][0]["readinessProbe"], own["readinessProbe"]);
    }

    #[test]
    fn members_reach_each_other_before_they_are_ready() {
        let service = owner().member_service("0-0".parse().unwrap(), None);
        assert_eq!(service.spec.unwrap().publish_not_ready_addresses, Some(true));
    }

    #[test]
    fn a_drain_may_take_one_member_of_a_shard_and_never_its_only_copy() {
        let least = |spec| least_available(0, &Spec::parse(spec).unwrap());
        assert_eq!(least(json!({"replicasPerShard": 2})), 2);
        assert_eq!(least(json!({"replicasPerShard": 0})), 0);
        assert_eq!(least(json!({"replicasPerShard": 0, "storage": {"enabled": false}})), 1);
    }
}
