//! Kubernetes as a platform: a member is a pod, a claim and a Service of the same name.

mod admission;
pub(crate) mod admission_file;
mod api;
mod backup_note;
mod check;
mod claims;
mod context;
mod controller;
mod inventory;
mod lease;
mod maintain;
mod metadata;
mod metrics;
mod nodes;
pub(crate) mod objects;
mod reach;
mod repair;
mod resize;
mod status;
mod tasks;
mod volumes;

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::{Context as _, Result};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod, Secret, Service};
use kube::ResourceExt;
use kube::api::{Patch, PatchParams, PostParams};
use serde_json::{Value, json};

use self::api::{Object, Objects};
use self::context::Context;
use self::inventory::Inventory;
use self::objects::{
    COMPONENT_LABEL, CREDENTIALS_ANNOTATION, MEMBER_LABEL, OUTSIDE, Owner, PROXY, RECORD_KEY,
    ROLE_LABEL, SERVING_GATE, TASK,
};
use super::{Outside, Platform, Tasks};
use crate::config::{self, Config};
use crate::credentials::{Credentials, SecretData};
use crate::member::{Mark, Member, MemberId, Process};
use crate::observe::DiskUse;
use crate::record::Record;
use crate::resource::Spec;
use crate::template::Template;

pub use admission::await_admission;
pub use controller::{Options, run};

/// One cluster, for the length of one pass. It reads from the API server and not from a cache, because a stale list
/// of pods would have the planner disturb a second member of a shard.
struct Cluster<'a> {
    context: &'a Context,
    owner: Owner,
    default_image: String,
    state: Option<Secret>,
    inventory: Inventory,
}

impl Cluster<'_> {
    fn objects<K: Object<Scope = NamespaceResourceScope, DynamicType = ()>>(
        &self,
    ) -> Objects<'_, K> {
        Objects::new(&self.context.client, &self.owner)
    }

    fn follow(&mut self, record: &Record) {
        let common = record.accepted.as_ref().map(|spec| spec.common_metadata.clone());
        self.owner.common_metadata = common.unwrap_or_default();
    }

    fn by_member<K: ResourceExt>(&self, objects: Vec<K>) -> BTreeMap<MemberId, K> {
        let named =
            |object: K| Some((MemberId::from_name(&object.name_any(), &self.owner.name)?, object));
        objects.into_iter().filter_map(named).collect()
    }

    async fn patch_pod(&self, id: MemberId, patch: Value) -> Result<()> {
        self.objects().patch(self.inventory.pods.get(&id).context("its pod is gone")?, patch).await
    }

    async fn delete_pod(&self, id: MemberId, grace_period_seconds: Option<u32>) -> Result<()> {
        match self.inventory.pods.get(&id) {
            Some(pod) => self.objects().delete(pod, grace_period_seconds).await,
            None => Ok(()),
        }
    }

    async fn member_ip(&self, id: MemberId) -> Result<IpAddr> {
        let ip = match self.inventory.services.get(&id) {
            Some(service) => inventory::service_ip(service),
            None => inventory::service_ip(
                &self.objects().create(&self.owner.member_service(id, None)).await?,
            ),
        };
        ip.context("its Service has no cluster IP")
    }
}

fn is_task(pod: &Pod) -> bool {
    pod.labels().get(COMPONENT_LABEL).is_some_and(|component| component == TASK)
}

fn is_other_service(service: &Service) -> bool {
    service
        .labels()
        .get(COMPONENT_LABEL)
        .is_some_and(|component| component == PROXY || component == OUTSIDE)
}

fn secret_data(secret: Secret) -> SecretData {
    secret.data.into_iter().flatten().map(|(key, bytes)| (key, bytes.0)).collect()
}

