//! Which replica takes over.

use std::cmp::Reverse;

use crate::Group;
use crate::instance::Instance;
use crate::report::Report;
use crate::shared::Shared;

impl Group {
    /// By priority, then by how much of the primary's stream it has, then by run id.
    pub(crate) fn choose_successor(&self, shared: &Shared, named: Option<usize>) -> Option<usize> {
        if named.is_some() {
            return named.filter(|index| self.replicas[*index].is_reachable());
        }
        let reported = self.replicas.iter().enumerate().filter_map(|(index, replica)| {
            Some((
                index,
                replica.report.as_ref().filter(|report| self.may_stand(shared, replica, report))?,
            ))
        });
        let best = reported.min_by_key(|(_, report)| {
            (
                !self.shares_history(shared, report),
                report.priority,
                Reverse(report.offset),
                &report.run_id,
            )
        });
        best.map(|(index, _)| index)
    }

    fn may_stand(&self, shared: &Shared, replica: &Instance, report: &Report) -> bool {
        let periods = &shared.periods;
        let outage = self.primary.down_since.map(|since| shared.since(since));
        let report_lifetime = if outage.is_some() { 5 * periods.ping } else { 3 * periods.info };
        // A server that was started empty counts from 0, or in old versions from 1.
        let has_nothing = report.offset <= 1 && (report.was_never_linked || !report.is_replica);
        replica.is_reachable()
            && report.priority != 0
            && !has_nothing
            && !report.is_on_hold()
            && shared.since(replica.answered_well_at) <= 5 * periods.ping
            && shared.since(report.received_at) <= report_lifetime
            && report.link_down_ms <= outage.unwrap_or(0) + 10 * self.terms.down_after
    }

    /// Offsets can be compared only within one history. A server that an interrupted failover has
    /// promoted is in it; an earlier primary that has come back is not.
    fn shares_history(&self, shared: &Shared, report: &Report) -> bool {
        let follows_primary =
            report.follows.as_ref().is_some_and(|to| shared.is_same(to, &self.primary.address));
        let history = self.primary.report.as_ref().map(|primarys| &primarys.histories[0]);
        follows_primary || history.is_some_and(|id| report.histories.contains(id))
    }
}
