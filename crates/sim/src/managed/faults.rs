//! What befalls the members: anything but the loss of the last copy of a protected write.

use redoubt_operator::planning::{Disk, Link, MemberId, Process};

use super::{Site, machine};

impl Site {
    fn is_sound(&self, id: MemberId) -> bool {
        let pod = &self.pods[&id];
        pod.member.process == Process::Running
            && pod.lost_at.is_none()
            && self.world.machines[machine(id)].running().is_some()
    }

    fn pick(&mut self) -> Option<MemberId> {
        let sound: Vec<_> = self.pods.keys().copied().filter(|id| self.is_sound(*id)).collect();
        self.world.rng.choice(sound)
    }

    pub(super) fn siblings(&self, id: MemberId) -> impl Iterator<Item = MemberId> {
        self.pods.keys().copied().filter(move |other| other.shard == id.shard && *other != id)
    }

    /// The member is one end of a working replication link.
    fn has_twin(&self, id: MemberId) -> bool {
        let myself = |id| self.world.cluster(machine(id)).myself();
        let feeds = |primary, replica| {
            myself(replica).primary() == Some(myself(primary).id) && self.link(replica) == Link::Up
        };
        self.siblings(id)
            .any(|other| self.is_sound(other) && (feeds(id, other) || feeds(other, id)))
    }

    /// Deletes a pod, as a drain does once the cluster is Ready.
    pub(super) fn evict(&mut self) {
        let Some(id) = self.pick().filter(|_| self.verdict.findings.is_empty()) else { return };
        if self.has_twin(id) || self.pods[&id].member.disk == Disk::Present {
            tracing::info!("EVICT {id}");
            self.delete_pod(id);
        }
    }

    pub(super) fn fault(&mut self) {
        let Some(id) = self.pick() else { return };
        let (has_twin, has_disk) = (self.has_twin(id), self.pods[&id].member.disk == Disk::Present);
        let (kind, now) = (self.world.rng.u8(..8), self.world.now);
        tracing::info!("FAULT {kind} at {id}, with a twin: {has_twin}");
        match kind {
            0 if has_twin => self.lose_disk(id),
            1 if has_twin || has_disk => self.end_pod(id),
            2 if has_twin || has_disk => self.crash(id),
            3 | 4 if has_twin || has_disk => {
                if kind == 3 {
                    self.crash(id);
                }
                self.pod(id).lost_at = Some(now);
                self.rewire();
            }
            5 => self.pod(id).unheard = true,
            6 => self.world.reset_links(machine(id)),
            7 => self.repair(),
            _ => {}
        }
    }

    /// The container restarts in its pod, which keeps `nodes.conf` even where there is no disk.
    fn crash(&mut self, id: MemberId) {
        match self.pod(id).member.disk {
            Disk::Present => self.world.kill(machine(id)),
            _ => self.world.kill_and_wipe(machine(id)),
        }
        self.pod(id).member.process = Process::Failing("exit code 137".into());
    }

    pub(super) fn repair(&mut self) {
        for (id, pod) in &mut self.pods {
            pod.unheard = false;
            if pod.lost_at.take().is_some() {
                pod.member.process = match &self.world.machines[machine(*id)].process {
                    _ if pod.deleted_at.is_some() => Process::Stopping,
                    Some(_) => Process::Running,
                    None => Process::Starting,
                };
            }
        }
        self.rewire();
    }
}
