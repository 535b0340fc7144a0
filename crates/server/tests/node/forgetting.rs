//! With `durability replicated`, a member whose files changed while it was down counts as having forgotten.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::durability::{
    DURABLE, assert_serves, await_refusal, await_roster, fill, follow, group, keys,
};
use crate::support::{Server, eventually};

const AOF: &str = "appendonlydir";

fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-rT").args([from, to]).status().unwrap().success());
}

fn back_up(server: &Server) -> TempDir {
    let backup = TempDir::new().unwrap();
    copy(server.dir.path(), backup.path());
    backup
}

fn replace(server: &Server, name: &str, from: &Path) {
    fs::remove_dir_all(server.path(name)).unwrap();
    copy(&from.join(name), &server.path(name));
}

fn roll_back(server: &mut Server, backup: &TempDir) {
    server.dir = TempDir::new().unwrap();
    copy(backup.path(), server.dir.path());
}

fn aof_file(folder: &Path, ending: &str) -> PathBuf {
    let paths = fs::read_dir(folder.join(AOF)).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.to_string_lossy().ends_with(ending)).max().unwrap()
}

fn rewrite(server: &Server) {
    server.client().await_info("aof_rewrite_in_progress", "0");
    server.client().run("BGREWRITEAOF");
    server.client().await_info("aof_rewrite_in_progress", "0");
}

/// Only the primary and one replica have the last writes. `damage` gets that replica, and its folder from before them.
/// With the primary down, the other two must not go on.
fn assert_noticed(arguments: &str, damage: impl FnOnce(&mut Server, &Path)) {
    let [mut primary, mut damaged, mut stale] = group(&format!("{DURABLE} {arguments}"));
    fill(&primary, "early", 2);
    eventually("the replica had the keys", || keys(&stale) == 2);
    stale.kill();
    fill(&primary, "middle", 2);
    rewrite(&damaged);
    fill(&primary, "middle", 1);
    let backup = back_up(&damaged);
    fill(&primary, "late", 4);
    primary.kill();
    damage(&mut damaged, backup.path());
    damaged.run();
    stale.run();
    follow(&stale, &damaged);
    await_refusal(&damaged, &["electing"]);
    assert!(damaged.log().contains("may have less than it acknowledged"));

    primary.run();
    follow(&primary, &damaged);
    assert_serves(&damaged, 8);
    await_roster(&damaged, 3);
}

fn shorten(server: &Server, bytes: u64) {
    let log =
        fs::File::options().write(true).open(aof_file(server.dir.path(), "incr.aof")).unwrap();
    log.set_len(log.metadata().unwrap().len() - bytes).unwrap();
}

#[test]
fn a_log_that_was_shortened_after_a_crash_is_noticed() {
    assert_noticed("", |server, _| {
        server.kill();
        shorten(server, 200);
    });
}

#[test]
fn a_synced_log_that_was_shortened_after_a_clean_stop_is_noticed_from_the_state_file_alone() {
    assert_noticed("--appendfsync always", |server, _| {
        server.stop();
        shorten(server, 300);
        _ = fs::remove_file(server.path("durability.json.held"));
    });
}

#[test]
fn an_old_copy_of_the_aof_folder_is_noticed() {
    assert_noticed("", |server, backup| {
        server.kill();
        replace(server, AOF, backup);
    });
}

#[test]
fn an_old_base_under_a_whole_log_is_noticed() {
    assert_noticed("", |server, backup| {
        rewrite(server);
        server.stop();
        fs::copy(aof_file(backup, "base.rdb"), aof_file(server.dir.path(), "base.rdb")).unwrap();
    });
}

#[test]
fn the_aof_of_another_shard_is_noticed_and_never_taken_for_the_best_copy() {
    let [mut other, replica] = group(DURABLE);
    other.client().run("FAILOVER");
    await_roster(&replica, 2);
    fill(&replica, "foreign", 1);
    other.kill();
    assert_noticed("", |server, _| {
        server.kill();
        replace(server, AOF, other.dir.path());
    });
}

