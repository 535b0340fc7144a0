//! A primary and two replicas under three Sentinels.

use std::fs;

use anyhow::{Context, Result};

use super::{Program, Server, wait_until};

const DOWN_AFTER_MS: u32 = 3000;

pub fn named_port(sentinel: &Server) -> Result<u16> {
    let address = sentinel.connect()?.expect(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "group"])?;
    Ok(str::from_utf8(address.items().get(1).context("no primary")?.bytes())?.parse()?)
}

/// Waits until all Sentinels name a primary other than `former`, which the other servers follow.
pub fn settle(servers: &[Server], sentinels: &[Server], former: u16) -> Result<usize> {
    let mut primary = 0;
    wait_until("the Sentinels agree and the replicas follow", || {
        let port = named_port(&sentinels[0])?;
        let Some(index) = servers.iter().position(|server| server.port == port && port != former)
        else {
            return Ok(false);
        };
        primary = index;
        let mut is_settled =
            servers[index].info("connected_slaves")? == (servers.len() - 1).to_string();
        for sentinel in sentinels {
            is_settled &=
                sentinel.info("master0")?.ends_with(&format!(":{port},slaves=2,sentinels=3"));
        }
        for replica in servers.iter().filter(|server| server.port != port) {
            is_settled &= replica.info("master_link_status")? == "up";
        }
        Ok(is_settled)
    })?;
    Ok(primary)
}

/// Returns the servers, with the primary first, and the Sentinels.
pub fn form(server: &Program, sentinels: [&Program; 3]) -> Result<(Vec<Server>, Vec<Server>)> {
    let start = |options: &[&str]| Server::start_in(tempfile::tempdir()?, server, options);
    let mut servers = vec![start(&["--repl-diskless-sync-delay", "0"])?];
    let port = servers[0].port.to_string();
    for _ in 0..2 {
        servers.push(start(&[
            "--repl-diskless-sync-delay",
            "0",
            "--replicaof",
            "127.0.0.1",
            &port,
        ])?);
    }
    wait_until("the replicas connect", || Ok(servers[0].info("connected_slaves")? == "2"))?;
    let file = format!(
        "sentinel monitor group 127.0.0.1 {port} 2\nsentinel down-after-milliseconds group {DOWN_AFTER_MS}\nsentinel failover-timeout group 6000\n"
    );
    let sentinels = sentinels.into_iter().map(|program| {
        let dir = tempfile::tempdir()?;
        fs::write(dir.path().join("sentinel.conf"), &file)?;
        Server::start_in(dir, &program.as_sentinel(), &[])
    });
    Ok((servers, sentinels.collect::<Result<_>>()?))
}
