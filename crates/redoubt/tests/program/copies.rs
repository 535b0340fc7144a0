//! Copies of a cluster's folder, started beside the original.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use libc::{SIGINT, SIGTERM};
use serde_json::{Value, json};

use crate::harness::{Local, PROGRAM, Site, signal, text, wait_until};
use crate::wire::Wire;

const RECORD: &str = ".redoubt/demo/record.json";

fn edit(site: &Site, file: &str, change: impl FnOnce(&mut Value)) {
    let mut value = serde_json::from_slice(&fs::read(site.path(file)).unwrap()).unwrap();
    change(&mut value);
    fs::write(site.path(file), value.to_string()).unwrap();
}

/// Stops the original, so that no file changes under `cp`.
fn copy_of(original: Local, spec: &str) -> Site {
    let (from, copy) = (original.site.path(".redoubt"), Site::new(spec));
    original.end(SIGINT);
    assert!(Command::new("cp").arg("-a").arg(from).arg(copy.path("")).status().unwrap().success());
    copy
}

/// As a snapshot of running members' disks is, once it is on other machines.
fn as_if_never_stopped(copy: &Site, members: &[String]) {
    for member in members {
        let file = format!(".redoubt/{}/data/durability.json", member.replacen('-', "/", 1));
        if copy.path(&file).exists() {
            edit(copy, &file, |state| state["basis"] = json!({"kernel": "another machine's"}));
        }
    }
}

fn ask(local: &Local, command: &[&str]) -> String {
    text(&local.cli_at(local.primaries()[0].port, command).stdout)
}

/// Keys `a` and `b` are in different halves of the slots.
fn fill(local: &Local, value: &str) {
    ["a", "b"].iter().for_each(|key| assert_eq!(ask(local, &["SET", key, value]), "OK"));
}

fn assert_holds(local: &Local, value: &str) {
    ["a", "b"].iter().for_each(|key| assert_eq!(ask(local, &["GET", key]), value));
}

fn a_copy_is_a_cluster_of_its_own(spec: &str, age_record: impl FnOnce(&mut Value)) {
    let site = Site::new(spec);
    let original = site.start();
    fill(&original, "copied");
    let names = Vec::from_iter(original.members.iter().map(|member| member.name.clone()));
    let ports = original.members.iter().chain(&original.sentinels).map(|member| member.port);
    let ports = Vec::from_iter(ports.flat_map(|port| [port, port + 10_000]));
    let other = copy_of(original, spec);
    as_if_never_stopped(&other, &names);
    edit(&other, RECORD, age_record);

    let listen = |port: &u16| TcpListener::bind(("127.0.0.1", *port)).unwrap();
    let old_addresses = Vec::from_iter(ports.iter().map(listen));
    let copy = other.start();
    assert_holds(&copy, "copied");
    for listener in old_addresses {
        listener.set_nonblocking(true).unwrap();
        assert!(listener.accept().is_err(), "the copy dialled {listener:?}");
    }

    let original = site.start();
    fill(&original, "original");
    fill(&copy, "copy");
    assert_holds(&original, "original");
    assert_holds(&copy, "copy");
    let secret = |local| ask(local, &["CONFIG", "GET", "cluster-secret"]);
    assert_ne!(secret(&original), secret(&copy));

    // It is a copy only once.
    let before = secret(&copy);
    drop(original);
    copy.end(SIGINT);
    let restarted = other.start();
    assert_holds(&restarted, "copy");
    assert_eq!(ask(&restarted, &["CONFIG", "GET", "cluster-secret"]), before);
}

#[test]
fn a_copy_of_a_cluster_never_dials_the_original_even_if_its_record_names_no_home() {
    a_copy_is_a_cluster_of_its_own("{shards: 2}", |record| {
        record.as_object_mut().unwrap().remove("home");
    });
}

#[test]
fn a_copy_of_a_replicated_cluster_starts_from_its_best_disks() {
    let spec = "{shards: 1, replicasPerShard: 2, durability: Replicated}";
    a_copy_is_a_cluster_of_its_own(spec, |_| ());
}

#[test]
fn a_copy_of_a_replicated_sentinel_group_never_dials_the_original() {
    a_copy_is_a_cluster_of_its_own("{mode: Sentinel, durability: Replicated}", |_| ());
}

#[test]
fn backups_that_come_with_a_copy_find_their_files_and_are_not_taken_again() {
    let store = tempfile::tempdir().unwrap();
    let spec = |names: &[&str]| {
        let document = |name| {
            format!(
                "\n---\napiVersion: redoubt.dev/v1alpha1\nkind: RedisClusterBackup\nmetadata: {{name: {name}}}\nspec: {{cluster: demo}}"
            )
        };
        format!(
            "{{shards: 1, replicasPerShard: 0, backup: {{destination: {{directory: '{}'}}, retention: {{count: 2}}}}}}{}",
            store.path().display(),
            String::from_iter(names.iter().map(document))
        )
    };
    let folders = || {
        let entries = fs::read_dir(store.path().join("demo")).unwrap();
        std::collections::BTreeSet::from_iter(entries.map(|entry| entry.unwrap().file_name()))
    };
    let site = Site::new(&spec(&["a", "b"]));
    let mut original = site.spawn();
    original.wait_line("the backup b is complete");
    let (history, statuses) = (folders(), ".redoubt/demo/backups.json");
    let other = copy_of(original, &spec(&["a", "b", "never-taken"]));
    fs::remove_file(other.path(statuses)).unwrap();

    let mut copy = other.spawn();
    let lines = copy.wait_line("backup never-taken is");
    assert_eq!(folders(), history, "{lines:?}");
    let read = |site: &Site| -> Value {
        serde_json::from_slice(&fs::read(site.path(statuses)).unwrap()).unwrap()
    };
    let (before, after) = (read(&site), read(&other));
    assert_eq!((&after["a"], &after["b"]), (&before["a"], &before["b"]));
    assert_eq!(after["never-taken"]["status"]["phase"], "Failed");

    other.write(&spec(&["w", "x", "z"]));
    copy.wait_line("the backup z is complete");
    assert!(folders().is_superset(&history), "the copy removed the original's backups");
}

#[test]
fn a_server_in_a_copied_pod_does_not_start() {
    let site = Site::new("{}");
    let start = || {
        fs::write(site.path("admitted"), "the original's").unwrap();
        let mut server = Command::new(PROGRAM)
            .args(["server", "--bind", "127.0.0.1", "--port", &site.port.to_string()])
            .current_dir(site.path(""))
            .envs([("REDOUBT_POD_UID", "own"), ("REDOUBT_ADMISSION_FILE", "admitted")])
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let said = BufReader::new(server.stderr.take().unwrap());
        let line = std::thread::spawn(|| said.lines().next());
        let listens = || TcpStream::connect(("127.0.0.1", site.port)).is_ok();
        wait_until("it has said why it waits", || line.is_finished() || listens());
        if listens() {
            server.kill().and_then(|()| server.wait()).unwrap();
            panic!("it started");
        }
        assert!(line.join().unwrap().unwrap().unwrap().contains("has not admitted this pod"));
        server
    };
    let mut copied = start();
    signal(copied.id(), SIGTERM);
    assert!(copied.wait().unwrap().success());

    let mut own = start();
    fs::write(site.path("admitted"), "own").unwrap();
    wait_until("it listens", || TcpStream::connect(("127.0.0.1", site.port)).is_ok());
    Wire::to(site.port).send(["SHUTDOWN NOSAVE"]);
    assert!(own.wait().unwrap().success());
}
