//! The site becomes a copy of itself: the same disks and record, at new addresses. The original is lost, as before a
//! restore, or goes on at the old addresses.

use std::net::SocketAddr;

use redoubt_cluster::without_addresses;
use redoubt_operator::planning::Disk;

use super::{MACHINES, NODE_TIMEOUT_MS, Site, machine};
use crate::Machine;

/// Its machines follow the site's own.
pub struct Original {
    /// The copy's servers are of release 0.1.0, and dial the addresses in their files.
    may_be_dialled: bool,
}

impl Site {
    pub(super) fn become_copy(&mut self) {
        if self.spec["storage"]["enabled"] != true {
            return;
        }
        self.end_original();
        let (is_released, original_runs) = (self.world.rng.bool(), self.world.rng.bool());
        tracing::info!(
            "COPY of released servers: {is_released}, beside the original: {original_runs}"
        );
        let ids = Vec::from_iter(self.pods.keys().copied());
        ids.iter().for_each(|id| self.end_pod(*id));
        let secret = self.world.now.to_string();
        for i in 0..MACHINES {
            let ip = format!("10.{}.{}.{i}", self.world.rng.u8(1..), self.world.rng.u8(..));
            let copy = &mut self.world.machines[i];
            let mut original =
                Machine::new(std::mem::replace(&mut copy.ip, ip), NODE_TIMEOUT_MS, 0);
            original.settings = copy.settings.clone();
            original.conf = copy.conf.clone();
            original.is_bystander = true;
            copy.settings.announce.host.clone_from(&copy.ip);
            copy.settings.secret = secret.clone().into();
            if !is_released {
                copy.conf = copy.conf.as_deref().map(without_addresses);
            }
            if original_runs && original.conf.is_some() {
                self.world.machines.push(original);
                self.world.start(self.world.machines.len() - 1);
            }
        }
        for id in ids {
            let ip = self.world.machines[machine(id)].ip.parse().expect("an IP address");
            let member = &mut self.pod(id).member;
            member.address = (member.disk == Disk::Present).then_some(SocketAddr::new(ip, 6379));
        }
        self.pods.retain(|_, pod| pod.member.address.is_some());
        self.memory = self.memory.for_copy();
        self.original = Some(Original { may_be_dialled: is_released });
    }

    /// Its machines stay, switched off and with no address, since packets may be on their way to them.
    pub(super) fn end_original(&mut self) {
        self.original = None;
        for i in MACHINES..self.world.machines.len() {
            self.world.kill(i);
            self.world.machines[i].ip.clear();
        }
    }

    pub(super) fn check_original(&self) {
        let Some(Original { may_be_dialled }) = self.original else { return };
        let (own, others) = self.world.machines.split_at(MACHINES);
        for other in others {
            let Some(cluster) = &other.process else { continue };
            let is_copy = |host: &String| own.iter().any(|machine| machine.ip == *host);
            let has_met = cluster.nodes().any(|node| is_copy(&node.address.host));
            self.require(!has_met, format_args!("the original has met the copy"));
            let is_quiet = may_be_dialled || other.calls_from_members == 0;
            self.require(is_quiet, format_args!("the copy has dialled the original"));
        }
    }
}
