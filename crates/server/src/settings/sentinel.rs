//! The `sentinel` lines of a config file.

use std::io;
use std::path::Path;

use anyhow::{Result, anyhow, bail, ensure};
use redoubt_engine::Context;
use redoubt_formats::conf;
use redoubt_sentinel::Sentinel;

use super::Reader;
use crate::process;
use crate::sentinel::is_executable;

const DEFAULT_PORT: u16 = 26379;

impl Reader {
    /// With the defaults that Redis's Sentinel has.
    pub(super) fn for_sentinel() -> Reader {
        let mut reader = Reader::default();
        (reader.config.port, reader.config.protected_mode) = (DEFAULT_PORT, false);
        // Huge pages would double its size.
        reader.config.disable_thp = true;
        reader
    }

    pub(super) fn sentinel(&self, is_sentinel: bool, has_file: bool) -> Result<Option<Sentinel>> {
        match self.sentinel_lines.first() {
            _ if is_sentinel => {}
            Some((place, _)) => bail!(
                "Bad configuration in {place}: only `redoubt sentinel` takes sentinel directives"
            ),
            None => return Ok(None),
        }
        let config = &self.config;
        ensure!(
            has_file,
            "A Sentinel needs a config file, in which it keeps its state: redoubt sentinel FILE"
        );
        ensure!(
            !config.cluster_enabled && !config.appendonly && config.replicaof.is_none(),
            "A Sentinel has no data, so it takes no cluster-enabled, appendonly or replicaof"
        );
        let mut lines = Vec::new();
        for (place, words) in &self.sentinel_lines {
            let words: Result<_, _> = words.iter().cloned().map(String::from_utf8).collect();
            lines
                .push(words.map_err(|_| anyhow!("Bad configuration in {place}: it is not UTF-8"))?);
        }
        let seed =
            getrandom::u64().map_err(|error| anyhow!("There is no random source: {error}"))?;
        let mut sentinel = Sentinel::new(seed, (process::unix_nanos() / 1_000_000) as i64);
        let is_script =
            |path: &str| Path::new(&config.dir).join(path).to_str().is_some_and(is_executable);
        sentinel.load(&lines, is_script).map_err(|(index, refusal)| {
            let problem = refusal.split_once(' ').unwrap_or_default().1;
            anyhow!("Bad configuration in {}: {problem}", self.sentinel_lines[index].0)
        })?;
        Ok(Some(sentinel))
    }
}

/// Writes a Sentinel's lines to its state file, or else into its config file.
pub fn store_sentinel(file: &Path, cx: &Context, lines: &[Vec<String>]) -> io::Result<()> {
    if cx.config.sentinel_state_file.is_empty() {
        return super::rewrite(file, cx, false, lines);
    }
    let text = lines.iter().flat_map(|words| line(words).into_iter().chain([b'\n']));
    super::replace_file(file, &Vec::from_iter(text))
}

/// Takes out of `unwritten` the directive that replaces an old line: one with the same option, for
/// the same primary.
pub(super) fn take_replacement(
    unwritten: &mut Vec<Vec<String>>,
    old: &[Vec<u8>],
) -> Option<Vec<u8>> {
    let is_match = |new: &Vec<String>| {
        old.get(1).is_some_and(|option| option.eq_ignore_ascii_case(new[0].as_bytes()))
            && (new.len() == 2 || old.get(2).is_some_and(|name| name == new[1].as_bytes()))
    };
    unwritten.iter().position(is_match).map(|index| line(&unwritten.remove(index)))
}

pub(super) fn line(words: &[String]) -> Vec<u8> {
    let words = words.iter().map(|word| conf::quote_if_needed(word.as_bytes()));
    format!("sentinel {}", Vec::from_iter(words).join(" ")).into()
}
