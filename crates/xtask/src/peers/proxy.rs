//! A proxy in front of three servers: Redoubt's, or twemproxy.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use super::{Server, free_port, installed};

pub fn redoubt(binary: &Path, cluster: &[Server]) -> Result<Server> {
    let (port, mut command) = (free_port()?, Command::new(binary));
    let [listen, member] = [port, cluster[0].port].map(|port| format!("127.0.0.1:{port}"));
    command.env_remove("REDISCLI_AUTH").args(["proxy", "--listen", &listen, "--cluster", &member]);
    Server::run("Redoubt", tempfile::tempdir()?, port, command)
}

/// It divides the keys itself, so its servers are in no cluster.
pub fn twemproxy(servers: &[Server]) -> Result<Server> {
    let program =
        installed("nutcracker").ok().context("twemproxy is missing: apt-get install nutcracker")?;
    let (dir, port, mut command) = (tempfile::tempdir()?, free_port()?, Command::new(program));
    let servers =
        Vec::from_iter(servers.iter().map(|server| format!("  - 127.0.0.1:{}:1\n", server.port)));
    let pool = format!(
        "pool:\n  listen: 127.0.0.1:{port}\n  redis: true\n  hash: fnv1a_64\n  distribution: ketama\n  preconnect: true\n  servers:\n{}",
        servers.concat()
    );
    fs::write(dir.path().join("pool.yml"), pool)?;
    command.args([
        "--conf-file=pool.yml",
        "--stats-addr=127.0.0.1",
        &format!("--stats-port={}", free_port()?),
    ]);
    Server::run("twemproxy", dir, port, command)
}
