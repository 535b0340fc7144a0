//! The suite's files, from Debian's source package of Redis.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::{peers, workspace};

const VERSION: &str = "7.0.15";

pub struct Suite {
    /// The `tests` folder.
    pub tests: PathBuf,
}

impl Suite {
    pub fn fetch() -> Result<Self> {
        let folder = peers::folder(&format!("redis-suite-{VERSION}"))?;
        let tests = folder.join("tests");
        if tests.exists() {
            return Ok(Suite { tests });
        }
        eprintln!("Downloading the tests of Redis {VERSION} into {}", folder.display());
        // The machine's own Debian mirrors, read as source lists in a state folder of our own, so
        // that this needs no root and changes nothing outside.
        let format = "deb-src $(REPO_URI) $(RELEASE) $(COMPONENT)";
        let query = ["indextargets", "--format", format, "Identifier: Packages", "Origin: Debian"];
        let sources = workspace::output(Command::new("apt-get").args(query))?;
        ensure!(!sources.is_empty(), "apt knows no Debian mirror: run apt-get update on Debian 12");
        let sources = Vec::from_iter(BTreeSet::from_iter(sources.lines())).join("\n");
        fs::write(folder.join("sources.list"), sources + "\n")?;
        fs::create_dir_all(folder.join("lists/partial"))?;
        for action in [&["update"][..], &["source", "--download-only", "redis"]] {
            let mut apt = Command::new("apt-get");
            for (option, path) in [
                ("Etc::SourceList", "sources.list"),
                ("Etc::SourceParts", "none"),
                ("State::Lists", "lists"),
                ("Cache", "lists"),
            ] {
                apt.arg(format!("-oDir::{option}={}", folder.join(path).display()));
            }
            workspace::output(apt.args(action).current_dir(&folder))?;
        }
        let archive = format!("redis_{VERSION}.orig.tar.gz");
        let unpack = ["-xf", &archive, "--strip-components=1", &format!("redis-{VERSION}/tests")];
        workspace::output(Command::new("tar").args(unpack).current_dir(&folder))
            .with_context(|| format!("the suite is Redis {VERSION}'s, which Debian 12 carries"))?;
        Ok(Suite { tests })
    }

    /// The files that are one of `wanted` or inside one, in that order, or else those that the suite runs by default.
    pub fn files(&self, wanted: &[String]) -> Result<Vec<String>> {
        let helper = fs::read_to_string(self.tests.join("test_helper.tcl"))?;
        let list =
            helper.split_once("set ::all_tests {").and_then(|(_, rest)| rest.split_once('}'));
        let mut all: Vec<_> = list
            .context("test_helper.tcl has no list of files")?
            .0
            .split_whitespace()
            .map(str::to_owned)
            .collect();
        if !wanted.is_empty() {
            all.extend(self.files_apart("cluster")?);
            all.extend(self.files_apart("sentinel")?);
        }
        let is_in = |file: &str, name: &String| std::path::Path::new(file).starts_with(name);
        for name in wanted {
            ensure!(all.iter().any(|file| is_in(file, name)), "the suite has no '{name}'");
        }
        all.retain(|file| wanted.is_empty() || wanted.iter().any(|name| is_in(file, name)));
        all.sort_by_key(|file| wanted.iter().position(|name| is_in(file, name)));
        Ok(all)
    }

    /// Those of `tests/cluster` or `tests/sentinel`, which run only when they are named.
    fn files_apart(&self, folder: &str) -> Result<BTreeSet<String>> {
        let names = fs::read_dir(self.tests.join(folder).join("tests"))?
            .flatten()
            .map(|entry| entry.file_name());
        Ok(names
            .filter_map(|name| Some(format!("{folder}/{}", name.to_str()?.strip_suffix(".tcl")?)))
            .collect())
    }
}