#[test]
fn keys_that_expire_while_all_are_down_are_not_taken_for_a_loss() {
    let mut servers: [Server; 2] = group(DURABLE);
    servers[0].client().run("DEBUG SET-ACTIVE-EXPIRE 0");
    let expiring = |name: &str| {
        let mut client = servers[0].client();
        client.run(&format!("SET {name} value PX 300"));
        client.run(&format!("SET {name}-later value"));
        client.run(&format!("PEXPIRE {name}-later 300"));
        client.run(&format!("HSETEX {name}-hash PX 300 FIELDS 1 field value"));
    };
    expiring("base");
    servers.iter().for_each(rewrite);
    expiring("log");
    let now = |server: &Server| server.client().ask::<(u64, u64)>("TIME").0;
    let written_at = now(&servers[0]);
    eventually("the keys were due", || now(&servers[0]) > written_at + 1);
    servers.iter_mut().for_each(Server::kill);
    servers.iter_mut().for_each(Server::run);
    follow(&servers[1], &servers[0]);
    await_roster(&servers[0], 2);
    assert!(servers.iter().all(|server| !server.log().contains("may have less")));
}

#[test]
fn a_whole_disk_that_was_rolled_back_is_noticed_by_a_member_that_saw_it_hold_more() {
    let [mut primary, mut damaged, mut stale] = group(DURABLE);
    fill(&primary, "early", 2);
    let backup = back_up(&damaged);
    fill(&primary, "middle", 2);
    eventually("the replica had the keys", || keys(&damaged) == 4);
    // Heartbeats carry the word, and a clean stop saves it.
    let heartbeats = || {
        let all: String = stale.client().ask("INFO commandstats");
        let calls = all.split("cmdstat_replconf:calls=").nth(1).unwrap();
        calls.split(',').next().unwrap().parse::<u32>().unwrap()
    };
    let before = heartbeats();
    eventually("more heartbeats had come", || heartbeats() > before + 10);
    stale.stop();
    fill(&primary, "late", 4);
    primary.kill();
    damaged.kill();
    roll_back(&mut damaged, &backup);
    damaged.run();
    stale.run();
    follow(&damaged, &stale);
    await_refusal(&stale, &["electing"]);
    assert_eq!(damaged.client().info("durability_state"), "recovering");

    primary.run();
    follow(&primary, &stale);
    assert_serves(&stale, 8);
}

/// A rollback that neither of the two can know of lets them go on without the writes that the first has.
fn unnoticed_rollback() -> [Server; 3] {
    let [mut primary, mut damaged, mut stale] = group(DURABLE);
    stale.kill();
    fill(&primary, "early", 2);
    let backup = back_up(&damaged);
    fill(&primary, "late", 4);
    primary.stop();
    damaged.kill();
    roll_back(&mut damaged, &backup);
    damaged.run();
    stale.run();
    follow(&stale, &damaged);
    assert_serves(&damaged, 2);
    primary.run();
    follow(&primary, &damaged);
    eventually("the loss was noticed", || {
        assert_eq!(keys(&primary), 6);
        damaged.client().info("durability_state") == "contested"
    });
    await_refusal(&damaged, &["contested"]);
    [primary, damaged, stale]
}

#[test]
fn a_member_keeps_writes_that_its_shard_has_lost_and_a_person_can_go_on_from_them() {
    let [keeper, damaged, stale] = unnoticed_rollback();
    keeper.client().run("REPLICAOF NO ONE");
    follow(&damaged, &keeper);
    follow(&stale, &keeper);
    keeper.client().run("DURABILITY OVERRIDE");
    await_roster(&keeper, 3);
    assert_serves(&keeper, 6);
}

#[test]
fn a_person_can_give_up_the_writes_that_a_shard_has_lost() {
    let [keeper, damaged, _stale] = unnoticed_rollback();
    damaged.client().run("DURABILITY OVERRIDE");
    await_roster(&damaged, 3);
    assert_serves(&damaged, 2);
    assert_eq!(keys(&keeper), 2);
}

#[test]
fn a_primary_that_is_rolled_back_to_before_it_had_replicas_fetches_from_them() {
    let [mut primary, first, second] = [(); 3].map(|()| Server::start(DURABLE));
    eventually("it led its group of one", || {
        let log = fs::read(aof_file(primary.dir.path(), "incr.aof")).unwrap();
        String::from_utf8_lossy(&log).contains("CLAIM 1:")
    });
    let backup = back_up(&primary);
    follow(&first, &primary);
    follow(&second, &primary);
    await_roster(&primary, 3);
    fill(&primary, "key", 3);
    primary.kill();
    roll_back(&mut primary, &backup);
    primary.run();
    assert_serves(&primary, 3);
}