impl Platform for Cluster<'_> {
    const NEEDS_PASSWORD: bool = true;

    fn cluster(&self) -> &str {
        &self.owner.name
    }

    fn default_image(&self) -> &str {
        &self.default_image
    }

    async fn load(&mut self) -> Result<Option<Record>> {
        let name = self.owner.state_secret_name();
        self.state = self.objects::<Secret>().api.get_opt(&name).await?;
        let Some(secret) = &self.state else { return Ok(None) };
        self.objects().check_ours(secret)?;
        let bytes = secret
            .data
            .as_ref()
            .and_then(|data| data.get(RECORD_KEY))
            .map_or(&[][..], |bytes| &bytes.0);
        let record = Record::decode(bytes)
            .with_context(|| format!("cannot read {RECORD_KEY} in Secret {name}"))?;
        self.follow(&record);
        Ok(Some(record))
    }

    async fn save(&mut self, record: &Record) -> Result<()> {
        self.follow(record);
        let mut secret = self.owner.state_secret(record);
        let saved = match &self.state {
            None => self.objects().create(&secret).await?,
            Some(stored) => {
                // With its resource version, so that of two operators that both think they lead, one fails here.
                secret.metadata = stored.metadata.clone();
                self.objects()
                    .api
                    .replace(&stored.name_any(), &PostParams::default(), &secret)
                    .await?
            }
        };
        self.state = Some(saved);
        Ok(())
    }

    async fn members(&mut self) -> Result<BTreeMap<MemberId, Member>> {
        let (pods, claims, services) =
            (self.objects::<Pod>(), self.objects(), self.objects::<Service>());
        let (pods, claims, services) =
            tokio::try_join!(pods.list(), claims.list(), services.list())?;
        let (copied_pods, pods): (Vec<_>, Vec<_>) =
            pods.into_iter().partition(|pod| self.is_copied_pod(pod, &services));
        self.inventory = Inventory {
            copied_members: self.by_member(copied_pods.clone()).into_keys().collect(),
            copied_pods,
            entry_services: services
                .iter()
                .filter(|service| self.owner.is_entry_service(&service.name_any()))
                .cloned()
                .collect(),
            other_services: (services.iter().filter(|service| is_other_service(service)))
                .map(|service| (service.name_any(), service.clone()))
                .collect(),
            tasks: pods
                .iter()
                .filter(|pod| is_task(pod))
                .map(|pod| (pod.name_any(), pod.clone()))
                .collect(),
            uses_tls: pods.iter().any(|pod| config::uses_tls(&inventory::config_of(pod))),
            pods: self.by_member(pods),
            claims: self.by_member::<PersistentVolumeClaim>(claims),
            services: self.by_member(services),
            ..Inventory::default()
        };
        self.inventory.lost_volumes = self.lost_volumes().await;
        Ok(self.inventory.members(&self.context.nodes))
    }

    fn home(&self) -> String {
        self.owner.reference.uid.clone()
    }

    fn is_copy(&self, record: &Record) -> bool {
        self.is_copied_record(record)
    }

    async fn end_copied_processes(&self) -> Result<Option<String>> {
        self.delete_copied_workloads().await
    }

    async fn check(&self, spec: &Spec) -> Result<()> {
        let destination = spec.backup.iter().map(|it| (&it.destination, "spec.backup.destination"));
        let files = spec
            .bootstrap
            .iter()
            .filter_map(|it| Some((it.files.as_ref()?, "spec.bootstrap.files")));
        destination
            .chain(files)
            .try_for_each(|(location, field)| self.check_location(location, field))?;
        self.check_storage(spec).await?;
        self.check_pod(spec).await
    }

    async fn secret(&self, name: &str) -> Result<Option<SecretData>> {
        Ok(self.objects::<Secret>().api.get_opt(name).await?.map(secret_data))
    }

    fn missing_secret(&self, name: &str) -> String {
        format!("there is no Secret {name} in namespace {}; create it", self.owner.namespace)
    }

    async fn generated_secret(
        &self,
        spec: &Spec,
        purpose: &str,
        make: impl FnOnce() -> Result<SecretData>,
    ) -> Result<SecretData> {
        let (secrets, name) = (self.objects::<Secret>(), self.owner.generated_secret_name(purpose));
        let secret = match secrets.api.get_opt(&name).await? {
            Some(secret) => secret,
            None => secrets.create(&self.owner.generated_secret(name, spec, make()?)).await?,
        };
        // One of that name that someone else made is read, and never changed.
        if self.owner.made(&secret.metadata) {
            secrets.check_ours(&secret)?;
            secrets.set_owned(&secret, !objects::outlives_cluster(spec)).await?;
            secrets.keep_metadata(&secret, &spec.common_metadata, metadata::UNOWNED).await?;
        }
        Ok(secret_data(secret))
    }

    async fn delete_generated_secret(&self, purpose: &str) -> Result<()> {
        let secrets = self.objects::<Secret>();
        let secret = secrets.api.get_opt(&self.owner.generated_secret_name(purpose)).await?;
        secrets.converge(secret.as_ref(), None).await.map(drop)
    }

    fn host_names(&self) -> Vec<String> {
        self.owner.host_names()
    }

    fn secrets_dir(&self) -> String {
        objects::CONFIG_DIR.to_owned()
    }

    async fn deliver(&self, id: MemberId, credentials: &Credentials) -> Result<()> {
        // The kubelet refreshes a pod's volumes about once a minute, and whenever the pod changes.
        let (revision, pod) = (credentials.revision(), self.inventory.pods.get(&id));
        if pod.is_some_and(|pod| pod.annotations().get(CREDENTIALS_ANNOTATION) == Some(&revision)) {
            return Ok(());
        }
        self.patch_pod(id, json!({"metadata": {"annotations": {CREDENTIALS_ANNOTATION: revision}}}))
            .await
    }

    async fn maintain(
        &self,
        spec: &Spec,
        record: &Record,
        has_password: bool,
    ) -> Result<Option<String>> {
        // One that fails does not hold up the others.
        let (services, claims, budgets, orphans, pods, exposure, policy, copies, proxies) = tokio::join!(
            self.maintain_services(spec),
            self.maintain_claims(spec),
            self.maintain_budgets(spec),
            self.adopt_orphans(),
            self.clear_stopped_pods(),
            self.maintain_other_services(spec, has_password),
            self.maintain_network_policy(spec),
            self.maintain_admissions(),
            self.maintain_proxies(spec, record),
        );
        self.maintain_metadata(spec).await.and(self.note_shapes(spec).await)?;
        services.and(claims).and(budgets).and(orphans).and(pods).and(exposure).and(policy)?;
        Ok(copies?.or(proxies?))
    }

    fn outside(&self, spec: &Spec) -> Outside {
        spec.expose.as_ref().map(|expose| self.outside_addresses(spec, expose)).unwrap_or_default()
    }

    async fn create(
        &self,
        id: MemberId,
        spec: &Spec,
        template: &Template,
        credentials: &Credentials,
    ) -> Result<()> {
        if self.inventory.pods.contains_key(&id) {
            // A spent pod still has the name. The next pass finds it gone.
            return self.delete_pod(id, None).await;
        }
        let ip = self.member_ip(id).await?;
        if spec.storage.enabled && !id.is_sentinel() && !self.inventory.claims.contains_key(&id) {
            self.objects()
                .create(&self.owner.claim(id, spec, self.new_claim_size(id, spec)))
                .await?;
        }
        let pod = self.owner.pod(id, spec, template, ip, credentials.environment())?;
        self.create_member_pod(id, &pod, template).await
    }

    async fn resize(&self, id: MemberId, spec: &Spec, template: &Template) -> Result<()> {
        let pod = self.inventory.pods.get(&id).context("its pod is gone")?;
        let wanted = self.owner.pod(id, spec, template, self.member_ip(id).await?, None)?;
        if let Some(why) = resize::resize(&self.objects(), pod, wanted).await? {
            let why = why.lines().next().unwrap_or_default();
            let message =
                format!("{} will be restarted, since it cannot be resized: {why}", pod.name_any());
            self.publish_event(false, "Resize", &message).await;
        }
        Ok(())
    }

    async fn make_room(&self, spec: &Spec, filling: &[(MemberId, DiskUse)]) -> Result<()> {
        self.grow_filling_claims(spec, filling).await
    }

    async fn stop(&self, id: MemberId) -> Result<()> {
        self.delete_pod(id, None).await
    }

    async fn fence(&self, id: MemberId) -> Result<()> {
        // A hung server would sit out its whole grace period. Zero would drop the pod before the server had ended.
        self.delete_pod(id, Some(1)).await?;
        self.patch_pod(id, json!({"metadata": {"labels": {MEMBER_LABEL: null}}})).await
    }

    async fn discard(&self, id: MemberId) -> Result<()> {
        // The claim first: Kubernetes keeps it until its pod has gone, and no new pod can start on it.
        if let Some(claim) = self.inventory.claims.get(&id) {
            self.objects().delete(claim, None).await?;
        }
        let stranded = matches!(
            self.inventory.member(id, &self.context.nodes).process,
            Process::Stranded { .. }
        );
        self.delete_pod(id, stranded.then_some(0)).await
    }

    async fn release_address(&self, id: MemberId) -> Result<()> {
        match self.inventory.services.get(&id) {
            Some(service) => self.objects().delete(service, None).await,
            None => Ok(()),
        }
    }

    async fn store_config(&self, id: MemberId, config: &Config) -> Result<()> {
        self.patch_pod(
            id,
            json!({"metadata": {"annotations": self.owner.config_annotations(id, config)}}),
        )
        .await
    }

    async fn mark(&self, id: MemberId, mark: Mark) -> Result<()> {
        let before = self.inventory.member(id, &self.context.nodes).mark;
        if before.is_none_or(|before| before.serving != mark.serving) {
            let status = if mark.serving { "True" } else { "False" };
            let gate =
                json!({"type": SERVING_GATE, "status": status, "lastTransitionTime": api::now()});
            let (pods, name) = (self.objects::<Pod>(), id.name(&self.owner.name));
            let patch = Patch::Strategic(json!({"status": {"conditions": [gate]}}));
            api::ignore_gone(pods.api.patch_status(&name, &PatchParams::default(), &patch).await)?;
        }
        if before.is_none_or(|before| before.role != mark.role) {
            self.patch_pod(id, json!({"metadata": {"labels": {ROLE_LABEL: mark.role.as_str()}}}))
                .await?;
        }
        Ok(())
    }

    async fn announce(&self, action: &str, message: &str) {
        self.publish_event(action.ends_with("Failed"), action, message).await;
    }
}
