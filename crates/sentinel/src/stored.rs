//! The `sentinel` lines of the config file, which are both the settings and the state.

use crate::hello::{is_run_id, parse_epoch};
use crate::instance::Who;
use crate::settings::yes_or_no;
use crate::shared::Shared;
use crate::{Group, Level, Refusal, Sentinel, Settings};

const INVALID: &str = "ERR invalid value";

impl Group {
    pub(crate) fn announce_start(&self, shared: &mut Shared) {
        let quorum = format!(" quorum {}", self.terms.quorum);
        self.announce_with(shared, Level::Warning, "+monitor", Who::Primary, &quorum);
    }
}

impl Sentinel {
    /// Takes each line's words after `sentinel`, in any order. An error has the index of its line.
    pub fn load(
        &mut self,
        lines: &[Vec<String>],
        is_executable: impl Fn(&str) -> bool,
    ) -> Result<(), (usize, Refusal)> {
        let mut lines = Vec::from_iter(lines.iter().enumerate());
        lines.sort_by_key(|(_, words)| match &words[..] {
            [option, ..] if option.eq_ignore_ascii_case("monitor") => 1,
            [_, _] => 0,
            _ => 2,
        });
        for (index, words) in lines {
            self.apply(words, &is_executable).map_err(|refusal| (index, refusal))?;
        }
        for group in self.groups.values() {
            self.shared.epoch = self.shared.epoch.max(group.config_epoch).max(group.vote.epoch);
            group.announce_start(&mut self.shared);
        }
        Ok(())
    }

    fn apply(
        &mut self,
        words: &[String],
        is_executable: impl Fn(&str) -> bool,
    ) -> Result<(), Refusal> {
        let (option, values) = words.split_first().ok_or("ERR an option must follow")?;
        let shared = &mut self.shared;
        match (&option.to_ascii_lowercase()[..], values) {
            ("myid", [id]) => {
                shared.id = is_run_id(id)
                    .then(|| id.clone())
                    .ok_or("ERR an id has 40 letters and digits")?
            }
            ("current-epoch", [epoch]) => shared.epoch = parse_epoch(epoch).ok_or(INVALID)?,
            ("deny-scripts-reconfig", [value]) => {
                shared.settings.allows_script_changes = !yes_or_no(value).ok_or(INVALID)?
            }
            (option, [value]) => {
                shared.settings.set(option, value).ok_or("ERR unknown option, or invalid value")?
            }
            ("monitor", _) => {
                let group = self.new_group(
                    values
                        .try_into()
                        .map_err(|_| "ERR give a name, a host, a port and a quorum")?,
                )?;
                self.groups.insert(group.name.clone(), group);
            }
            ("known-replica" | "known-slave", [name, host, port]) => {
                self.add_replica(name, host, port)?
            }
            // Old versions listed some without an id, and themselves pass over those.
            ("known-sentinel", [_, _, _]) => {}
            ("known-sentinel", [_, _, port, _]) if port == "0" => {}
            ("known-sentinel", [name, host, port, id]) => {
                let (address, (group, shared)) = (self.address(host, port)?, self.group_mut(name)?);
                is_run_id(id).then_some(()).ok_or(INVALID)?;
                if *id != shared.id && group.sentinels.iter().all(|known| known.run_id != *id) {
                    group.add_sentinel(shared, address, id);
                }
            }
            ("config-epoch", [name, epoch]) => {
                self.group_mut(name)?.0.config_epoch = parse_epoch(epoch).ok_or(INVALID)?
            }
            ("leader-epoch", [name, epoch]) => {
                self.group_mut(name)?.0.vote.epoch = parse_epoch(epoch).ok_or(INVALID)?
            }
            (_, [name, values @ ..]) => {
                let (terms, words) =
                    (&mut self.group_mut(name)?.0.terms, [&words[..1], values].concat());
                let mut rest = &words[..];
                terms.take(&mut rest)?;
                terms.check_scripts(is_executable)?;
                rest.is_empty().then_some(()).ok_or("ERR wrong number of arguments")?;
            }
            (_, []) => return Err("ERR wrong number of arguments".into()),
        }
        Ok(())
    }

    /// What [`Sentinel::load`] takes, to bring this Sentinel back after a restart.
    pub fn directives(&self) -> Vec<Vec<String>> {
        let shared = &self.shared;
        let mut lines = vec![
            vec!["myid".into(), shared.id.clone()],
            vec!["current-epoch".into(), shared.epoch.to_string()],
        ];
        let settings = shared.settings.values().into_iter().zip(Settings::default().values());
        lines.extend(
            settings
                .filter(|(own, default)| own != default)
                .map(|((name, value), _)| vec![name.into(), value]),
        );
        if shared.settings.allows_script_changes {
            lines.push(vec!["deny-scripts-reconfig".into(), "no".into()]);
        }
        for group in self.groups.values() {
            let place = |who: Who, last: Option<String>| {
                let address = &group[who].address;
                // A name would be refused at the next start, once names are no longer resolved.
                let host =
                    match shared.ip_of(&address.host).filter(|_| !shared.settings.resolves_names) {
                        Some(ip) => ip.to_string(),
                        None => address.host.clone(),
                    };
                Vec::from_iter([host, address.port.to_string()].into_iter().chain(last))
            };
            let instances = group.everyone().map(|who| match who {
                Who::Primary => ("monitor", place(who, Some(group.terms.quorum.to_string()))),
                Who::Replica(_) => ("known-replica", place(who, None)),
                Who::Sentinel(_) => ("known-sentinel", place(who, Some(group[who].run_id.clone()))),
            });
            let epochs = [("config-epoch", group.config_epoch), ("leader-epoch", group.vote.epoch)];
            let all = instances
                .chain(group.terms.options())
                .chain(epochs.map(|(name, epoch)| (name, vec![epoch.to_string()])));
            lines.extend(all.map(|(option, values)| {
                [vec![option.into(), group.name.clone()], values].concat()
            }));
        }
        lines
    }
}
