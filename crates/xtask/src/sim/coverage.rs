//! Which lines of `crates/node` the simulator reaches.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::Options;
use crate::{peers, workspace};

/// It must read the profiles that the pinned Rust writes.
const LLVM_VERSION: &str = "22.1";
const SOURCE: &str = "crates/node/src/";

/// Cargo has no stable way to give some crates a flag. The simulator needs it too: it writes the counts, and the node's
/// generic and inlined functions are compiled there.
const WRAPPER: &str = r#"#!/bin/sh
case "$CARGO_PKG_NAME" in redoubt-node | redoubt-sim) exec "$@" -Cinstrument-coverage ;; esac
exec "$@"
"#;

/// How often each line ran, by file.
type Counts = BTreeMap<String, Vec<(usize, u64)>>;

pub fn report(options: &Options) -> Result<()> {
    let tools = peers::conda_forge_programs("llvm-tools", LLVM_VERSION)?;
    let folder = workspace::target_dir().join("coverage");
    let programs = build(&folder)?;
    let find = |wanted: &str| {
        let found = programs.iter().find(|(name, path)| name == wanted && path.exists());
        found.map(|(_, path)| path).with_context(|| format!("cargo has not built {wanted}"))
    };
    let (search, scripted) = (find("redoubt-sim")?, find("simulated")?);
    let raw = ["search", "scripted"].map(|name| folder.join(format!("{name}.profraw")));
    workspace::run(options.search(search).env("LLVM_PROFILE_FILE", &raw[0]))?;
    let mut scenarios = Command::new(scripted);
    workspace::run(scenarios.args(["-q", "--skip", "search::"]).env("LLVM_PROFILE_FILE", &raw[1]))?;

    let merged = folder.join("merged.profdata");
    let mut merge = Command::new(tools.join("llvm-profdata"));
    workspace::run(merge.arg("merge").args(raw).arg("-o").arg(&merged))?;
    let mut export = Command::new(tools.join("llvm-cov"));
    export.args(["export", "-format=lcov", "-instr-profile"]).arg(merged);
    print(&parse(&workspace::output(export.arg(search).arg("-object").arg(scripted))?))
}

fn build(folder: &Path) -> Result<Vec<(String, PathBuf)>> {
    let wrapper = folder.join("rustc-wrapper");
    fs::create_dir_all(folder)?;
    fs::write(&wrapper, WRAPPER)?;
    fs::set_permissions(&wrapper, fs::Permissions::from_mode(0o755))?;
    let mut cargo = workspace::cargo();
    cargo.args(["test", "--no-run", "--workspace", "--test", "simulated"]);
    workspace::build_programs(cargo.env("RUSTC_WORKSPACE_WRAPPER", wrapper))
}

fn parse(lcov: &str) -> Counts {
    let file = |record: &str| {
        let path = record.lines().find_map(|line| line.strip_prefix("SF:"))?;
        let count = |line: &str| {
            let (number, count) = line.strip_prefix("DA:")?.split_once(',')?;
            Some((number.parse().ok()?, count.parse().ok()?))
        };
        Some((path.split_once(SOURCE)?.1.to_owned(), record.lines().filter_map(count).collect()))
    };
    lcov.split("end_of_record").filter_map(file).collect()
}

fn print(counts: &Counts) -> Result<()> {
    let mut parts = BTreeMap::<&str, [usize; 2]>::new();
    println!("\nFunctions that are never entered:");
    for (file, lines) in counts {
        let reached = lines.iter().filter(|(_, count)| *count > 0).count();
        for part in [file.split_once('/').map_or("(top)", |(folder, _)| folder), "all"] {
            let sums = parts.entry(part).or_default();
            *sums = [sums[0] + reached, sums[1] + lines.len()];
        }
        let text = fs::read_to_string(workspace::root().join(SOURCE).join(file))?;
        let text = Vec::from_iter(text.lines());
        let name = |(number, _): &(usize, u64)| {
            text.get(number - 1)?.split_once("fn ")?.1.split(['(', '<']).next()
        };
        let missed = Vec::from_iter(lines.iter().filter(|(_, count)| *count == 0).filter_map(name));
        if !missed.is_empty() {
            println!("- {file}: {}", missed.join(", "));
        }
    }
    println!("\n| part | lines | reached |\n|---|---|---|");
    for (part, [reached, all]) in parts {
        println!("| {part} | {all} | {}% |", 100 * reached / all.max(1));
    }
    Ok(())
}
