//! Changes directives on a running server. The server is the judge of them, since it may be of any version.

use std::collections::{BTreeSet, HashMap};

use redis::RedisError;

use crate::client::{Client, command};
use crate::config::Config;

#[derive(Default)]
pub struct Probe {
    pub unknown: BTreeSet<String>,
    pub restart_only: BTreeSet<String>,
    /// The present values of the rest.
    pub changeable: Config,
}

/// Sets all of the directives, or none.
pub async fn set(client: &mut Client, directives: &Config) -> Result<(), RedisError> {
    if directives.is_empty() {
        return Ok(());
    }
    client.call(command(["CONFIG", "SET"]).arg(directives)).await
}

pub async fn get(client: &mut Client, name: &str) -> Result<Option<String>, RedisError> {
    let values: HashMap<String, String> = client.call(&command(["CONFIG", "GET", name])).await?;
    Ok(values.into_values().next())
}

/// Sorts directives by setting each to the value that it has already.
pub async fn probe(client: &mut Client, directives: &Config) -> Result<Probe, RedisError> {
    let mut probe = Probe::default();
    for name in directives.keys().cloned() {
        let Some(value) = get(client, &name).await? else {
            probe.unknown.insert(name);
            continue;
        };
        match client.call(&command(["CONFIG", "SET", &name, &value])).await {
            Ok(()) => _ = probe.changeable.insert(name, value),
            Err(error) if error.code() == Some("ERR") => _ = probe.restart_only.insert(name),
            Err(error) => return Err(error),
        }
    }
    Ok(probe)
}
