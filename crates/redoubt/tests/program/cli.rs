//! `redoubt cli` against a real cluster.

use std::io::Write;
use std::process::{Command, Stdio};

use crate::harness::{PROGRAM, Site, text};

#[test]
fn commands_follow_redirects_from_arguments_and_from_a_pipe() {
    let site = Site::new("{shards: 2, replicasPerShard: 0}");
    let local = site.start();
    // Key `b` is on the first shard, and `a` on the second.
    assert_eq!(local.ask(&["RPUSH", "a", "x", "-1", "--help"]), "3");
    assert_eq!(local.ask(&["LRANGE", "a", "0", "-1"]), "x\n-1\n--help");
    assert_eq!(local.ask(&["--no-raw", "LRANGE", "a", "0", "1"]), "1) \"x\"\n2) \"-1\"");
    let wrong = local.cli_at(site.port, &["GET", "a"]);
    assert!(wrong.status.code() == Some(1) && text(&wrong.stderr).starts_with("WRONGTYPE"));

    let mut cli = Command::new(PROGRAM);
    cli.env_remove("REDISCLI_AUTH").args(["cli", "-h", "127.0.0.1", "-p", &site.port.to_string()]);
    let mut cli =
        cli.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let script = "\u{feff}SET b \"one two\"\r\n\r\nLLEN a\nGET b\nMULTI\nDEL a\nEXEC\nLLEN a";
    cli.stdin.take().unwrap().write_all(script.as_bytes()).unwrap();
    let done = cli.wait_with_output().unwrap();
    // A redirect inside a transaction fails it, instead of running the command outside it.
    assert_eq!(text(&done.stdout), "OK\n3\none two\nOK\n3");
    assert!(done.status.code() == Some(1) && text(&done.stderr).contains("EXECABORT"));
    assert_eq!(local.ask(&["SHUTDOWN"]), "OK");
}

#[test]
fn a_server_that_is_not_there_is_named() {
    let site = Site::new("{}");
    let port = site.port;
    let done =
        Command::new(PROGRAM).args(["cli", "-p", &port.to_string(), "PING"]).output().unwrap();
    assert_eq!(done.status.code(), Some(1));
    assert!(text(&done.stderr).contains(&format!("cannot connect to 127.0.0.1:{port}")));
}
