//! A folder on this machine as a store.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{Listing, Store, Upload};

/// A folder, or one file whose name is then empty.
pub struct Directory(pub PathBuf);

struct Draft {
    file: File,
    path: PathBuf,
}

fn draft_of(path: &Path) -> PathBuf {
    path.with_added_extension("part")
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(None)
        }
        result => result.map(Some),
    }
}

impl Directory {
    fn path(&self, name: &str) -> PathBuf {
        if name.is_empty() { self.0.clone() } else { self.0.join(name) }
    }

    fn remove(&self, path: &Path) -> Result<()> {
        unless_missing(fs::remove_file(path))
            .with_context(|| format!("cannot delete {}", path.display()))?;
        // As in a bucket, a folder goes with its last file.
        _ = path.parent().filter(|parent| *parent != self.0).map(fs::remove_dir);
        Ok(())
    }
}

impl Store for Directory {
    fn describe(&self, name: &str) -> String {
        self.path(name).display().to_string()
    }

    fn list(&self, folder: &str) -> Result<Listing> {
        let list = || {
            let mut listing = Listing::default();
            for entry in unless_missing(fs::read_dir(self.path(folder)))?.into_iter().flatten() {
                let entry = entry?;
                let name = entry.file_name().to_string_lossy().into_owned();
                match fs::metadata(entry.path())? {
                    metadata if metadata.is_dir() => listing.folders.push(name),
                    metadata => listing.files.push((name, metadata.len())),
                }
            }
            io::Result::Ok(listing)
        };
        list().with_context(|| format!("cannot list {}", self.describe(folder)))
    }

    fn open(&self, name: &str) -> Result<Option<(Box<dyn Read + '_>, u64)>> {
        let file = unless_missing(File::open(self.path(name)))
            .with_context(|| format!("cannot read {}", self.describe(name)))?;
        let Some(file) = file else { return Ok(None) };
        let metadata = file.metadata()?;
        Ok((!metadata.is_dir()).then(|| (Box::new(file) as _, metadata.len())))
    }

    fn put(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let mut upload = self.upload(name, "", 0)?;
        upload.write(bytes)?;
        upload.finish()
    }

    fn delete(&self, name: &str) -> Result<()> {
        self.remove(&self.path(name))
    }

    fn reserve(&self, _: &str) -> Result<String> {
        Ok(String::new())
    }

    fn upload(&self, name: &str, _: &str, _: u64) -> Result<Box<dyn Upload + '_>> {
        let path = self.path(name);
        let create = || {
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(path.parent().unwrap_or(&self.0))?;
            File::create(draft_of(&path))
        };
        let file = create().with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Box::new(Draft { file, path }))
    }

    fn abandon(&self, name: &str, _: &str) -> Result<()> {
        self.remove(&draft_of(&self.path(name)))
    }
}

impl Upload for Draft {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write_all(bytes).with_context(|| format!("cannot write {}", self.path.display()))
    }

    fn finish(self: Box<Self>) -> Result<()> {
        let finish = || {
            self.file.sync_all()?;
            fs::rename(draft_of(&self.path), &self.path)?;
            // The file's folder may be as new as the file.
            let folders = self.path.ancestors().skip(1).take(2);
            folders.filter(|it| it.is_dir()).try_for_each(|folder| File::open(folder)?.sync_all())
        };
        finish().with_context(|| format!("cannot write {}", self.path.display()))
    }
}
