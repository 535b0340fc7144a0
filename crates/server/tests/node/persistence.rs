use std::fs;
use std::io::Write;

use fastrand::Rng;

use crate::support::{Server, eventually};

const LOG: &str = "appendonlydir/appendonly.aof.1.incr.aof";

/// Fills a server with every type, and returns its digest.
fn fill(server: &Server) -> String {
    let mut client = server.client();
    client.churn(&mut Rng::with_seed(1), 3000);
    client.digest()
}

#[test]
fn a_clean_stop_saves_when_there_are_save_points() {
    let mut server = Server::start("--save 900 1");
    let digest = fill(&server);
    server.stop();
    server.run();
    assert_eq!(server.client().digest(), digest);
}

#[test]
fn a_background_save_holds_the_data_as_it_was_at_the_start() {
    let mut server = Server::start("--rdb-key-save-delay 20");
    let mut client = server.client();
    client.run("DEBUG POPULATE 15000");
    let digest = fill(&server);
    client.run("BGSAVE");
    let mut random = Rng::with_seed(2);
    while client.info("rdb_bgsave_in_progress") == "1" {
        client.churn(&mut random, 200);
        client.run(&format!("DEL key:{}", random.u32(..15_000)));
    }
    assert_ne!(client.digest(), digest);
    server.kill();
    server.run();
    assert_eq!(server.client().digest(), digest);
}

#[test]
fn the_aof_has_every_write_across_rewrites_and_a_kill() {
    let mut server = Server::start("--appendonly yes --auto-aof-rewrite-min-size 50kb");
    let (mut client, mut random) = (server.client(), Rng::with_seed(3));
    while client.info("aof_rewrites").parse::<u32>().unwrap() < 3 {
        client.churn(&mut random, 300);
    }
    let digest = client.digest();
    server.kill();
    server.run();
    assert_eq!(server.client().digest(), digest);
}

#[test]
fn turning_the_aof_on_beside_an_rdb_keeps_the_data() {
    let mut server = Server::start("--save 900 1");
    let digest = fill(&server);
    server.stop();
    server.arguments = vec!["--appendonly".into(), "yes".into()];
    server.run();
    server.kill();
    fs::remove_file(server.path("dump.rdb")).unwrap();
    server.run();
    assert_eq!(server.client().digest(), digest);
}

#[test]
fn an_aof_that_was_turned_on_just_before_a_stop_is_whole() {
    let mut server = Server::start("--rdb-key-save-delay 100");
    fill(&server);
    server.client().run("CONFIG SET appendonly yes");
    server.client().run("SET after 1");
    let digest = server.client().digest();
    server.stop();
    server.arguments = vec!["--appendonly".into(), "yes".into()];
    server.run();
    assert_eq!(server.client().digest(), digest);
}

#[test]
fn a_single_old_aof_is_taken_in_and_wins_over_the_rdb() {
    let mut server = Server::start("--save 900 1");
    server.client().run("SET from rdb");
    server.stop();
    fs::write(server.path("appendonly.aof"), "*3\r\n$3\r\nSET\r\n$4\r\nfrom\r\n$3\r\naof\r\n")
        .unwrap();
    server.arguments = vec!["--appendonly".into(), "yes".into()];
    for _ in 0..2 {
        server.run();
        assert_eq!(server.client().ask::<String>("GET from"), "aof");
        server.kill();
    }
}

#[test]
fn a_torn_end_is_set_aside_and_the_server_starts() {
    for tail in [
        &b"*3\r\n$3\r\nSET\r\n$1"[..],
        &[0; 5000],
        b"*1\r\n$5\r\nMULTI\r\n*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n",
    ] {
        let mut server = Server::start("--appendonly yes");
        server.client().run("SET k 1");
        server.kill();
        fs::File::options().append(true).open(server.path(LOG)).unwrap().write_all(tail).unwrap();
        server.run();
        assert_eq!(fs::read(server.path(&format!("{LOG}.cut-1"))).unwrap(), tail);
        server.client().run("INCR k");
        server.kill();
        server.run();
        assert_eq!(server.client().ask::<i64>("GET k"), 2);
    }
}

#[test]
fn a_damaged_file_stops_the_start_and_is_left_alone() {
    for (arguments, name) in [("--appendonly yes", LOG), ("--save 900 1", "dump.rdb")] {
        let mut server = Server::start(arguments);
        fill(&server);
        server.stop();
        let mut bytes = fs::read(server.path(name)).unwrap();
        bytes[1000..6000].fill(b'?');
        fs::write(server.path(name), &bytes).unwrap();
        let message = server.refusal();
        assert!(
            message.contains(name)
                && message.contains("at offset")
                && message.contains("redoubt check"),
            "{message}"
        );
        assert!(fs::read(server.path(name)).unwrap() == bytes);
    }
}

#[test]
fn logs_without_their_manifest_are_not_overwritten() {
    let mut server = Server::start("--appendonly yes");
    server.client().run("SET k 1");
    server.stop();
    fs::remove_file(server.path("appendonlydir/appendonly.aof.manifest")).unwrap();
    assert!(server.refusal().contains("Restore the manifest"));
}

#[test]
fn a_server_that_is_loading_says_so_and_saves_nothing_over_its_file() {
    let mut server = Server::start("--save 900 1");
    let digest = fill(&server);
    server.stop();
    server.arguments.extend(["--key-load-delay".into(), "1000000".into()]);
    server.spawn();
    eventually("it took a connection", || server.try_client().is_ok());
    assert!(server.client().error("GET k").starts_with("LOADING"));
    assert_eq!(server.client().info("loading"), "1");
    server.stop();
    server.arguments.clear();
    server.run();
    assert_eq!(server.client().digest(), digest);
}

#[test]
fn a_server_that_cannot_save_refuses_writes_and_does_not_exit() {
    let mut server = Server::start("--save 900 1");
    let mut client = server.client();
    client.run("SET k v");
    fs::create_dir(server.path("dump.rdb")).unwrap();
    client.run("BGSAVE");
    client.await_info("rdb_last_bgsave_status", "err");
    assert!(client.error("SET k w").starts_with("MISCONF"));
    assert!(client.error("SHUTDOWN").contains("Errors trying to SHUTDOWN"));
    fs::remove_dir(server.path("dump.rdb")).unwrap();
    client.run("SAVE");
    client.run("SET k w");
    server.stop();
}
