//! The binary's names, and the files that it generates.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::harness::{PROGRAM, Site, text, wait_until};

#[test]
fn called_as_redis_server_it_is_the_server() {
    let site = Site::new("{}");
    let (link, port) = (site.path("redis-server"), site.port.to_string());
    std::os::unix::fs::symlink(PROGRAM, &link).unwrap();
    let mut server = Command::new(link);
    server.current_dir(site.folder.path()).args(["--bind", "127.0.0.1", "--port", &port]);
    let mut server = server.stdout(Stdio::null()).spawn().unwrap();
    let ping = || {
        Command::new(PROGRAM)
            .env_remove("REDISCLI_AUTH")
            .args(["cli", "-p", &port, "PING"])
            .output()
            .unwrap()
    };
    wait_until("it answers", || {
        server.try_wait().unwrap().is_some() || text(&ping().stdout) == "PONG"
    });
    assert_eq!(server.try_wait().unwrap(), None);
    server.kill().unwrap();
    server.wait().unwrap();
}

#[test]
fn generated_files_match_the_source() {
    let fresh = tempfile::tempdir().unwrap();
    assert!(Command::new(PROGRAM).arg("generate").arg(fresh.path()).status().unwrap().success());
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let (mut pending, mut compared) = (vec![fresh.path().to_owned()], 0);
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
            continue;
        }
        let name = path.strip_prefix(fresh.path()).unwrap();
        let same = fs::read(&path).ok() == fs::read(checkout.join(name)).ok();
        assert!(same, "{} is out of date; run `cargo xtask generate`", name.display());
        compared += 1;
    }
    assert!(compared > 0);
}

#[test]
fn every_subcommand_has_help_and_completions() {
    let says = |args: &[&str]| text(&Command::new(PROGRAM).args(args).output().unwrap().stdout);
    let completions = says(&["completions", "bash"]);
    for name in
        ["server", "sentinel", "operator", "local", "status", "proxy", "import", "cli", "check"]
    {
        assert!(says(&[name, "--help"]).contains("sage"), "{name} has no usage");
        assert!(completions.contains(&format!("redoubt,{name})")), "{name} is not completed");
    }
}

#[test]
fn going_back_in_an_aof_without_times_says_that_nothing_was_cut() {
    let dir = tempfile::tempdir().unwrap();
    let log = dir.path().join("appendonly.aof");
    fs::write(&log, "*1\r\n$8\r\nFLUSHALL\r\n").unwrap();
    let mut check = Command::new(PROGRAM);
    check.arg("check").arg(&log).args(["--truncate-to-timestamp", "200"]);
    let said = text(&check.output().unwrap().stdout);
    assert!(said.contains("not cut") && said.contains("aof-timestamp-enabled"), "{said}");
}
