//! A model of the platform: pods that start and stop after a while, with or without a disk.

use std::net::SocketAddr;
use std::time::Duration;

use redoubt_cluster::{Epoch, Millis, SlotSet};
use redoubt_operator::planning::{Disk, Member, MemberId, Process, Template};

use super::{SECOND, Site, machine};

pub const BAD_IMAGE: &str = "bad";
const SHUTDOWN_TIMEOUT: Millis = 10 * SECOND;
/// How long the platform takes to notice that a node is out of contact.
const NODE_GRACE: Millis = 20 * SECOND;

#[derive(Default)]
pub struct Pod {
    /// What the platform reports.
    pub member: Member,
    has_bad_image: bool,
    /// When it was asked to end.
    pub deleted_at: Option<Millis>,
    /// When its node was powered off or cut off.
    pub lost_at: Option<Millis>,
    /// Its answers do not reach the operator.
    pub unheard: bool,
    /// The slots that its server last claimed, which its disk remembers while it is down.
    pub claim: (Epoch, SlotSet),
}

impl Pod {
    pub fn is_terminating(&self) -> bool {
        self.deleted_at.is_some() && self.lost_at.is_none()
    }
}

impl Site {
    pub(super) fn pod(&mut self, id: MemberId) -> &mut Pod {
        self.pods.entry(id).or_default()
    }

    pub(super) fn create_pod(&mut self, id: MemberId, template: &Template) {
        let ip = self.world.machines[machine(id)].ip.parse().expect("an IP address");
        let has_disk = self.spec["storage"]["enabled"] == true;
        let pod = self.pod(id);
        pod.has_bad_image = template.image == BAD_IMAGE;
        pod.member = Member {
            process: Process::Starting,
            disk: if has_disk { Disk::Present } else { Disk::None },
            address: Some(SocketAddr::new(ip, 6379)),
            revision: template.revision(),
            config: template.config_at(ip),
            routed: true,
            ..Member::default()
        };
    }

    /// Sends SIGTERM, where the node can be reached.
    pub(super) fn delete_pod(&mut self, id: MemberId) {
        let now = self.world.now;
        let pod = self.pod(id);
        pod.deleted_at.get_or_insert(now);
        if !matches!(pod.member.process, Process::Stranded { .. }) {
            pod.member.process = Process::Stopping;
        }
        if pod.lost_at.is_none() && self.world.machines[machine(id)].running().is_some() {
            self.world.call(machine(id), |cluster| {
                if cluster.can_hand_over() {
                    cluster.hand_over();
                }
            });
        }
    }

    /// The pod is gone, and so is all that it held unless it has a disk.
    pub(super) fn end_pod(&mut self, id: MemberId) {
        self.world.kill(machine(id));
        let old = std::mem::take(self.pod(id));
        let pod = self.pod(id);
        pod.member.address = old.member.address;
        if old.member.disk == Disk::Present {
            (pod.member.disk, pod.claim) = (Disk::Present, old.claim);
        } else {
            self.world.kill_and_wipe(machine(id));
            self.world.machines[machine(id)].conf = None;
        }
        self.rewire();
    }

    pub(super) fn lose_disk(&mut self, id: MemberId) {
        self.pod(id).member.disk = Disk::None;
        self.end_pod(id);
    }

    /// Cuts off the nodes that are lost, and no others.
    pub(super) fn rewire(&mut self) {
        self.world.heal();
        for (id, _) in self.pods.iter().filter(|(_, pod)| pod.lost_at.is_some()) {
            self.world.isolate(&[machine(*id)]);
        }
    }

    /// Half a second of the kubelet's work.
    pub(super) fn tend_pods(&mut self) {
        let now = self.world.now;
        for id in self.pods.keys().copied().collect::<Vec<_>>() {
            let soon = self.world.rng.u8(..3) == 0;
            let server = self.world.machines[machine(id)].running();
            let handing_over = server.is_some_and(|cluster| cluster.can_hand_over());
            let claim = server.map(|it| (it.myself().epoch, it.myself().slots.clone()));
            let pod = self.pod(id);
            pod.member.age += Duration::from_millis(500);
            if let Some(claim) = claim {
                pod.claim = claim;
            }
            match (pod.lost_at, pod.deleted_at, &pod.member.process) {
                (Some(since), deleted_at, _) if now - since >= NODE_GRACE => {
                    pod.member.process = Process::Stranded { fenced: deleted_at.is_some() };
                }
                (None, Some(since), _)
                    if soon && (!handing_over || now - since >= SHUTDOWN_TIMEOUT) =>
                {
                    self.end_pod(id);
                }
                (None, None, Process::Starting) if soon && pod.has_bad_image => {
                    pod.member.process = Process::Failing("ErrImagePull".into());
                }
                (None, None, Process::Starting | Process::Failing(_))
                    if soon && !pod.has_bad_image =>
                {
                    pod.member.process = Process::Running;
                    self.world.start(machine(id));
                }
                _ => {}
            }
        }
        self.pods.retain(|_, pod| pod.member.address.is_some());
    }
}
