//! Keeps the objects around the pods as the spec says. Where they are right already, it writes nothing.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::Service;
use kube::{Api, ResourceExt};
use serde_json::json;

use super::api::Objects;
use super::{Cluster, check, inventory, objects};
use crate::config::ANNOUNCED_IP;
use crate::resource::Spec;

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
        Ok(())
    }

    pub(super) async fn maintain_claims(&self, spec: &Spec) -> Result<()> {
        let claims = self.objects();
        for claim in self
            .inventory
            .claims
            .values()
            .filter(|claim| claim.metadata.deletion_timestamp.is_none())
        {
            claims.set_owned(claim, !objects::outlives_cluster(spec)).await?;
            let bound = claim
                .status
                .as_ref()
                .is_some_and(|status| status.phase.as_deref() == Some("Bound"));
            if bound && check::is_too_small(claim, spec) {
                let grow =
                    json!({"spec": {"resources": {"requests": {"storage": spec.storage.size}}}});
                let what = format!("growing claim {} to {}", claim.name_any(), spec.storage.size);
                claims.patch(claim, grow).await.with_context(|| format!("{what} failed"))?;
                self.publish_event(false, "GrowClaim", &what).await;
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
