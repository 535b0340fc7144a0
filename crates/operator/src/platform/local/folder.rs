//! The folder that a local cluster lives in.
//!
//! ```text
//! format            the version of this layout; locked while the cluster runs
//! record.json       the controller's record
//! secrets/          the directives that every member includes, and the certificates that they name
//! auth/, tls/       the generated password and certificate, if the manifest asks for them
//! <shard>-<member>/ port-offset, redoubt.conf, server.log and data/
//! sentinel-<n>/     the same, for a Sentinel
//! proxy/            port-offset and proxy.log
//! backups.json      each backup's status
//! tasks/            a folder for the backup or the bootstrap that is running
//! outline.json      what `redoubt status` starts from
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::credentials::SecretData;
use crate::member::MemberId;

pub const RECORD_FILE: &str = "record.json";
pub const OUTLINE_FILE: &str = "outline.json";
const FORMAT: u32 = 1;
const FORMAT_PREFIX: &str = "redoubt-local ";

pub struct Folder {
    root: PathBuf,
    _lock: File,
}

impl Folder {
    pub fn open(root: &Path) -> Result<Self> {
        Self::lock(root).with_context(|| format!("cannot use the folder {}", root.display()))
    }

    fn lock(root: &Path) -> Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(root)?;
        let root = root.canonicalize()?;
        ensure!(root.to_str().is_some(), "its path is not UTF-8");
        let marker = root.join("format");
        let in_use = fs::read_dir(&root)?.flatten().any(|entry| entry.file_name() != "lost+found");
        ensure!(
            marker.exists() || !in_use,
            "it holds other files; give --dir a new or empty folder"
        );

        let mut file = OpenOptions::new().read(true).append(true).create(true).open(marker)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another `redoubt local` is running in it"),
            result => result?,
        }
        let mut text = String::new();
        file.read_to_string(&mut text)?;
        if text.is_empty() {
            writeln!(file, "{FORMAT_PREFIX}{FORMAT}")?;
            file.sync_all()?;
        } else {
            let format = text
                .trim()
                .strip_prefix(FORMAT_PREFIX)
                .and_then(|number| number.parse::<u32>().ok());
            let format =
                format.context("its `format` file is not one that `redoubt local` wrote")?;
            ensure!(
                format <= FORMAT,
                "it has format {format}, from a later Redoubt; this one reads up to {FORMAT}"
            );
        }
        Ok(Self { root, _lock: file })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn record(&self) -> PathBuf {
        self.root.join(RECORD_FILE)
    }

    pub fn secrets(&self) -> PathBuf {
        self.root.join("secrets")
    }

    /// Makes these the only files in [`Self::secrets`].
    pub fn set_secrets(&self, files: &BTreeMap<String, String>) -> Result<()> {
        let dir = self.secrets();
        fs::create_dir_all(&dir)?;
        let present = read_all(&dir)?;
        let mut changed: Vec<_> = files
            .iter()
            .filter(|(name, text)| present.get(*name).is_none_or(|old| old != text.as_bytes()))
            .collect();
        // The files that name the others go last.
        changed.sort_by_key(|(name, _)| name.ends_with(".conf"));
        changed.into_iter().try_for_each(|(name, text)| write(&dir.join(name), text))?;
        let mut unwanted = present.keys().filter(|name| !files.contains_key(*name));
        Ok(unwanted.try_for_each(|name| fs::remove_file(dir.join(name)))?)
    }

    /// A Secret as a folder with a file for each key. It is made whole or not at all.
    pub fn generated_secret(
        &self,
        name: &str,
        make: impl FnOnce() -> Result<SecretData>,
    ) -> Result<SecretData> {
        let (dir, draft) = (self.root.join(name), self.root.join(name).with_added_extension("new"));
        if !dir.exists() {
            fs::create_dir_all(&draft)?;
            make()?.iter().try_for_each(|(key, bytes)| write(&draft.join(key), bytes))?;
            fs::rename(draft, &dir)?;
        }
        read_all(&dir)
    }

    pub fn member(&self, id: MemberId) -> PathBuf {
        self.root.join(id.to_string())
    }

    pub fn data(&self, id: MemberId) -> PathBuf {
        self.member(id).join("data")
    }

    pub fn config(&self, id: MemberId) -> PathBuf {
        self.member(id).join("redoubt.conf")
    }

    pub fn log(&self, id: MemberId) -> PathBuf {
        self.member(id).join("server.log")
    }

    /// Each member's port, counted from the first.
    pub fn port_offsets(&self) -> Result<BTreeMap<MemberId, u16>> {
        let mut offsets = BTreeMap::new();
        for entry in fs::read_dir(&self.root)? {
            let Some(id) = entry?.file_name().to_str().and_then(|name| name.parse().ok()) else {
                continue;
            };
            offsets.extend(port_offset(&self.member(id))?.map(|offset| (id, offset)));
        }
        Ok(offsets)
    }

    pub fn proxy(&self) -> PathBuf {
        self.root.join("proxy")
    }

    /// The offset of a member's folder or of the proxy's. A new one gets the lowest that is free.
    pub fn claim_port_offset(&self, folder: &Path) -> Result<u16> {
        if let Some(offset) = port_offset(folder)? {
            return Ok(offset);
        }
        let taken = BTreeSet::from_iter(
            self.port_offsets()?.into_values().chain(port_offset(&self.proxy())?),
        );
        let offset = (0..u16::MAX).find(|offset| !taken.contains(offset)).unwrap_or(u16::MAX);
        fs::create_dir_all(folder)?;
        write(&folder.join("port-offset"), format!("{offset}\n")).map(|()| offset)
    }

    /// Deletes a folder in one step, so that a crash never leaves half of a member's data to start from.
    pub fn delete(&self, path: &Path) -> Result<()> {
        let trash = self.root.join("trash");
        if trash.exists() {
            fs::remove_dir_all(&trash)?;
        }
        if path.exists() {
            fs::rename(path, &trash)?;
            fs::remove_dir_all(&trash)?;
        }
        Ok(())
    }
}

