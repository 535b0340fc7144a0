//! The append-only file: a manifest that lists a base and the logs of commands after it.

mod log;
mod manifest;

pub use log::{Ending, LogError, LogReader, Record, count_command_starts, logged_len};
pub use manifest::{Manifest, ManifestError, Part};
