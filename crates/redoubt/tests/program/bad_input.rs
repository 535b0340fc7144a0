//! Mistakes that a user of `redoubt local` can make.

use std::net::TcpListener;

use crate::harness::Site;

#[test]
fn a_wrong_manifest_is_refused_by_field_before_anything_is_made() {
    let site = Site::new("{shards: many}");
    assert!(site.refusal().contains("demo.yaml: spec.shards: "));
    assert!(!site.path(".redoubt").exists());
}

#[test]
fn a_directive_that_the_server_refuses_is_named_and_can_be_corrected() {
    let site = Site::new("{shards: 1, config: {no-such-directive: 1}}");
    let refusal = site.refusal();
    assert!(refusal.contains("no-such-directive"), "{refusal}");
    site.write("{shards: 1}");
    assert_eq!(site.start().ask(&["PING"]), "PONG");
}

#[test]
fn a_busy_port_is_named() {
    let site = Site::new("{shards: 1}");
    for port in [site.port + 1, site.port + 10_000] {
        let _taken = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let refusal = site.refusal();
        assert!(refusal.contains(&format!("port {port} is not free")), "{refusal}");
    }
}

#[test]
fn a_wrong_edit_changes_nothing_that_runs() {
    let site = Site::new("{shards: 1}");
    let mut local = site.start();
    let before = local.members.clone();
    for (spec, named) in [
        ("{shards: 0}", "spec.shards"),
        ("{shards: [", "line "),
        ("{shards: 2, config: {port: 1}}", "spec.config.port"),
        ("{shards: 2, config: {no-such: 1}}", "spec.config.no-such"),
        ("{shards: 2, config: {timeout: 7, appendfsync: sometimes}}", "spec.config.appendfsync"),
        ("{shards: 2, storage: {enabled: false}}", "spec.storage.enabled"),
        ("{shards: 2, auth: {secretName: missing}}", "spec.auth.secretName"),
    ] {
        site.write(spec);
        let refusal = local.wait_line("Refused").pop().unwrap();
        assert!(refusal.contains(named), "{refusal}");
    }
    local.change("{shards: 1}");
    assert_eq!(local.members, before);
    for member in &before {
        assert_eq!(
            local.cli_at(member.port, &["CONFIG", "GET", "timeout"]).stdout,
            b"timeout\n0\n"
        );
    }
}
