//! Finds the claims whose volumes went with a node.
//!
//! The scheduler's message cannot show that: it names a volume's affinity whenever some node is in the wrong zone, even
//! if the right zone only lacks room for the moment.

use std::collections::BTreeSet;

use anyhow::Result;
use k8s_openapi::api::core::v1::{Node, NodeSelectorTerm, PersistentVolume};
use kube::Api;
use kube::api::ListParams;

use super::{Cluster, inventory};
use crate::member::MemberId;

/// How the labels end that name one machine: Kubernetes' own, and those of drivers for local disks.
const MACHINE_LABELS: [&str; 3] = ["/hostname", "/node", "/nodename"];

/// A label selector for the machines that a term names, if it names any. A zone is none: it may get a new node.
fn machines_of(term: &NodeSelectorTerm) -> Option<String> {
    let named = term.match_expressions.iter().flatten().find(|it| {
        it.operator == "In" && MACHINE_LABELS.iter().any(|ending| it.key.ends_with(ending))
    })?;
    Some(format!("{} in ({})", named.key, named.values.as_ref()?.join(",")))
}

/// The selectors of the only machines that can ever reach a volume.
fn tied_to(volume: &PersistentVolume) -> Option<Vec<String>> {
    let required = volume.spec.as_ref()?.node_affinity.as_ref()?.required.as_ref()?;
    let terms = Some(&required.node_selector_terms).filter(|terms| !terms.is_empty())?;
    terms.iter().map(machines_of).collect()
}

impl Cluster<'_> {
    /// It asks only about pods that cannot be scheduled. What cannot be found out is not lost.
    pub(super) async fn lost_volumes(&self) -> BTreeSet<MemberId> {
        let mut lost = BTreeSet::new();
        for (id, claim) in &self.inventory.claims {
            let waits = self.inventory.pods.get(id).and_then(inventory::unschedulable).is_some();
            let volume = claim.spec.as_ref().and_then(|spec| spec.volume_name.as_deref());
            let Some(volume) = volume.filter(|name| waits && !name.is_empty()) else { continue };
            match self.has_lost_its_machine(volume).await {
                Ok(is_lost) => lost.extend(is_lost.then_some(*id)),
                Err(error) => tracing::warn!(volume, %error, "cannot tell where a volume is"),
            }
        }
        lost
    }

    async fn has_lost_its_machine(&self, volume: &str) -> Result<bool> {
        let client = &self.context.client;
        let volume = Api::<PersistentVolume>::all(client.clone()).get(volume).await?;
        let Some(selectors) = tied_to(&volume) else { return Ok(false) };
        for selector in selectors {
            let params = ListParams::default().labels(&selector);
            if !Api::<Node>::all(client.clone()).list_metadata(&params).await?.items.is_empty() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::objects::typed;
    use super::*;

    fn tied(terms: &[&[&str]]) -> Option<Vec<String>> {
        let expression = |key: &&str| json!({"key": key, "operator": "In", "values": ["a"]});
        let term = |keys: &&[&str]| json!({"matchExpressions": Vec::from_iter(keys.iter().map(expression))});
        let terms = Vec::from_iter(terms.iter().map(term));
        tied_to(&typed(
            json!({"spec": {"nodeAffinity": {"required": {"nodeSelectorTerms": terms}}}}),
        ))
    }

    #[test]
    fn only_a_volume_that_names_its_machine_can_be_lost_with_one() {
        let (zone, host) = ("topology.kubernetes.io/zone", "kubernetes.io/hostname");
        assert_eq!(tied(&[&[zone, host]]).unwrap(), ["kubernetes.io/hostname in (a)"]);
        assert!(tied(&[&["topology.topolvm.io/node"]]).is_some());
        assert_eq!(tied(&[&[zone]]), None);
        assert_eq!(tied(&[&[host], &[zone]]), None);
        assert_eq!(tied(&[]), None);
        assert_eq!(tied_to(&PersistentVolume::default()), None);
    }
}
