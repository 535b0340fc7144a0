//! Finding a cluster's primaries from any of its members.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use redoubt_client::{Connection, Endpoint, Layout};

/// A member that is hung must not hold up the search.
const PATIENCE: Duration = Duration::from_secs(10);

/// `seeds` share one login. Outside a cluster, a lone seed stands for the primary whatever its role.
pub fn locate(seeds: &[Endpoint]) -> Result<Layout> {
    let (mut primaries, mut replicas) = (Vec::new(), Vec::new());
    let mut failure = anyhow!("no member is a primary");
    for seed in seeds {
        let read = || {
            let mut connection = Connection::open_within(seed, PATIENCE)?;
            let layout = Layout::read(&mut connection)?;
            layout.check_coverage()?;
            anyhow::Ok((layout, connection.info()?.is_primary()))
        };
        match read() {
            Ok((layout, _)) if layout.is_sharded || seeds.len() == 1 => return Ok(layout),
            Ok((layout, true)) => primaries.push(layout),
            Ok((_, false)) => replicas.push(seed.address.clone()),
            Err(error) => failure = error,
        }
    }
    ensure!(primaries.len() <= 1, "two members both say that they are the primary");
    let mut layout = primaries.pop().ok_or(failure)?;
    layout.shards[0].replicas = replicas;
    Ok(layout)
}

/// Whether this node of a cluster is moving slots key by key.
pub fn has_open_slots(connection: &mut Connection) -> Result<bool> {
    let nodes = connection.call(&["CLUSTER", "NODES"])?;
    Ok(nodes.text().lines().any(|line| line.contains("myself") && line.contains(" [")))
}
