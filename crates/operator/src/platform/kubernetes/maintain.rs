//! Keeps the objects around the pods as the spec says. Where they are right already, it writes nothing.

use std::collections::BTreeMap;

use anyhow::Result;
use k8s_openapi::api::core::v1::{Secret, Service};
use kube::{Api, ResourceExt};
use serde_json::json;

use super::api::Objects;
use super::metadata::{self, MEMBER, NO_HINTS, UNOWNED};
use super::objects::{APP_PROTOCOL, REVISION_ANNOTATION, SHAPE_ANNOTATION};
use super::{Cluster, inventory, objects};
use crate::config::ANNOUNCED_IP;
use crate::resource::Spec;
use crate::template::Template;

impl Cluster<'_> {
    pub(super) async fn maintain_services(&self, spec: &Spec) -> Result<()> {
        let services = self.objects();
        for (id, pod) in &self.inventory.pods {
            if pod.metadata.deletion_timestamp.is_some() || self.inventory.services.contains_key(id)
            {
                continue;
            }
            // Someone deleted it. Peers and clients know its old address, so ask for that again.
            let old_ip = inventory::config_of(pod).get(ANNOUNCED_IP).and_then(|ip| ip.parse().ok());
            if services.create(&self.owner.member_service(*id, old_ip)).await.is_err() {
                services.create(&self.owner.member_service(*id, None)).await?;
            }
        }
        let (present, wanted) = (&self.inventory.entry_services, self.owner.entry_services(spec));
        let is_among = |service: &Service, others: &[Service]| {
            others.iter().any(|it| it.name_any() == service.name_any())
        };
        for service in wanted.iter().filter(|service| !is_among(service, present)) {
            services.create(service).await?;
        }
        for service in present.iter().filter(|service| !is_among(service, &wanted)) {
            services.delete(service, None).await?;
        }
        // Release 0.1.0 named no protocol.
        for service in present.iter().chain(self.inventory.services.values()) {
            let mut ports =
                service.spec.as_ref().and_then(|spec| spec.ports.clone()).unwrap_or_default();
            if ports.iter().any(|port| port.app_protocol.is_none()) {
                ports
                    .iter_mut()
                    .for_each(|port| _ = port.app_protocol.get_or_insert(APP_PROTOCOL.into()));
                services.patch(service, json!({"spec": {"ports": ports}})).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn maintain_metadata(&self, spec: &Spec) -> Result<()> {
        let (common, inventory) = (&spec.common_metadata, &self.inventory);
        // A generated Secret that is no longer in use is read nowhere else. Secrets are not watched, so it is fetched
        // only while there is metadata to add, or a Service shows that there is some to take away.
        let is_outdated = |it: &Service| metadata::patch(&it.metadata, common, NO_HINTS).is_some();
        if !common.is_empty() || inventory.entry_services.iter().any(is_outdated) {
            let secrets = self.objects::<Secret>();
            for purpose in ["auth", "tls"] {
                let secret =
                    secrets.api.get_opt(&self.owner.generated_secret_name(purpose)).await?;
                if let Some(secret) = secret.filter(|it| secrets.check_ours(it).is_ok()) {
                    secrets.keep_metadata(&secret, common, UNOWNED).await?;
                }
            }
        }
        let for_pods = metadata::for_pods(common, spec.pod_template.as_ref());
        for pod in inventory.pods.values() {
            self.objects().keep_metadata(pod, &for_pods, MEMBER).await?;
        }
        for claim in inventory.claims.values() {
            self.objects().keep_metadata(claim, common, UNOWNED).await?;
        }
        for service in inventory.services.values().chain(&inventory.entry_services) {
            self.objects().keep_metadata(service, common, NO_HINTS).await?;
        }
        if let Some(state) = &self.state {
            self.objects::<Secret>().keep_metadata(state, common, NO_HINTS).await?;
        }
        Ok(())
    }

    /// Release 0.1.0 did not say what a pod has in common with one of other resources.
    pub(super) async fn note_shapes(&self, spec: &Spec) -> Result<()> {
        let template = Template::of(spec);
        let revision = template.revision();
        for pod in self.inventory.pods.values() {
            let annotation = |key| pod.annotations().get(key);
            if annotation(SHAPE_ANNOTATION).is_none()
                && annotation(REVISION_ANNOTATION) == Some(&revision)
            {
                let patch =
                    json!({"metadata": {"annotations": {SHAPE_ANNOTATION: template.shape()}}});
                self.objects().patch(pod, patch).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn maintain_budgets(&self, spec: &Spec) -> Result<()> {
        let kind = &self.context.budget_kind;
        let api = Api::namespaced_with(self.context.client.clone(), &self.owner.namespace, kind);
        let budgets = Objects { api, kind: kind.kind.clone(), owner: &self.owner };
        let shards = (0..spec.shards).chain(self.inventory.pods.keys().map(|id| id.shard));
        let mut missing: BTreeMap<_, _> =
            shards.map(|shard| (self.owner.budget_name(shard), shard)).collect();
        for budget in budgets.list().await? {
            let budget: &kube::api::DynamicObject = &budget;
            let Some(shard) = missing.remove(&budget.name_any()) else {
                budgets.delete(budget, None).await?;
                continue;
            };
            let least = objects::least_available(shard, spec);
            budgets.set_owned(budget, true).await?;
            budgets.keep_metadata(budget, &spec.common_metadata, NO_HINTS).await?;
            if budget.data["spec"]["minAvailable"] != least {
                budgets.patch(budget, json!({"spec": {"minAvailable": least}})).await?;
            }
        }
        for shard in missing.into_values() {
            budgets.create(&self.owner.budget(kind, shard, spec)).await?;
        }
        Ok(())
    }

    pub(super) async fn clear_stopped_pods(&self) -> Result<()> {
        for pod in self.inventory.pods.values() {
            if inventory::has_wound_up(pod) {
                self.objects().delete(pod, Some(0)).await?;
            }
        }
        Ok(())
    }

    /// Takes back what `kubectl delete --cascade=orphan` left of an earlier cluster of this name.
    pub(super) async fn adopt_orphans(&self) -> Result<()> {
        for pod in self.inventory.pods.values() {
            self.objects().set_owned(pod, true).await?;
        }
        for service in self.inventory.services.values().chain(&self.inventory.entry_services) {
            self.objects().set_owned(service, true).await?;
        }
        if let Some(state) = &self.state {
            self.objects().set_owned(state, true).await?;
        }
        Ok(())
    }
}
