//! `durability: Replicated` under `redoubt local`.

use libc::{SIGINT, SIGKILL};

use crate::harness::{Local, Site, signal, text};
use crate::writer::{Entry, Writer};

fn assert_rosters(local: &Local, size: usize) {
    for primary in local.primaries() {
        let info = text(&local.cli_at(primary.port, &["INFO", "durability"]).stdout);
        assert_eq!(info.matches("127.0.0.1").count(), size, "{info}");
        assert!(
            info.contains(if size > 0 { "durability_state:serving" } else { "durability:async" }),
            "{info}"
        );
    }
}

#[test]
fn the_promise_begins_on_a_running_cluster_holds_through_changes_and_ends() {
    let spec = |more| format!("{{durability: Replicated, {more}}}");
    let site = Site::new("{shards: 1, replicasPerShard: 2}");
    let mut local = site.start();
    let writer = Writer::start(site.port, 0);
    local.change(&spec("shards: 1, replicasPerShard: 2"));
    assert_rosters(&local, 3);
    local.change(&spec("shards: 2, replicasPerShard: 2, image: next"));
    assert_rosters(&local, 3);
    local.change(&spec("shards: 1, replicasPerShard: 1, image: next"));
    assert_rosters(&local, 2);
    let written = writer.finish();

    local.end(SIGINT);
    let mut local = site.start();
    written.assert_present(site.port);
    local.change("{shards: 1, replicasPerShard: 0, image: next}");
    assert_rosters(&local, 0);
    written.assert_present(site.port);
}

#[test]
fn no_write_is_lost_when_the_primary_of_a_sentinel_group_is_killed_or_rolled() {
    let spec =
        |more| format!("{{mode: Sentinel, durability: Replicated, replicasPerShard: 2, {more}}}");
    let site = Site::new(&spec(""));
    let mut local = site.start();
    let entry = Entry::Sentinels(local.sentinels.iter().map(|sentinel| sentinel.port).collect());
    let writer = Writer::start(entry.clone(), 0);
    signal(local.primaries()[0].pid, SIGKILL);
    local.wait_line("ended");
    local.wait_ready();
    local.change(&spec("image: next"));
    assert_rosters(&local, 3);
    let written = writer.finish();
    local.end(SIGINT);
    let _restarted = site.start();
    written.assert_present(entry);
}
