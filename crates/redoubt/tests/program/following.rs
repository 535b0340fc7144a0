//! `redoubt import --follow`, when the source's stream has what the target cannot apply.

use std::io::{BufRead, BufReader, Lines};
use std::net::TcpStream;
use std::process::{Child, ChildStderr, Command, Stdio};

use libc::{SIGCONT, SIGINT, SIGSTOP};

use crate::harness::{PROGRAM, Site, signal, wait_until};
use crate::wire::Wire;

/// A plain server, on a site's port and in its folder.
struct Plain(Site, Child);

impl Plain {
    fn start(arguments: &str) -> Plain {
        let site = Site::new("{}");
        let mut command = Command::new(PROGRAM);
        command.args(["server", "--bind", "127.0.0.1", "--port", &site.port.to_string()]);
        command.args(["--enable-debug-command", "yes"]).args(arguments.split_whitespace());
        let child = command.current_dir(site.path("")).stdout(Stdio::null()).spawn().unwrap();
        wait_until("it listens", || TcpStream::connect(("127.0.0.1", site.port)).is_ok());
        Plain(site, child)
    }

    fn wire(&self) -> Wire {
        Wire::to(self.0.port)
    }
}

impl Drop for Plain {
    fn drop(&mut self) {
        _ = self.1.kill();
        _ = self.1.wait();
    }
}

fn follow(source: &Plain, target: &Plain) -> (Child, Lines<BufReader<ChildStderr>>) {
    let [from, to] = [source, target].map(|server| format!("127.0.0.1:{}", server.0.port));
    let mut command = Command::new(PROGRAM);
    command.args(["import", "--follow", "--from", &from, "--to", &to]);
    command.env_remove("REDOUBT_FROM_PASSWORD").env_remove("REDOUBT_TO_PASSWORD");
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().starts_with("Following")));
    (child, lines)
}

#[test]
fn nothing_is_applied_from_the_command_or_its_transaction_on() {
    for (bad, reason) in [
        ("DEBUG REPLICATE NOSUCH", "which Redoubt lacks"),
        ("DEBUG REPLICATE SET k v NOSUCH", "syntax error"),
        ("SELECT 5; FLUSHDB; SET far 1", "DB index is out of range"),
        ("MULTI; INCR before; SET half 1; DEBUG REPLICATE SET k v NOSUCH; EXEC", "syntax error"),
        ("MULTI; INCR before; SELECT 5; SET far 1; EXEC", "DB index is out of range"),
    ] {
        let (source, target) = (Plain::start(""), Plain::start("--databases 2"));
        let mut old = source.wire();
        old.expect("SET before 1 => OK");
        let (mut child, lines) = follow(&source, &target);
        // So that it gets all of them at once.
        signal(child.id(), SIGSTOP);
        bad.split("; ").chain(["SET after 1"]).for_each(|words| _ = old.ask(words));
        signal(child.id(), SIGCONT);
        let said = Vec::from_iter(lines.map(Result::unwrap)).join("\n");
        assert!(!child.wait().unwrap().success() && said.contains(reason), "{bad}: {said}");
        target.wire().expect("KEYS * => [before]\nGET before => 1");
    }
}

#[test]
fn a_source_that_is_a_replica_is_followed_in_the_database_that_its_stream_has_selected() {
    let primary = Plain::start("");
    let replica = Plain::start(&format!("--replicaof 127.0.0.1 {}", primary.0.port));
    let (mut old, target) = (primary.wire(), Plain::start(""));
    wait_until("it follows", || replica.wire().ask("INFO").contains("master_link_status:up"));
    old.expect("SELECT 3 => OK\nSET first 1 => OK\nWAIT 1 0 => 1");
    let (mut child, _lines) = follow(&replica, &target);
    old.expect("SET second 2 => OK\nWAIT 1 0 => 1");
    signal(child.id(), SIGINT);
    child.wait().unwrap();
    target.wire().expect("DBSIZE => 0\nSELECT 3 => OK\nMGET first second => [1 2]");
}
