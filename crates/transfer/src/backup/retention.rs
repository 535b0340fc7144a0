//! Removing this cluster's old backups, and what its failed ones left.

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};

use super::Backup;
use super::manifest::{self, MANIFEST, Manifest, UNFINISHED};
use crate::store::join;

#[derive(Clone, Copy)]
pub struct Retention {
    pub count: usize,
    pub max_age: Option<SignedDuration>,
}

impl Backup<'_> {
    /// Call it only once this backup has succeeded: it is the one that always stays. Returns when the oldest that is
    /// kept began.
    pub fn prune(&self, retention: Retention) -> Result<Timestamp> {
        let mut others = Vec::new();
        for folder in self.store.list("")?.folders.into_iter().filter(|it| *it != self.folder) {
            match manifest::read::<Manifest>(self.store, &folder, MANIFEST) {
                Ok(Some(found)) if found.cluster_id == self.cluster_id => {
                    others.push((found.started_at, folder))
                }
                Ok(Some(_)) => {}
                Ok(None) => {
                    _ = self.clear(&folder).inspect_err(|error| tracing::warn!("{error:#}"))
                }
                // Whose it is cannot be told.
                Err(error) => tracing::warn!("Leaving a folder alone: {error:#}"),
            }
        }
        others.sort_by(|a, b| b.cmp(a));
        let mut oldest = self.started_at;
        for (newer, (started_at, folder)) in (1..).zip(others) {
            let age = self.started_at.duration_since(started_at);
            if newer < retention.count && retention.max_age.is_none_or(|most| age <= most) {
                oldest = oldest.min(started_at);
                self.store.delete(&join(&folder, UNFINISHED))?;
                continue;
            }
            tracing::info!("Removing {}", self.store.describe(&folder));
            // A removal that is cut short is then finished by the next.
            self.mark_unfinished(&folder, Vec::new())?;
            self.clear(&folder)?;
        }
        Ok(oldest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Progress;
    use crate::store::{Directory, Store};

    /// Prunes after a backup on day 10, and returns the folders that are left.
    fn left(retention: Retention) -> String {
        let (root, progress) = (tempfile::tempdir().unwrap(), Progress::default());
        let store = Directory(root.path().into());
        let backup = |cluster: &str, day: i64| Backup {
            seeds: Vec::new(),
            store: &store,
            folder: format!("{cluster}{day}"),
            cluster_id: cluster.into(),
            started_at: Timestamp::from_second(day * 86_400).unwrap(),
            progress: &progress,
        };
        for (cluster, day) in [("ours", 1), ("ours", 5), ("ours", 9), ("ours", 10), ("theirs", 2)] {
            let Backup { folder, cluster_id, started_at, .. } = backup(cluster, day);
            let completed_at = started_at;
            let done = Manifest { format: 1, cluster_id, started_at, completed_at, files: vec![] };
            manifest::write(&store, &folder, MANIFEST, &done).unwrap();
            store.put(&join(&folder, "redoubt-shard-0.rdb"), b"data").unwrap();
        }
        for failed in [backup("ours", 8), backup("theirs", 8)] {
            failed.mark_unfinished(&failed.folder, Vec::new()).unwrap();
            store.put(&join(&failed.folder, "redoubt-shard-0.rdb"), b"data").unwrap();
        }
        store.put("damaged/manifest.json", b"{").unwrap();
        backup("ours", 10).prune(retention).unwrap();
        let mut folders = store.list("").unwrap().folders;
        folders.sort();
        folders.join(" ")
    }

    #[test]
    fn only_this_clusters_old_and_failed_backups_go() {
        let days = |days: i64| Some(SignedDuration::from_hours(24 * days));
        for (count, max_age, ours) in [
            (9, None, "ours1 ours10 ours5 ours9"),
            (2, None, "ours10 ours9"),
            (9, days(5), "ours10 ours5 ours9"),
            (0, days(0), "ours10"),
        ] {
            assert_eq!(
                left(Retention { count, max_age }),
                format!("damaged {ours} theirs2 theirs8")
            );
        }
    }
}
