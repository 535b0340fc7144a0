//! Keeping links to each instance, asking how it is, and making sense of the answers.

use std::net::IpAddr;

use crate::instance::Who;
use crate::link::{Answer, Link, Question};
use crate::report::Report;
use crate::shared::Shared;
use crate::{Group, HELLO_CHANNEL, Level, LinkId, Millis, group};

const DIAL_TIMEOUT_MS: Millis = 3000;
/// How often replicas are asked for INFO while a failover may depend on it.
const URGENT_INFO_MS: Millis = 1000;
/// How often the two servers of a promotion are.
const PROMOTION_INFO_MS: Millis = 20;

impl Group {
    pub(crate) fn probe(&mut self, shared: &mut Shared, who: Who) {
        self.maintain_links(shared, who);
        let (info_period, hello) = (self.info_period(shared, who), self.hello_due(shared, who));
        let (instance, terms) = self.with_terms(who);
        if instance.is_free_for(Question::Ping)
            && shared.since(instance.pinged_at) >= shared.periods.ping.min(terms.down_after / 2)
        {
            instance.pinged_at = shared.now;
            instance.silent_since.get_or_insert(shared.now);
            instance.ask(shared, terms, Question::Ping, &["PING"]);
        }
        let is_due =
            info_period.is_some_and(|period| shared.since(instance.report_asked_at) >= period);
        if is_due && instance.is_free_for(Question::Info) {
            instance.ask_for_report(shared, terms);
        }
        if let Some(hello) = hello {
            instance.greeted_at = shared.now;
            instance.ask(shared, terms, Question::Ignored, &["PUBLISH", HELLO_CHANNEL, &hello]);
        }
    }

    fn info_period(&self, shared: &Shared, who: Who) -> Option<Millis> {
        let is_unsettled = self[who].report.as_ref().is_none_or(|report| match who {
            Who::Primary => report.is_replica,
            _ => !report.is_linked,
        });
        Some(match who {
            Who::Sentinel(_) => return None,
            _ if self.is_in_promotion(who) => PROMOTION_INFO_MS,
            _ if is_unsettled || self.primary.is_down() || self.failover.is_some() => {
                URGENT_INFO_MS.min(shared.periods.info)
            }
            _ => shared.periods.info,
        })
    }

    fn maintain_links(&mut self, shared: &mut Shared, who: Who) {
        let (ip, patience) = (shared.resolve(&self[who].address.host), self.terms.down_after / 2);
        let is_stale = |link: &Link, owed_since: Option<Millis>, patience| match link.local_ip {
            _ if ip.is_some_and(|ip| ip != link.ip) => true,
            None => shared.since(link.dialled_at) > DIAL_TIMEOUT_MS,
            Some(_) => {
                shared.since(link.dialled_at) > shared.periods.link_lifetime
                    && owed_since.is_some_and(|since| shared.since(since) > patience)
            }
        };
        let instance = &self[who];
        let oldest_question = |link: &Link| link.questions.front().map(|(_, at)| *at);
        let commands = instance
            .commands
            .as_ref()
            .is_some_and(|link| is_stale(link, oldest_question(link), patience));
        let hellos = instance
            .hellos
            .as_ref()
            .is_some_and(|link| is_stale(link, Some(link.heard_at), 3 * shared.periods.hello));
        if commands {
            self[who].drop_commands(shared);
        }
        if hellos {
            self[who].drop_hellos(shared);
        }
        let instance = &self[who];
        let lacks_hellos = instance.hellos.is_none() && !matches!(who, Who::Sentinel(_));
        let is_due = shared.since(instance.dialled_at) >= shared.periods.ping.min(patience);
        if let Some(ip) = ip.filter(|_| is_due && (instance.commands.is_none() || lacks_hellos)) {
            let (name, instance) = (self.name.clone(), &mut self[who]);
            let port = instance.address.port;
            instance.dialled_at = shared.now;
            instance.commands.get_or_insert_with(|| Link::dial(shared, &name, ip, port));
            if lacks_hellos {
                instance.hellos = Some(Link::dial(shared, &name, ip, port));
            }
        }
    }

