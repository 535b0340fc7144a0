//! Redoubt's Sentinels and Redis's, alone and in one group, over the servers of either.

use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::peers::sentinels::{form, named_port, settle};
use crate::peers::{Program, Server, wait_until};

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
    let (mut servers, sentinels) = form(server, sentinels)?;
    stages(&mut servers, &sentinels)
        .inspect_err(|_| sentinels.iter().for_each(|one| eprintln!("{}", one.log())))
}
