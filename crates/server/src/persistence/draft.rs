//! Replacing a file so that a crash leaves either the old one or the whole new one.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Unsynced pages count against a container's memory, and would make the last sync long.
const WRITE_BACK_BYTES: u64 = 4 << 20;

/// A file under a temporary name, which is removed unless it is published.
pub struct Draft {
    file: File,
    path: PathBuf,
    target: PathBuf,
    len: u64,
    written_back: u64,
}

fn prefix(target: &Path) -> String {
    format!("temp-{}-", target.file_name().unwrap_or_default().display())
}

impl Draft {
    pub fn create(target: &Path) -> io::Result<Draft> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let target = std::path::absolute(target)?;
        let path = target.with_file_name(format!(
            "{}{}-{}",
            prefix(&target),
            std::process::id(),
            COUNT.fetch_add(1, Relaxed)
        ));
        let file = File::create(&path).map_err(|error| at(&path, error))?;
        Ok(Draft { file, path, target, len: 0, written_back: 0 })
    }

    /// Removes the drafts that a killed server left in `folder`, of targets whose names start with `stem`.
    pub fn remove_leftovers(folder: &Path, stem: &str) {
        let is_number = |text: &str| text.parse::<u64>().is_ok();
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with(&format!("temp-{stem}")) && name.rsplit('-').take(2).all(is_number)
            {
                _ = fs::remove_file(entry.path());
            }
        }
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_all().map_err(|error| at(&self.target, error))
    }

    /// Gives a synced draft its target's name, durably.
    pub fn publish(self) -> io::Result<()> {
        fs::rename(&self.path, &self.target).map_err(|error| at(&self.target, error))?;
        sync_folder_of(&self.target)
    }

    /// Replaces `target` with `bytes`.
    pub fn replace(target: &Path, bytes: &[u8]) -> io::Result<()> {
        let mut draft = Draft::create(target)?;
        draft.write_all(bytes)?;
        draft.sync()?;
        draft.publish()
    }
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes).map_err(|error| at(&self.target, error))?;
        self.len += written as u64;
        if self.len - self.written_back >= WRITE_BACK_BYTES {
            let (start, len) = (self.written_back as i64, (self.len - self.written_back) as i64);
            // SAFETY: it only starts the write-back of an open file. A failure shows in the final sync.
            unsafe {
                libc::sync_file_range(
                    self.file.as_raw_fd(),
                    start,
                    len,
                    libc::SYNC_FILE_RANGE_WRITE,
                )
            };
            self.written_back = self.len;
        }
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
}

/// Makes a file's name durable.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(|error| at(folder, error))
}

/// Adds the path to an error.
pub fn at(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
