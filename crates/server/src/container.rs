//! The memory limit of the control group that the process runs in.

use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = "/sys/fs/cgroup";
/// Version 1 writes "no limit" as a number above this.
const UNLIMITED_FROM_BYTES: usize = 1 << 60;

/// The files that may hold a limit. They are found once and read often, since a pod can be resized.
pub struct Container(Vec<PathBuf>);

impl Container {
    pub fn find() -> Container {
        Container::under(
            ROOT.as_ref(),
            &fs::read_to_string("/proc/self/cgroup").unwrap_or_default(),
        )
    }

    /// A container may see its own group at the root, under a name that only its host knows. The
    /// root is one of the ancestors, whose limits all hold.
    fn under(root: &Path, memberships: &str) -> Container {
        let mut files = Vec::new();
        for line in memberships.lines() {
            let (folder, name, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
                [_, "", group] => (root.to_owned(), "memory.max", group),
                [_, kinds, group] if kinds.split(',').any(|kind| kind == "memory") => {
                    (root.join("memory"), "memory.limit_in_bytes", group)
                }
                _ => continue,
            };
            let groups = Path::new(group.trim_start_matches('/')).ancestors();
            files.extend(groups.map(|group| folder.join(group).join(name)));
        }
        files.retain(|file| file.exists());
        Container(files)
    }

    pub fn limit_bytes(&self) -> Option<usize> {
        let limit = |file| fs::read_to_string(file).ok()?.trim().parse().ok();
        self.0.iter().filter_map(limit).filter(|bytes| *bytes < UNLIMITED_FROM_BYTES).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(files: &[(&str, &str)], memberships: &str) -> Option<usize> {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        Container::under(root.path(), memberships).limit_bytes()
    }

    #[test]
    fn the_lowest_limit_of_the_group_and_its_ancestors_holds() {
        let files = [("pod/memory.max", "4096\n"), ("pod/server/memory.max", "max\n")];
        assert_eq!(limit(&files, "0::/pod/server\n"), Some(4096));
        assert_eq!(limit(&files, "0::/other\n"), None);
    }

    #[test]
    fn a_container_finds_its_own_group_at_the_root() {
        assert_eq!(limit(&[("memory.max", "8192\n")], "0::/\n"), Some(8192));
        let memberships = "5:cpu:/pods/a\n4:memory:/pods/a\n";
        assert_eq!(limit(&[("memory/memory.limit_in_bytes", "8192\n")], memberships), Some(8192));
        let unlimited = [("memory/memory.limit_in_bytes", "9223372036854771712\n")];
        assert_eq!(limit(&unlimited, memberships), None);
    }
}
