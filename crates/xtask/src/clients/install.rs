//! The libraries that `tests/clients` needs, installed under `target`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::{peers, workspace};

fn sources() -> PathBuf {
    workspace::root().join("tests/clients")
}

/// Runs `install` in a folder with a copy of `list`, unless that list is what the folder has.
fn provide(name: &str, list: &str, install: impl Fn(&Path) -> Result<String>) -> Result<PathBuf> {
    let (folder, wanted) = (peers::folder(name)?, fs::read(sources().join(list))?);
    let record = folder.join("installed");
    if fs::read(&record).ok().as_ref() != Some(&wanted) {
        eprintln!("Installing {list} into {}", folder.display());
        fs::write(folder.join(list), &wanted)?;
        install(&folder)?;
        fs::write(record, wanted)?;
    }
    Ok(folder)
}

pub fn pytest(file: &str) -> Result<Command> {
    let folder = provide("python-clients", "requirements.txt", |folder| {
        workspace::output(Command::new("python3").args(["-m", "venv"]).arg(folder))?;
        let mut pip = Command::new(folder.join("bin/pip"));
        workspace::output(pip.args(["install", "-r", "requirements.txt"]).current_dir(folder))
    })?;
    let mut command = Command::new(folder.join("bin/python"));
    command.args(["-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", file]);
    command.current_dir(sources());
    Ok(command)
}

pub fn node_test(file: &str) -> Result<Command> {
    let folder = provide("node-clients", "package.json", |folder| {
        let install = ["install", "--ignore-scripts", "--no-audit", "--no-fund"];
        workspace::output(Command::new("npm").args(install).current_dir(folder))
    })?;
    // Node looks for packages beside the file that imports them.
    for name in [file, "server.mjs"] {
        fs::copy(sources().join(name), folder.join(name))?;
    }
    let mut command = Command::new("node");
    command.args(["--test", "--test-reporter=tap", "--test-timeout=120000", file]);
    command.current_dir(folder);
    Ok(command)
}
