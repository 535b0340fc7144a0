//! What a simulated server tells the operator, in the text that the operator parses.

use redoubt_cluster::{Direction, Health, Millis, Outcome};
use redoubt_operator::planning::{Answer, Link, MemberId, Migrations, Process, Server};

use super::{MACHINES, Site, machine};

const LINK_TIMEOUT_MS: Millis = 400;

impl Site {
    pub(super) fn link(&self, id: MemberId) -> Link {
        let replica = &self.world.machines[machine(id)];
        let primary = replica.running().and_then(|cluster| cluster.myself().primary());
        let Some((primary, at)) = replica.fed.filter(|(feeder, _)| Some(*feeder) == primary) else {
            return Link::NeverUp;
        };
        let mut processes =
            self.world.machines[..MACHINES].iter().filter_map(|it| it.process.as_ref());
        let fed = processes.any(|it| it.myself().id == primary && !it.is_recovering());
        if fed && self.world.now - at < LINK_TIMEOUT_MS { Link::Up } else { Link::Broken }
    }

    pub(super) fn answer(&self, id: MemberId) -> Option<Answer> {
        let (pod, machine) = (&self.pods[&id], &self.world.machines[machine(id)]);
        if !matches!(pod.member.process, Process::Running | Process::Stranded { fenced: false }) {
            return None;
        }
        let Some(cluster) = machine.running().filter(|_| !pod.unheard && pod.lost_at.is_none())
        else {
            return Some(Answer::Silent("timed out".into()));
        };
        let info = [
            format!("db0:keys={}", machine.data.len()),
            format!("master_repl_offset:{}", machine.offset),
            match self.link(id) {
                Link::Up => "master_link_status:up".into(),
                Link::Broken => "master_link_down_since_seconds:1".into(),
                Link::NeverUp => String::new(),
            },
            match cluster.health() {
                Health::Ok => "cluster_state:ok".into(),
                Health::Recovering => "cluster_health:recovering".into(),
                _ => String::new(),
            },
        ];
        let jobs = cluster.migrations();
        let latest = jobs.iter().find(|job| job.direction == Direction::Export);
        let migrations = Migrations {
            running: jobs.iter().any(|job| job.outcome.is_none()),
            failure: latest.and_then(|job| match &job.outcome {
                Some(Outcome::Failed(why)) => Some(why.clone()),
                _ => None,
            }),
        };
        let server = Server::parse(&info.join("\n"), &cluster.describe_nodes(), migrations);
        Some(Answer::Live(Box::new(server.expect("a server's own words"))))
    }
}
