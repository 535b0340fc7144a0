//! Looking for a backup's files. It changes nothing.

use anyhow::Result;

use super::manifest::{self, MANIFEST, Manifest};
use crate::restore::check_files;
use crate::store::Store;

/// The last folder by name that is wanted and holds a whole backup.
pub fn find(
    store: &dyn Store,
    is_wanted: impl Fn(&str) -> bool,
) -> Result<Option<(String, Manifest)>> {
    let mut folders = store.list("")?.folders;
    folders.sort();
    for folder in folders.into_iter().rev().filter(|folder| is_wanted(folder)) {
        if let Some(found) = manifest::read(store, &folder, MANIFEST)? {
            check_files(store, &folder, &found)?;
            return Ok(Some((folder, found)));
        }
    }
    Ok(None)
}
