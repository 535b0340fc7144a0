//! Snapshot files and DUMP payloads.
