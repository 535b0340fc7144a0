//! A disk that can fail, and that forgets what was not synced when the power goes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use fastrand::Rng;

use crate::support::Server;

pub const FAULTS: [&str; 3] = ["write", "sync", "rename"];

pub struct Disk {
    data: PathBuf,
    state: PathBuf,
}

#[derive(Default)]
struct Journal {
    lengths: BTreeMap<u64, usize>,
    lost: BTreeSet<u64>,
    folders: BTreeMap<u64, Vec<(String, u64)>>,
}

impl Disk {
    /// Puts the data of a server that has not started on such a disk.
    pub fn under(server: &mut Server) -> Disk {
        let (disk, shim) = (
            Disk { data: server.path("data"), state: server.path("disk") },
            server.path("shim.so"),
        );
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/durability/faulty_disk.c");
        let built = Command::new("cc")
            .args(["-shared", "-fPIC", "-Wall", "-Werror", "-o"])
            .args([&shim, &source])
            .status();
        assert!(built.unwrap().success());
        server.arguments.extend(["--dir".into(), "data".into()]);
        server.environment.push(("LD_PRELOAD", shim.display().to_string()));
        server.environment.push(("FAULTY_DISK", disk.state.display().to_string()));
        disk.lay_out(&[]);
        disk
    }

    pub fn fail(&self, call: &str) {
        fs::write(self.state.join(format!("fail-{call}")), "").unwrap();
    }

    pub fn heal(&self) {
        FAULTS.iter().for_each(|call| _ = fs::remove_file(self.state.join(format!("fail-{call}"))));
    }

    /// The server must be dead. What it had not synced is lost, or kept by chance.
    pub fn lose_power(&self, random: &mut Rng) {
        let mut survivors = Vec::new();
        self.salvage(&self.journal(), &self.data, random, &mut survivors);
        self.lay_out(&survivors);
    }

    fn journal(&self) -> Journal {
        let mut journal = Journal::default();
        for line in fs::read_to_string(self.state.join("journal")).unwrap().lines() {
            let words: Vec<_> = line.split(' ').collect();
            let inode = words[1].parse().unwrap();
            match words[0] {
                "lost" => _ = journal.lost.insert(inode),
                "file" if journal.lost.contains(&inode) => {}
                "file" => _ = journal.lengths.insert(inode, words[2].parse().unwrap()),
                _ => {
                    let names = words[2..].iter().map(|word| word.split_once('=').unwrap());
                    let names = names.map(|(name, inode)| (name.into(), inode.parse().unwrap()));
                    journal.folders.insert(inode, names.collect());
                }
            }
        }
        journal
    }

    fn salvage(
        &self,
        journal: &Journal,
        folder: &Path,
        random: &mut Rng,
        into: &mut Vec<(PathBuf, Vec<u8>)>,
    ) {
        let present = fs::read_dir(folder).unwrap().flatten();
        let present: Vec<_> =
            present.map(|entry| (entry.file_name().into_string().unwrap(), entry.ino())).collect();
        let synced = journal.folders.get(&fs::metadata(folder).unwrap().ino()).cloned();
        for (name, inode) in if random.bool() { present } else { synced.unwrap_or_default() } {
            let path = folder.join(name);
            if path.is_dir() {
                self.salvage(journal, &path, random, into);
                continue;
            }
            let kept = fs::read(self.state.join(inode.to_string())).or_else(|_| fs::read(&path));
            let mut bytes = kept.unwrap_or_default();
            let (len, safe_len) = (bytes.len(), journal.lengths.get(&inode).copied().unwrap_or(0));
            bytes.truncate(if journal.lost.contains(&inode) || random.bool() {
                safe_len
            } else {
                random.usize(safe_len..=len)
            });
            // The new length can reach the disk before the data does.
            bytes.resize(if random.bool() { len } else { bytes.len() }, 0);
            into.push((path, bytes));
        }
    }

    /// Starts afresh with these files, all of them on the disk.
    fn lay_out(&self, files: &[(PathBuf, Vec<u8>)]) {
        for folder in [&self.data, &self.state] {
            _ = fs::remove_dir_all(folder);
            fs::create_dir(folder).unwrap();
        }
        let (mut journal, mut folders) = (String::new(), BTreeSet::from([self.data.as_path()]));
        for (path, bytes) in files {
            folders.extend(path.parent());
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
            let inode = fs::metadata(path).unwrap().ino();
            fs::hard_link(path, self.state.join(inode.to_string())).unwrap();
            journal += &format!("file {inode} {}\n", bytes.len());
        }
        for folder in folders {
            journal += &format!("folder {}", fs::metadata(folder).unwrap().ino());
            for entry in fs::read_dir(folder).unwrap().flatten() {
                journal += &format!(" {}={}", entry.file_name().display(), entry.ino());
            }
            journal.push('\n');
        }
        fs::write(self.state.join("journal"), journal).unwrap();
    }
}
