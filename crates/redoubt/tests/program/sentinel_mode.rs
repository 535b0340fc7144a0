//! `mode: Sentinel` under `redoubt local`.

use std::fs;

use libc::{SIGINT, SIGKILL, SIGSTOP};

use crate::harness::{Local, Site, signal, text, wait_until};
use crate::writer::{Entry, Writer};

fn spec(more: &str) -> String {
    format!("{{mode: Sentinel, {more}}}")
}

fn entry(local: &Local) -> Entry {
    Entry::Sentinels(local.sentinels.iter().map(|sentinel| sentinel.port).collect())
}

fn ask(local: &Local, port: u16, args: &[&str]) -> String {
    text(&local.cli_at(port, args).stdout)
}

fn ask_primary(local: &Local, args: &[&str]) -> String {
    ask(local, local.primaries()[0].port, args)
}

fn assert_sentinels_know(local: &Local, login: &[&str]) {
    let summary =
        format!(":{},slaves={},sentinels=3", local.primaries()[0].port, local.members.len() - 1);
    assert_eq!(local.sentinels.len(), 3);
    for sentinel in &local.sentinels {
        let info = ask(local, sentinel.port, &[login, &["INFO", "sentinel"]].concat());
        assert!(info.ends_with(&summary), "{info}");
    }
}

#[test]
fn a_group_rolls_and_scales_with_every_acknowledged_key() {
    let site = Site::new(&spec(""));
    let mut local = site.start();
    assert_sentinels_know(&local, &[]);
    assert_eq!(ask_primary(&local, &["SELECT", "5"]), "OK");
    let pids = |local: &Local| {
        Vec::from_iter(local.members.iter().chain(&local.sentinels).map(|it| it.pid))
    };
    let (before, writer) = (pids(&local), Writer::start(entry(&local), 0));

    local.change(&spec("image: next"));
    assert!(pids(&local).iter().all(|pid| !before.contains(pid)));
    for replicas in [2, 1] {
        local.change(&spec(&format!("replicasPerShard: {replicas}")));
        assert_eq!(local.members.len(), replicas + 1);
        assert_sentinels_know(&local, &[]);
    }
    let written = writer.finish();
    written.assert_present(entry(&local));

    local.change(&spec("replicasPerShard: 0"));
    assert_eq!((local.members.len(), local.sentinels.len()), (1, 0));
    local.change(&spec(""));
    written.assert_present(entry(&local));
}

#[test]
fn a_cache_whose_primary_restarts_empty_keeps_its_keys() {
    let site = Site::new(&spec("storage: {enabled: false}"));
    let mut local = site.start();
    local.store("key", "kept");
    let victim = local.primaries().remove(0);
    signal(victim.pid, SIGKILL);
    local.wait_line("ended");
    local.wait_ready();
    assert_ne!(local.primaries()[0].name, victim.name);
    assert_eq!(ask(&local, victim.port, &["GET", "key"]), "kept");
    assert_sentinels_know(&local, &[]);
}

#[test]
fn the_sentinels_replace_a_hung_primary_and_the_next_start_has_the_later_writes() {
    let site = Site::new(&spec("config: {cluster-node-timeout: 2000}"));
    let mut local = site.start();
    let (hung, heir) = (local.members[0].clone(), local.members[1].clone());
    signal(hung.pid, SIGSTOP);
    wait_until("the replica takes a write", || {
        ask(&local, heir.port, &["SET", "key", "later"]) == "OK"
    });
    wait_until("its disk says so", || {
        fs::read_to_string(site.path(".redoubt/demo/0-1/data/history")).unwrap().contains("primary")
    });
    site.write(&spec("config: {cluster-node-timeout: 2000}, paused: true"));
    local.wait_line("Paused");
    signal(hung.pid, SIGKILL);
    local.end(SIGINT);

    site.write(&spec(""));
    let local = site.start();
    assert_eq!(ask_primary(&local, &["GET", "key"]), "later");
}

#[test]
fn a_plain_server_has_no_sentinels_and_keeps_its_keys_through_a_roll() {
    let plain = |more| spec(&format!("replicasPerShard: 0, storage: {{enabled: false}}, {more}"));
    let site = Site::new(&plain(""));
    let mut local = site.start();
    assert_eq!((local.members.len(), local.sentinels.len()), (1, 0));
    local.store("key", "kept");
    let before = local.pids();
    local.change(&plain("image: next"));
    assert!(local.members.len() == 1 && local.pids() != before);
    assert_eq!(local.ask(&["GET", "key"]), "kept");

    site.write("{shards: 1, replicasPerShard: 0, storage: {enabled: false}}");
    assert!(local.wait_line("Refused").pop().unwrap().contains("spec.mode"));
}

#[test]
fn sentinels_take_the_clusters_certificate_and_let_its_users_only_look() {
    const SECRET: &str =
        "\n---\napiVersion: v1\nkind: Secret\nmetadata: {name: app}\nstringData: {password: pw}";
    let site = Site::new(
        &(spec(
            "tls: {}, auth: {enabled: true}, users: [{name: app, secretName: app, rules: '~* +get'}]",
        ) + SECRET),
    );
    let mut local = site.start();
    let authority = site.path(".redoubt/demo/tls/ca.crt");
    let login = ["--tls", "--cacert", authority.to_str().unwrap(), "--user", "app", "-a", "pw"];
    signal(local.sentinels[0].pid, SIGKILL);
    local.wait_line("ended");
    local.wait_ready();
    assert_sentinels_know(&local, &login);
    let refusal = local
        .cli_at(local.sentinels[0].port, &[&login[..], &["SENTINEL", "FAILOVER", "demo"]].concat());
    assert!(text(&[refusal.stdout, refusal.stderr].concat()).starts_with("NOPERM"));
}
