//! A server or another Sentinel, as this Sentinel sees it.

use crate::link::{Link, Question};
use crate::report::Report;
use crate::settings::Terms;
use crate::shared::Shared;
use crate::{Address, Millis, Vote};

/// Which of a group's instances.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Who {
    Primary,
    Replica(usize),
    Sentinel(usize),
}

/// How far a replica is on its way to a new primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Repointing {
    Told { at: Millis },
    Syncing,
    Done,
}

pub(crate) struct Instance {
    pub address: Address,
    pub run_id: String,
    pub commands: Option<Link>,
    /// Subscribed to a server's hello channel.
    pub hellos: Option<Link>,
    pub dialled_at: Millis,

    pub pinged_at: Millis,
    /// Since when a sign of life has been owed.
    pub silent_since: Option<Millis>,
    pub answered_at: Millis,
    pub answered_well_at: Millis,
    pub down_since: Option<Millis>,
    pub was_down_at: Millis,
    pub greeted_at: Millis,

    pub report: Option<Report>,
    pub report_asked_at: Millis,
    /// When its role, or the primary that it follows, was last seen to change.
    pub changed_at: Millis,
    /// It has restarted, and has not yet finished loading.
    pub restarted_at: Option<Millis>,
    pub repointing: Option<Repointing>,

    pub hello_heard_at: Millis,
    pub opinion_asked_at: Millis,
    /// When it last said that the primary is down.
    pub agreed_at: Option<Millis>,
    pub vote: Vote,
}

impl Instance {
    pub fn new(address: Address, now: Millis) -> Instance {
        Instance {
            address,
            run_id: String::new(),
            commands: None,
            hellos: None,
            dialled_at: 0,
            pinged_at: 0,
            silent_since: Some(now),
            answered_at: now,
            answered_well_at: now,
            down_since: None,
            was_down_at: now,
            greeted_at: 0,
            report: None,
            report_asked_at: 0,
            changed_at: now,
            restarted_at: None,
            repointing: None,
            hello_heard_at: now,
            opinion_asked_at: 0,
            agreed_at: None,
            vote: Vote::default(),
        }
    }

    pub fn is_down(&self) -> bool {
        self.down_since.is_some()
    }

    pub fn is_connected(&self) -> bool {
        self.commands.as_ref().is_some_and(|link| link.local_ip.is_some())
    }

    pub fn is_reachable(&self) -> bool {
        self.is_connected() && !self.is_down()
    }

    /// Connected, and not waiting for the answer to such a question.
    pub fn is_free_for(&self, question: Question) -> bool {
        self.is_connected() && self.commands.as_ref().is_some_and(|link| !link.awaits(question))
    }

    /// Does nothing unless it is connected.
    pub fn ask(&mut self, shared: &mut Shared, terms: &Terms, question: Question, words: &[&str]) {
        if let Some(link) = self.commands.as_mut().filter(|link| link.local_ip.is_some()) {
            let name = terms.renamed.get(words[0]).map_or(words[0], String::as_str);
            link.ask(shared, question, &[&[name], &words[1..]].concat());
        }
    }

    pub fn ask_for_report(&mut self, shared: &mut Shared, terms: &Terms) {
        self.report_asked_at = shared.now;
        self.ask(shared, terms, Question::Info, &["INFO"]);
    }

    /// Makes a server follow `primary`, or be one. It is settled in that role only once it has agreed.
    pub fn repoint(&mut self, shared: &mut Shared, terms: &Terms, primary: Option<&Address>) {
        let primary = primary.map(|address| shared.shown(address));
        let (host, port) =
            primary.map_or(("NO".into(), "ONE".into()), |to| (to.host, to.port.to_string()));
        self.ask(shared, terms, Question::Order, &["SLAVEOF", &host, &port]);
    }

    /// Makes its new role outlast a restart, and sends its clients to ask who the primary is.
    pub fn settle_in_role(&mut self, shared: &mut Shared, terms: &Terms) {
        self.ask(shared, terms, Question::Ignored, &["CONFIG", "REWRITE"]);
        for kind in ["normal", "pubsub"] {
            self.ask(shared, terms, Question::Ignored, &["CLIENT", "KILL", "TYPE", kind]);
        }
        self.ask_for_report(shared, terms);
    }

    pub fn drop_commands(&mut self, shared: &mut Shared) {
        if let Some(link) = self.commands.take() {
            link.close(shared);
            self.silent_since.get_or_insert(self.answered_well_at);
        }
    }

    pub fn drop_hellos(&mut self, shared: &mut Shared) {
        self.hellos.take().into_iter().for_each(|link| link.close(shared));
    }

    pub fn disconnect(&mut self, shared: &mut Shared) {
        self.drop_commands(shared);
        self.drop_hellos(shared);
    }
}
