//! What the `cluster-*` directives decide.

use crate::{Address, Millis};

#[derive(Clone, PartialEq, Eq)]
pub struct Settings {
    /// What this node tells others. With an empty host they use the address that they see.
    pub announce: Address,
    /// The bus uses TLS, and so the announced port is one for TLS.
    pub is_tls: bool,
    /// The client port of the other kind, or 0.
    pub other_port: u16,
    pub hostname: String,
    pub human_name: String,
    pub node_timeout_ms: Millis,
    /// How long a replica may be out of touch with its primary and still stand. `None` is for ever.
    pub replica_validity_ms: Option<Millis>,
    pub require_full_coverage: bool,
    pub replica_no_failover: bool,
    pub allow_replica_migration: bool,
    pub migration_barrier: usize,
    /// Empty for an open bus.
    pub secret: Vec<u8>,
}

impl Settings {
    /// Redis's defaults.
    pub fn new(announce: Address) -> Self {
        Self {
            announce,
            is_tls: false,
            other_port: 0,
            hostname: String::new(),
            human_name: String::new(),
            node_timeout_ms: 15_000,
            replica_validity_ms: Some(160_000),
            require_full_coverage: true,
            replica_no_failover: false,
            allow_replica_migration: true,
            migration_barrier: 1,
            secret: Vec::new(),
        }
    }
}
