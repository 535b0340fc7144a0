//! What can happen to a server's files while it is down.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::peers::Server;
use crate::workspace::output;

pub const AOF: &[&str] = &["appendonlydir"];
/// Everything but a cluster node's identity.
pub const DISK: &[&str] = &["appendonlydir", "durability.json", "durability.json.held"];

/// A copy of a running server's folder at one moment.
pub fn back_up(server: &Server) -> Result<TempDir> {
    let backup = tempfile::tempdir()?;
    server.signal(Signal::STOP)?;
    let copied = output(Command::new("cp").arg("-rT").arg(server.path(".")).arg(backup.path()));
    server.signal(Signal::CONT)?;
    copied.map(|_| backup)
}

pub fn empty(server: &mut Server, names: &[&str]) -> Result<()> {
    server.kill()?;
    output(Command::new("rm").arg("-rf").args(names.iter().map(|name| server.path(name)))).map(drop)
}

pub fn roll_back(server: &mut Server, names: &[&str], backup: &TempDir) -> Result<()> {
    empty(server, names)?;
    let kept = names.iter().map(|name| backup.path().join(name)).filter(|path| path.exists());
    output(Command::new("cp").arg("-r").args(kept).arg(server.path("."))).map(drop)
}

/// Cuts the last twentieth off the newest log, as `redoubt check --fix` does after damage there.
pub fn shorten(server: &mut Server) -> Result<()> {
    server.kill()?;
    let folder = server.path(AOF[0]);
    let manifest = fs::read_to_string(folder.join("appendonly.aof.manifest"))?;
    let name = manifest.lines().last().and_then(|line| line.split(' ').nth(1));
    let log = fs::File::options().write(true).open(folder.join(name.context("no log")?))?;
    Ok(log.set_len(log.metadata()?.len() / 20 * 19)?)
}
