//! `redoubt local` with real servers.

use std::fs;

use libc::{SIGINT, SIGKILL, SIGSTOP};

use crate::harness::{Site, signal, text, wait_until};
use crate::writer::Writer;

const PAIR: &str = "{shards: 1, config: {cluster-node-timeout: 3000}}";

#[test]
fn a_cluster_scales_and_survives_a_crash_with_every_acknowledged_key() {
    let site = Site::new("{}");
    let mut local = site.start();
    assert_eq!((local.primaries().len(), local.members.len()), (3, 6));

    let writer = Writer::start(site.port, 0);
    for (spec, shards, members) in
        [("{shards: 4}", 4, 8), ("{shards: 3}", 3, 6), ("{replicasPerShard: 2}", 3, 9)]
    {
        local.change(spec);
        assert_eq!((local.primaries().len(), local.members.len()), (shards, members));
    }
    let planned = writer.finish();
    assert_eq!(planned.errors, [""; 0]);

    let writer = Writer::start(site.port, 1_000_000);
    let victim = local.primaries()[1].pid;
    signal(victim, SIGKILL);
    local.wait_line("ended");
    local.wait_ready();
    assert!(local.members.len() == 9 && !local.pids().contains(&victim));
    let crashed = writer.finish();
    for member in &local.members {
        let info = text(&local.cli_at(member.port, &["CLUSTER", "INFO"]).stdout);
        assert!(
            info.contains("cluster_slots_ok:16384") && info.contains("cluster_known_nodes:9"),
            "{info}"
        );
    }
    planned.assert_present(site.port);
    crashed.assert_present(site.port);

    assert_eq!(local.end(SIGINT), Some(0));
    let _restarted = site.start();
    planned.assert_present(site.port);
    crashed.assert_present(site.port);
}

#[test]
fn a_roll_restarts_every_member_and_loses_nothing() {
    let site = Site::new("{shards: 2}");
    let mut local = site.start();
    let (before, writer) = (local.pids(), Writer::start(site.port, 0));
    local.change("{shards: 2, resources: {limits: {memory: 1Gi}}}");
    assert!(local.pids().iter().all(|pid| !before.contains(pid)));
    assert_eq!(local.ask(&["CONFIG", "GET", "maxmemory"]), "maxmemory\n805306368");
    writer.finish().assert_present(site.port);
}

#[test]
fn the_only_member_of_a_cache_keeps_its_keys_through_a_roll() {
    let spec =
        |more| format!("{{shards: 1, replicasPerShard: 0, storage: {{enabled: false}}, {more}}}");
    let site = Site::new(&spec(""));
    let mut local = site.start();
    local.store("key", "kept");
    let before = local.pids();
    local.change(&spec("config: {databases: 1}"));
    assert!(local.members.len() == 1 && local.pids() != before);
    assert_eq!(local.ask(&["GET", "key"]), "kept");

    local.end(SIGINT);
    assert_eq!(site.start().ask(&["DBSIZE"]), "0");
}

#[test]
fn config_changes_without_a_restart_and_outlasts_one() {
    let site = Site::new(PAIR);
    let mut local = site.start();
    let before = local.pids();
    local.change("{shards: 1, config: {maxmemory-policy: allkeys-lru, save: 900 1 60 50}}");
    assert_eq!(local.ask(&["CONFIG", "GET", "maxmemory-policy"]), "maxmemory-policy\nallkeys-lru");
    assert_eq!(local.pids(), before);

    let replica = local.members[1].clone();
    signal(replica.pid, SIGKILL);
    local.wait_line("ended");
    local.wait_ready();
    let saves = local.cli_at(replica.port, &["CONFIG", "GET", "save"]);
    assert_eq!(text(&saves.stdout), "save\n900 1 60 50");
}

#[test]
fn a_client_of_a_demoted_primary_is_redirected() {
    let site = Site::new(PAIR);
    let local = site.start();
    let mut client =
        redis::Client::open(("127.0.0.1", site.port)).unwrap().get_connection().unwrap();
    let heir = local.members[1].port;
    assert_eq!(text(&local.cli_at(heir, &["CLUSTER", "FAILOVER"]).stdout), "OK");
    let mut refusal = None;
    wait_until("a write is refused", || {
        refusal = redis::cmd("SET").arg("b").arg(1).exec(&mut client).err();
        refusal.is_some()
    });
    assert_eq!(refusal.unwrap().redirect_node(), Some((&*format!("127.0.0.1:{heir}"), 3300)));
}

#[test]
fn a_hung_primary_that_no_one_can_vote_out_is_fenced_and_replaced() {
    let site = Site::new(PAIR);
    let mut local = site.start();
    local.store("key", "kept");
    signal(local.primaries()[0].pid, SIGSTOP);
    local.wait_line("fencing demo-0-0");
    local.wait_ready();
    assert_eq!(local.primaries()[0].name, "demo-0-1");
    assert_eq!(local.ask(&["GET", "key"]), "kept");
}

#[test]
fn a_primary_that_restarts_empty_does_not_empty_its_replica() {
    let site = Site::new("{shards: 1, storage: {enabled: false}}");
    let mut local = site.start();
    local.store("key", "kept");
    signal(local.primaries()[0].pid, SIGKILL);
    local.wait_line("ended");
    wait_until("the replica leads", || {
        local.wait_ready();
        local.primaries()[0].name == "demo-0-1"
    });
    assert_eq!(local.ask(&["GET", "key"]), "kept");
}

#[test]
fn the_data_outlives_a_killed_supervisor_a_lost_disk_and_new_ports() {
    let mut site = Site::new(PAIR);
    let local = site.start();
    local.store("key", "kept");
    local.end(SIGKILL);
    site.start().end(SIGINT);

    fs::remove_dir_all(site.path(".redoubt/demo/0-0/data")).unwrap();
    site.port += 5;
    let local = site.start();
    assert_eq!(local.primaries()[0].name, "demo-0-1");
    assert_eq!(local.ask(&["GET", "key"]), "kept");
    assert_eq!(local.ask(&["CLUSTER", "NODES"]).lines().count(), 2);
}

#[test]
fn a_shard_with_no_copy_left_waits_until_a_disk_is_put_back() {
    let site = Site::new(PAIR);
    let local = site.start();
    local.store("key", "kept");
    local.end(SIGINT);

    let data = |member: &str| site.path(&format!(".redoubt/demo/{member}/data"));
    fs::remove_dir_all(data("0-0")).unwrap();
    fs::rename(data("0-1"), site.path("snapshot")).unwrap();
    let mut local = site.spawn();
    assert!(local.wait_line("DataLost").pop().unwrap().contains("slots 0-16383"));
    local.end(SIGINT);

    fs::remove_dir_all(data("0-1")).unwrap();
    fs::rename(site.path("snapshot"), data("0-1")).unwrap();
    assert_eq!(site.start().ask(&["GET", "key"]), "kept");
}