    /// Whose link it is, and whether it is the one for hellos.
    fn owner_of(&self, id: LinkId) -> Option<(Who, bool)> {
        self.everyone().find_map(|who| {
            let links = [&self[who].commands, &self[who].hellos];
            let index =
                links.iter().position(|link| link.as_ref().is_some_and(|link| link.id == id))?;
            Some((who, index == 1))
        })
    }

    pub(crate) fn connected(&mut self, shared: &mut Shared, id: LinkId, local_ip: IpAddr) {
        let Some((who, is_for_hellos)) = self.owner_of(id) else { return };
        let (instance, terms) = self.with_terms(who);
        let (user, password) = match (who, &shared.settings) {
            (Who::Sentinel(_), own) if own.password.is_empty() => {
                (String::new(), shared.own_password.clone())
            }
            (Who::Sentinel(_), own) => (own.user.clone(), own.password.clone()),
            _ => (terms.user.clone(), terms.password.clone()),
        };
        let link = if is_for_hellos { &mut instance.hellos } else { &mut instance.commands };
        let Some(link) = link else { return };
        link.local_ip = Some(local_ip);
        let named = |command| terms.renamed.get(command).map_or(command, String::as_str);
        if !password.is_empty() {
            let words =
                [named("AUTH"), &user, &password].into_iter().filter(|word| !word.is_empty());
            link.ask(shared, Question::Ignored, &Vec::from_iter(words));
        }
        let name =
            format!("sentinel-{:.8}-{}", shared.id, if is_for_hellos { "pubsub" } else { "cmd" });
        link.ask(shared, Question::Ignored, &[named("CLIENT"), "SETNAME", &name]);
        if is_for_hellos {
            link.ask(shared, Question::Subscription, &[named("SUBSCRIBE"), HELLO_CHANNEL]);
        } else {
            (instance.pinged_at, instance.report_asked_at, instance.greeted_at) = (0, 0, 0);
        }
    }

    pub(crate) fn closed(&mut self, shared: &mut Shared, id: LinkId) {
        match self.owner_of(id) {
            Some((who, true)) => self[who].drop_hellos(shared),
            Some((who, false)) => self[who].drop_commands(shared),
            None => {}
        }
    }

    /// Returns the hellos that came, which may be about any group.
    pub(crate) fn receive(&mut self, shared: &mut Shared, id: LinkId, bytes: &[u8]) -> Vec<String> {
        let mut hellos = Vec::new();
        let Some((who, is_for_hellos)) = self.owner_of(id) else { return hellos };
        let link = if is_for_hellos { &mut self[who].hellos } else { &mut self[who].commands };
        let Some(Ok(answers)) = link.as_mut().map(|link| link.receive(bytes, shared.now)) else {
            self.closed(shared, id);
            return hellos;
        };
        for (question, asked_at, answer) in answers {
            match (question, answer) {
                (Question::Ping, answer) => self.hear_pong(shared, who, &answer),
                (Question::Info, Answer::Text(text)) => {
                    if let Some(report) = Report::parse(text, asked_at, shared.now) {
                        self.hear_report(shared, who, report);
                    }
                }
                (Question::IsDown, Answer::List(items)) => {
                    self.hear_opinion(shared, who, asked_at, &items)
                }
                (Question::HandOver, answer) => self.hear_hand_over(shared, &answer),
                (Question::Order, Answer::Error(error)) => {
                    tracing::warn!(
                        "{} refuses to change its role: {error}",
                        self.title(shared, who).1
                    );
                }
                (Question::Order, _) => {
                    let (server, terms) = self.with_terms(who);
                    server.settle_in_role(shared, terms);
                }
                (Question::Subscription, Answer::List(mut items)) => {
                    hellos.extend(
                        items.pop().filter(|_| items.first().is_some_and(|kind| kind == "message")),
                    );
                }
                (Question::Subscription, _) => self.closed(shared, id),
                _ => {}
            }
        }
        hellos
    }

    fn hear_pong(&mut self, shared: &mut Shared, who: Who, answer: &Answer) {
        let (instance, terms) = self.with_terms(who);
        instance.answered_at = shared.now;
        match answer {
            Answer::Text(text) if text == "PONG" => instance.restarted_at = None,
            Answer::Error(error)
                if error.starts_with("LOADING") || error.starts_with("MASTERDOWN") => {}
            Answer::Error(error) if error.starts_with("BUSY") && instance.is_down() => {
                return instance.ask(shared, terms, Question::Ignored, &["SCRIPT", "KILL"]);
            }
            _ => return,
        }
        (instance.answered_well_at, instance.silent_since) = (shared.now, None);
    }

