//! The release archive: the binary, and what a user needs beside it.

use std::env::consts::{ARCH, OS};
use std::fs;
use std::process::Command;

use anyhow::Result;

use crate::workspace::{self, root};

pub fn run() -> Result<()> {
    let binary = workspace::build_redoubt("release")?;
    let name = format!("redoubt-{}-{ARCH}-{OS}", env!("CARGO_PKG_VERSION"));
    let dist = workspace::target_dir().join("dist");
    let folder = dist.join(&name);
    if folder.exists() {
        fs::remove_dir_all(&folder)?;
    }
    fs::create_dir_all(&folder)?;
    fs::copy(binary, folder.join("redoubt"))?;
    std::os::unix::fs::symlink("redoubt", folder.join("kubectl-redoubt"))?;
    let companions = ["README.md", "docs", "deploy", "charts"];
    workspace::run(Command::new("cp").current_dir(root()).arg("-R").args(companions).arg(&folder))?;

    let archive = format!("{name}.tar.gz");
    workspace::run(Command::new("tar").current_dir(&dist).args(["-czf", &archive, &name]))?;
    let printed = workspace::output(
        Command::new(folder.join("redoubt")).current_dir(&dist).arg("--version"),
    )?;
    println!("{} holds {}", dist.join(archive).display(), printed.trim());
    Ok(())
}
