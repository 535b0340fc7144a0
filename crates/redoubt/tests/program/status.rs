//! The status view, and what a server shows to Prometheus and to clients outside.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::harness::{PROGRAM, Site, signal, text, wait_until};
use crate::wire::Wire;

#[test]
fn the_view_shows_roles_slots_load_and_who_does_not_answer() {
    let site = Site::new("{shards: 2}");
    let local = site.start();
    (0..3).for_each(|_| _ = local.ask(&["INCR", "a"]));
    let status = |more: &[&str]| {
        let output = Command::new(PROGRAM)
            .current_dir(site.path(""))
            .args(["status", "demo"])
            .args(more)
            .output();
        text(&output.unwrap().stdout)
    };
    let view: Value = serde_json::from_str(&status(&["-o", "json"])).unwrap();
    assert_eq!((&view["state"], &view["hotSlots"][0]["slot"]), (&"Ready".into(), &15495.into()));
    let [.., primary, replica] = &view["members"].as_array().unwrap()[..] else { panic!("{view}") };
    assert_eq!(
        [&primary["role"], &primary["slots"], &replica["role"]],
        ["primary", "8192-16383", "replica"]
    );
    assert!(primary["load"]["keys"] == 1 && replica["load"]["lagBytes"].is_u64(), "{view}");

    let stopped = local.members.last().unwrap();
    signal(stopped.pid, libc::SIGSTOP);
    let is_named = |line: &str| {
        line.contains(&stopped.name) && line.contains("unknown") && line.contains("does not answer")
    };
    wait_until("the operator has noticed", || {
        let view = status(&[]);
        !view.starts_with("demo: Ready") && view.lines().any(is_named)
    });
    signal(stopped.pid, libc::SIGCONT);
}

#[test]
fn a_server_serves_metrics_and_tells_outside_clients_its_outside_address() {
    let site = Site::new("{}");
    let [port, outside, metrics] = [site.port, site.port + 1, site.port + 2];
    let line = format!(
        "server --bind 127.0.0.1 --port {port} --outside-port {outside} --metrics-port {metrics} --cluster-enabled yes \
         --cluster-announce-ip 127.0.0.1 --outside-addresses 127.0.0.1:{port}=redis.example:30001"
    );
    let mut server = Command::new(PROGRAM);
    let mut server = server
        .current_dir(site.path(""))
        .args(line.split(' '))
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let checks = std::panic::catch_unwind(|| {
        wait_until("it listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        let (mut inside, mut outside) = (Wire::to(port), Wire::to(outside));
        wait_until("it has slots", || inside.ask("CLUSTER ADDSLOTSRANGE 0 16383") == "OK");
        wait_until("it serves", || inside.ask("SET a 1") == "OK");
        for command in ["CLUSTER SLOTS", "CLUSTER SHARDS", "CLUSTER NODES"] {
            let (within, without) = (inside.ask(command), outside.ask(command));
            assert!(within.contains("127.0.0.1") && !within.contains("redis.example"), "{within}");
            assert!(
                without.contains("redis.example")
                    && without.contains("30001")
                    && !without.contains("127.0.0.1"),
                "{without}"
            );
        }
        assert!(inside.ask("CONFIG SET outside-addresses a=b,c:1").starts_with("-ERR"));

        let (mut scraper, mut page) =
            (TcpStream::connect(("127.0.0.1", metrics)).unwrap(), String::new());
        scraper
            .write_all(b"GET /metrics HTTP/1.1\r\n\r\n")
            .and_then(|()| scraper.read_to_string(&mut page))
            .unwrap();
        for sample in [
            "redis_up 1",
            "redis_db_keys{db=\"db0\"} 1",
            "redis_commands_total{cmd=\"set\"} 1",
            "redis_cluster_state 1",
        ] {
            assert!(page.lines().any(|line| line == sample), "{sample} is not in {page}");
        }
    });
    server.kill().and_then(|()| server.wait()).unwrap();
    checks.unwrap();
}
