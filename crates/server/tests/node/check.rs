use std::fs;

use redoubt_server::check::{Options, run};

use crate::support::Server;

fn check(server: &Server, name: &str, fix: bool, until: Option<i64>) -> Result<(), String> {
    run(&Options { path: server.path(name), fix, until }).map_err(|error| format!("{error:#}"))
}

fn keys_after_start(server: &mut Server) -> Vec<String> {
    server.run();
    let mut keys: Vec<String> = server.client().ask("KEYS *");
    keys.sort();
    server.kill();
    keys
}

const SET_A: &str = "*3\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\n1\r\n";
const SET_B: &str = "*3\r\n$3\r\nSET\r\n$1\r\nb\r\n$1\r\n1\r\n";

#[test]
fn a_repair_keeps_what_it_cuts() {
    let mut server = Server::prepare("--appendonly yes");
    fs::write(server.path("appendonly.aof"), format!("{SET_A}garbage{SET_B}")).unwrap();
    assert!(check(&server, "appendonly.aof", false, None).unwrap_err().contains("not valid"));
    check(&server, "appendonly.aof", true, None).unwrap();
    assert_eq!(
        fs::read_to_string(server.path("appendonly.aof.cut-1")).unwrap(),
        format!("garbage{SET_B}")
    );
    assert_eq!(keys_after_start(&mut server), ["a"]);
    check(&server, "appendonlydir", false, None).unwrap();
}

#[test]
fn an_aof_can_be_taken_back_to_a_time() {
    let mut server =
        Server::prepare("--appendonly yes --aof-timestamp-enabled yes --appendfsync always");
    fs::write(server.path("appendonly.aof"), format!("#TS:100\r\n{SET_A}")).unwrap();
    server.run();
    server.client().run("FLUSHALL");
    server.kill();
    check(&server, "appendonlydir", false, Some(200)).unwrap();
    assert_eq!(keys_after_start(&mut server), ["a"]);
}

#[test]
fn damage_in_an_rdb_is_named_by_its_offset() {
    let server = Server::start("");
    server.client().run("DEBUG POPULATE 100");
    server.client().run("SAVE");
    check(&server, "dump.rdb", false, None).unwrap();
    assert!(check(&server, "dump.rdb", false, Some(200)).unwrap_err().contains("only an AOF"));
    let whole = fs::read(server.path("dump.rdb")).unwrap();
    fs::write(server.path("dump.rdb"), &whole[..1000]).unwrap();
    let error = check(&server, "dump.rdb", true, None).unwrap_err();
    assert!(error.contains("offset 1000"), "{error}");
    assert_eq!(fs::metadata(server.path("dump.rdb")).unwrap().len(), 1000);
}