    fn hear_report(&mut self, shared: &mut Shared, who: Who, report: Report) {
        if !self[who].run_id.is_empty() && self[who].run_id != report.run_id {
            self.announce(shared, Level::Notice, "+reboot", who);
            self[who].restarted_at = Some(shared.now);
        }
        let old = self[who].report.take();
        if old.as_ref().is_none_or(|old| {
            (old.is_replica, &old.follows) != (report.is_replica, &report.follows)
        }) {
            self[who].changed_at = shared.now;
        }
        if old.is_some_and(|old| old.is_replica != report.is_replica) {
            let name = if report.is_replica == (who != Who::Primary) {
                "+role-change"
            } else {
                "-role-change"
            };
            let role = if report.is_replica { "slave" } else { "master" };
            self.announce_with(
                shared,
                Level::Detail,
                name,
                who,
                &format!(" new reported role is {role}"),
            );
        }
        for address in report.replicas.iter().filter(|_| who == Who::Primary && !report.is_replica)
        {
            // A name is taken up once it is known not to be another name for a known server.
            let is_new = shared.resolve(&address.host).is_some()
                && self.servers().all(|who| !shared.is_same(&self[who].address, address));
            if is_new && self.replicas.len() < group::MAX_INSTANCES {
                let index = self.add_replica(shared, address.clone());
                self.announce(shared, Level::Notice, "+slave", Who::Replica(index));
            }
        }
        if let Some(followed) = &report.follows {
            shared.resolve(&followed.host);
        }
        (self[who].run_id, self[who].report) = (report.run_id.clone(), Some(report));
        if who != Who::Primary && self.failover.is_none() && shared.may_act() {
            self.correct(shared, who);
        }
    }

    /// Points a stray replica at the primary, once any newer configuration would have been heard of.
    fn correct(&mut self, shared: &mut Shared, who: Who) {
        let (replica, primary) = (&self[who], self.primary.address.clone());
        let (Some(report), Some(primarys)) = (&replica.report, &self.primary.report) else {
            return;
        };
        let (event, wait) = match &report.follows {
            None => ("+convert-to-slave", 4 * shared.periods.hello),
            Some(followed) if shared.is_same(followed, &primary) => return,
            // The leader of a failover may be moving replicas a few at a time.
            _ => ("+fix-slave-config", self.terms.failover_timeout),
        };
        let is_primary_sound = self.primary.is_reachable()
            && !primarys.is_replica
            && shared.since(primarys.received_at) < 2 * shared.periods.info.max(URGENT_INFO_MS);
        if is_primary_sound && shared.since(replica.changed_at.max(replica.was_down_at)) > wait {
            self.announce(shared, Level::Notice, event, who);
            let (replica, terms) = self.with_terms(who);
            replica.changed_at = shared.now;
            replica.repoint(shared, terms, Some(&primary));
        }
    }

    /// Decides whether an instance is down, in this Sentinel's own opinion.
    pub(crate) fn judge(&mut self, shared: &mut Shared, who: Who) {
        let (instance, terms) = (&self[who], &self.terms);
        let lasts =
            |since: Option<Millis>, limit| since.is_some_and(|since| shared.since(since) > limit);
        let is_demoted = instance.report.as_ref().is_some_and(|report| report.is_replica);
        let is_on_hold = instance.report.as_ref().is_some_and(Report::is_on_hold);
        let grace = if is_on_hold { 0 } else { 2 * shared.periods.info };
        let is_unfit_primary = who == Who::Primary
            && (lasts(is_demoted.then_some(instance.changed_at), terms.down_after + grace)
                || terms.reboot_down_after > 0
                    && lasts(instance.restarted_at, terms.reboot_down_after));
        let is_down = lasts(instance.silent_since, terms.down_after) || is_unfit_primary;
        if is_down != instance.is_down() {
            self[who].down_since = is_down.then_some(shared.now);
            self.announce(shared, Level::Warning, if is_down { "+sdown" } else { "-sdown" }, who);
        }
        if is_down {
            self[who].was_down_at = shared.now;
        }
    }
}