fn port_offset(folder: &Path) -> Result<Option<u16>> {
    let path = folder.join("port-offset");
    let offset = read(&path)?.map(|text| text.trim().parse());
    offset.transpose().with_context(|| format!("{} is damaged", path.display()))
}

pub fn read(path: &Path) -> Result<Option<String>> {
    match fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some).with_context(|| format!("cannot read {}", path.display())),
    }
}

fn read_all(dir: &Path) -> Result<SecretData> {
    let read = |entry: std::io::Result<fs::DirEntry>| {
        let entry = entry?;
        Ok((entry.file_name().to_string_lossy().into_owned(), fs::read(entry.path())?))
    };
    let files: std::io::Result<_> =
        fs::read_dir(dir).and_then(|entries| entries.map(read).collect());
    files.with_context(|| format!("cannot read the files in {}", dir.display()))
}

/// Replaces a file whole, readable by its owner alone.
pub fn write(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    let draft = path.with_added_extension("new");
    let replace = || {
        let mut file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(content.as_ref())?;
        file.sync_all()?;
        fs::rename(&draft, path)
    };
    replace().with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(root: &Path) -> String {
        format!("{:#}", Folder::open(root).err().expect("a refusal"))
    }

    #[test]
    fn a_folder_serves_one_cluster_at_a_time() {
        let root = tempfile::tempdir().unwrap();
        let first = Folder::open(root.path()).unwrap();
        assert!(refusal(root.path()).contains("another `redoubt local`"));
        drop(first);
        Folder::open(root.path()).unwrap();
        assert_eq!(fs::read_to_string(root.path().join("format")).unwrap(), "redoubt-local 1\n");
    }

    #[test]
    fn a_folder_that_is_not_ours_to_read_is_left_alone() {
        let root = tempfile::tempdir().unwrap();
        fs::write(root.path().join("notes.txt"), "mine").unwrap();
        assert!(refusal(root.path()).contains("other files"));
        assert_eq!(fs::read_dir(root.path()).unwrap().count(), 1);
        fs::write(root.path().join("format"), "redoubt-local 2\n").unwrap();
        assert!(refusal(root.path()).contains("later Redoubt"));
    }
}
