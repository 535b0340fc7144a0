//! The state machine, and what its host tells it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::hello::{Hello, is_run_id};
use crate::shared::Shared;
use crate::{
    Address, CrashPoints, Epoch, Group, Level, LinkId, Millis, Opinion, Output, Periods, Settings,
};

pub struct Sentinel {
    pub(crate) shared: Shared,
    pub(crate) groups: BTreeMap<String, Group>,
}

impl Sentinel {
    /// It watches nothing yet, and has a new id.
    pub fn new(seed: u64, now: Millis) -> Sentinel {
        Sentinel {
            shared: Shared::new(fastrand::Rng::with_seed(seed), now),
            groups: BTreeMap::new(),
        }
    }

    /// The port that it listens on, and the password that it asks of its own clients.
    pub fn introduce(&mut self, port: u16, password: &str) {
        (self.shared.port, self.shared.own_password) = (port, password.into());
    }

    pub fn id(&self) -> &str {
        &self.shared.id
    }

    pub fn settings(&self) -> &Settings {
        &self.shared.settings
    }

    pub fn periods(&mut self) -> &mut Periods {
        &mut self.shared.periods
    }

    pub fn set_crash_points(&mut self, points: CrashPoints) {
        self.shared.crash_points = points;
    }

    /// As INFO shows them.
    pub fn crash_flags(&self) -> u8 {
        let points = self.shared.crash_points;
        u8::from(points.after_election) | u8::from(points.after_promotion) << 1
    }

    pub fn tilted_at(&self) -> Option<Millis> {
        self.shared.tilted_at
    }

    pub fn needs_storing(&self) -> bool {
        self.shared.needs_storing
    }

    /// The present directives are on disk.
    pub fn stored(&mut self) {
        self.shared.needs_storing = false;
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.shared.outputs.pop_front()
    }

    /// Call this before anything else, and ten times a second. After a jump, every time-out would
    /// seem to have run out, so the Sentinel only watches for a while: it is in TILT.
    pub fn set_time(&mut self, now: Millis) {
        let shared = &mut self.shared;
        let step = now - std::mem::replace(&mut shared.now, now);
        if !(0..=shared.periods.tilt_trigger).contains(&step) {
            shared.tilted_at = Some(now);
            shared.announce(Level::Warning, "+tilt", "#tilt mode entered".into());
        } else if shared.tilted_at.take_if(|since| now - *since >= shared.periods.tilt).is_some() {
            shared.announce(Level::Warning, "-tilt", "#tilt mode exited".into());
        }
        if step < 0 {
            self.groups.values_mut().for_each(|group| group.start_over(shared));
        }
    }

    /// Does what is due. Call it after any input, and again after storing.
    pub fn tick(&mut self) {
        self.groups.values_mut().for_each(|group| group.tick(&mut self.shared));
    }

    /// Whether some failover is under way, which is quicker if it is ticked often.
    pub fn is_in_a_hurry(&self) -> bool {
        self.groups.values().any(|group| group.failover.is_some())
    }

    fn owner(&mut self, link: LinkId) -> Option<(&mut Group, &mut Shared)> {
        Some((self.groups.get_mut(self.shared.owners.get(&link)?)?, &mut self.shared))
    }

    pub fn connected(&mut self, link: LinkId, local_ip: IpAddr) {
        if let Some((group, shared)) = self.owner(link) {
            group.connected(shared, link, local_ip);
        }
    }

    pub fn closed(&mut self, link: LinkId) {
        if let Some((group, shared)) = self.owner(link) {
            group.closed(shared, link);
        }
    }

    pub fn receive(&mut self, link: LinkId, bytes: &[u8]) {
        let hellos = self.owner(link).map(|(group, shared)| group.receive(shared, link, bytes));
        hellos.into_iter().flatten().for_each(|hello| self.hear_hello(&hello));
    }

    pub fn looked_up(&mut self, host: &str, ip: Option<IpAddr>) {
        // A replica of that name may have been passed over.
        if self.shared.note_lookup(host, ip) {
            self.groups.values_mut().for_each(|group| group.primary.report_asked_at = 0);
        }
    }

    /// A message on the hello channel. One that is malformed is ignored.
    pub fn hear_hello(&mut self, text: &str) {
        if let Some(hello) = Hello::parse(text).filter(|hello| hello.run_id != self.shared.id)
            && let Some(group) = self.groups.get_mut(hello.group)
        {
            group.hear_hello(&mut self.shared, hello);
        }
    }

    /// Another Sentinel asks about the primary at `address`, and for a vote unless `candidate` is `*`.
    pub fn opinion(&mut self, address: &Address, epoch: Epoch, candidate: &str) -> Opinion {
        let shared = &mut self.shared;
        shared.resolve(&address.host);
        let mut groups = self.groups.values_mut();
        let Some(group) = groups.find(|group| shared.is_same(&group.primary.address, address))
        else {
            return Opinion::default();
        };
        let is_down = group.primary.is_down() && shared.tilted_at.is_none();
        if !is_run_id(candidate) || epoch >= 1 << 62 {
            return Opinion { is_down, ..Opinion::default() };
        }
        group.vote_for(shared, candidate, epoch);
        Opinion { is_down, vote: group.vote.clone() }
    }
}
