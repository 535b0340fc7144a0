//! Redoubt's Sentinels and Redis's, alone and in one group, over the servers of either.

use std::time::Instant;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};

use crate::peers::{Program, Server, wait_until};

const DOWN_AFTER_MS: u32 = 3000;

fn named_port(sentinel: &Server) -> Result<u16> {
    let address = sentinel.connect()?.expect(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "group"])?;
    Ok(str::from_utf8(address.items().get(1).context("no primary")?.bytes())?.parse()?)
}

/// Waits until all Sentinels name a primary other than `former`, which the other servers follow.
fn settle(servers: &[Server], sentinels: &[Server], former: u16) -> Result<usize> {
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

/// Returns the new primary, and how many writes were acknowledged.
fn hand_over_under_writes(servers: &[Server], sentinels: &[Server]) -> Result<(usize, u64)> {
    let (mut writer, mut acknowledged) = (servers[0].connect()?, 0);
    thread::scope(|scope| {
        let order = scope.spawn(|| {
            wait_until("the failover begins", || {
                Ok(sentinels[0].connect()?.call(&["SENTINEL", "FAILOVER", "group"])?.bytes()
                    == b"OK")
            })
        });
        wait_until("the primary stops taking writes", || {
            Ok((0..1000)
                .any(|_| writer.expect(&["INCR", "count"]).map(|_| acknowledged += 1).is_err()))
        })?;
        order.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    let primary = settle(servers, sentinels, servers[0].port)?;
    let count = servers[primary].connect()?.expect(&["INCRBY", "count", "0"])?;
    let kept: u64 = str::from_utf8(count.bytes())?.parse()?;
    ensure!(kept >= acknowledged, "{kept} of {acknowledged} acknowledged writes were kept");
    Ok((primary, acknowledged))
}

fn stages(servers: &mut Vec<Server>, sentinels: &[Server]) -> Result<String> {
    let (mut primary, mut seen) = (settle(servers, sentinels, 0)?, String::new());
    servers[primary].connect()?.expect(&["SET", "key", "value"])?;
    if sentinels[0].name == "Redoubt" {
        let acknowledged;
        (primary, acknowledged) = hand_over_under_writes(servers, sentinels)?;
        seen = format!("a manual failover kept all {acknowledged} writes; ");
    }
    let (former, killed_at) = (servers.remove(primary).port, Instant::now());
    wait_until("a Sentinel names a new primary", || {
        sentinels
            .iter()
            .try_fold(false, |has_moved, sentinel| Ok(has_moved || named_port(sentinel)? != former))
    })?;
    let outage = killed_at.elapsed();
    let primary = settle(servers, sentinels, former)?;
    ensure!(
        servers[primary].connect()?.expect(&["GET", "key"])?.bytes() == b"value",
        "the data is gone"
    );
    Ok(format!("{seen}a killed primary was replaced in {outage:.1?}"))
}

pub fn check(server: &Program, sentinels: [&Program; 3]) -> Result<String> {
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
    let sentinels = sentinels.collect::<Result<Vec<_>>>()?;
    stages(&mut servers, &sentinels)
        .inspect_err(|_| sentinels.iter().for_each(|one| eprintln!("{}", one.log())))
}
