//! The plugin's other half, which runs in a member's pod. It reads the cluster's outline from standard input.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::credentials::Credentials;
use crate::platform::kubernetes::objects::{CONFIG_DIR, RECORD_KEY};
use crate::record::Record;
use crate::view::View;

const SWITCHOVER_TIMEOUT: Duration = Duration::from_secs(15);

fn gather() -> Result<(View, Credentials)> {
    let record = std::fs::read(format!("{CONFIG_DIR}/{RECORD_KEY}"))
        .context("this is not a member's pod")?;
    let (credentials, mut line) = (Record::decode(&record)?.credentials, String::new());
    std::io::stdin().read_line(&mut line)?;
    Ok((View::gather(serde_json::from_str(&line)?, &credentials)?, credentials))
}

/// As JSON.
pub fn view() -> Result<String> {
    Ok(serde_json::to_string(&gather()?.0)?)
}

/// Makes a replica its shard's primary, once it has every write.
pub fn switch_over(member: &str) -> Result<String> {
    let (View { outline, .. }, credentials) = gather()?;
    let heir = outline.parts.iter().find(|part| part.name == member && part.shard.is_some());
    let heir = heir.with_context(|| format!("{member} is not a server of {}", outline.name))?;
    if heir.role == "primary" {
        return Ok(format!("{member} is a primary already"));
    }
    ensure!(heir.problem.is_empty(), "{member} cannot take over: {}", heir.problem);
    let mut connection = heir.connect(&credentials)?;
    match outline.parts.iter().find(|part| part.role == "sentinel" && part.problem.is_empty()) {
        None => connection.call(&["CLUSTER", "FAILOVER"])?,
        Some(sentinel) => {
            let announced = connection.call(&["CONFIG", "GET", "replica-announce-ip"])?;
            let host = announced.items().last().context("the member announces no address")?.text();
            let port = connection.address.port.to_string();
            sentinel.connect(&credentials)?.call(&[
                "SENTINEL",
                "FAILOVER",
                &outline.name,
                "TO",
                &host,
                &port,
            ])?
        }
    };
    let began = Instant::now();
    // A promotion may close the server's connections.
    while !heir
        .connect(&credentials)
        .and_then(|mut it| it.info())
        .is_ok_and(|info| info.is_primary())
    {
        ensure!(
            began.elapsed() < SWITCHOVER_TIMEOUT,
            "{member} did not catch up in time, and is still a replica"
        );
        sleep(Duration::from_millis(50));
    }
    Ok(format!("{member} is now its shard's primary"))
}
