use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fastrand::Rng;

use crate::support::{Server, command, eventually};

fn replica_of(primary: &Server, arguments: &str) -> Server {
    Server::start(&format!("--replicaof 127.0.0.1 {} {arguments}", primary.port.number))
}

#[track_caller]
fn assert_converges(primary: &Server, replica: &Server) {
    let (mut primary, mut replica) = (primary.client(), replica.client());
    replica.await_info("master_link_status", "up");
    eventually("the offsets met", || {
        primary.info("master_repl_offset") == replica.info("master_repl_offset")
    });
    assert_eq!(primary.digest(), replica.digest());
}

fn syncs(primary: &Server) -> [String; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| primary.client().info(field))
}

#[test]
fn a_chain_of_replicas_joins_under_writes() {
    let primary = Server::start("--rdb-key-save-delay 50");
    let (mut client, mut random) = (primary.client(), Rng::with_seed(1));
    client.churn(&mut random, 3000);
    let middle = replica_of(&primary, "");
    let last = replica_of(&middle, "");
    while last.client().info("master_link_status") != "up" {
        client.churn(&mut random, 100);
    }
    client.churn(&mut random, 1000);
    assert_converges(&primary, &middle);
    assert_converges(&primary, &last);
    assert!(last.client().error("SET k v").starts_with("READONLY"));
}

#[test]
fn a_broken_link_and_clean_restarts_resume_without_a_full_sync() {
    for storage in ["--appendonly yes", "--save 900 1"] {
        let mut primary = Server::start(storage);
        let mut replica = replica_of(&primary, storage);
        let mut random = Rng::with_seed(2);
        assert_converges(&primary, &replica);
        primary.client().run("CLIENT KILL TYPE replica");
        primary.client().churn(&mut random, 500);
        assert_converges(&primary, &replica);
        replica.stop();
        primary.client().churn(&mut random, 500);
        replica.run();
        assert_converges(&primary, &replica);
        assert_eq!(syncs(&primary), ["1", "2"], "{storage}");
        primary.stop();
        primary.run();
        primary.client().churn(&mut random, 500);
        assert_converges(&primary, &replica);
        assert_eq!(syncs(&primary), ["0", "1"], "{storage}");
    }
}

#[test]
fn failover_swaps_the_roles_and_siblings_carry_on() {
    let first = Server::start("");
    let (second, third) = (replica_of(&first, ""), replica_of(&first, ""));
    assert_converges(&first, &second);
    assert_converges(&first, &third);
    first.client().churn(&mut Rng::with_seed(3), 500);
    let digest = first.client().digest();
    first.client().run(&format!("FAILOVER TO 127.0.0.1 {}", second.port.number));
    second.client().await_info("role", "master");
    assert_eq!(second.client().digest(), digest);
    third.client().run(&format!("REPLICAOF 127.0.0.1 {}", second.port.number));
    second.client().churn(&mut Rng::with_seed(4), 500);
    assert_converges(&second, &first);
    assert_converges(&second, &third);
    assert_eq!(syncs(&second), ["0", "2"]);
}

#[test]
fn wait_counts_only_replicas_that_have_the_write() {
    let primary = Server::start("--appendonly yes --masterauth x");
    let replica = replica_of(&primary, "--appendonly yes");
    assert_converges(&primary, &replica);
    let mut client = primary.client();
    replica.signal(libc::SIGSTOP);
    eventually("the replica stopped", || {
        std::fs::read_to_string(format!("/proc/{}/stat", replica.pid())).unwrap().contains(") T ")
    });
    client.run("SET k v");
    assert_eq!(client.ask::<i64>("WAIT 1 50"), 0);
    replica.signal(libc::SIGCONT);
    assert_eq!(client.ask::<i64>("WAIT 1 0"), 1);
    assert_eq!(client.ask::<(i64, i64)>("WAITAOF 1 1 0"), (1, 1));
}

#[test]
fn a_replica_hides_an_expired_key_until_its_primary_removes_it() {
    let primary = Server::start("");
    let replica = replica_of(&primary, "");
    assert_converges(&primary, &replica);
    primary.client().run("DEBUG SET-ACTIVE-EXPIRE 0");
    primary.client().run("SET k v PX 1");
    assert_converges(&primary, &replica);
    eventually("the key was hidden", || replica.client().ask::<i64>("EXISTS k") == 0);
    assert_eq!(replica.client().ask::<i64>("DBSIZE"), 1);
    primary.client().run("GET k");
    eventually("the key was removed", || replica.client().ask::<i64>("DBSIZE") == 0);
}

#[test]
fn writes_far_past_the_buffer_limit_do_not_restart_a_full_sync() {
    let primary = Server::start(
        "--rdb-key-save-delay 2000 --repl-backlog-size 64kb --client-output-buffer-limit replica 4mb 0 0",
    );
    let mut client = primary.client();
    client.run("DEBUG POPULATE 1500");
    let replica = replica_of(&primary, "");
    let mut watcher = replica.client();
    let mut received = || watcher.info("master_sync_read_bytes").parse().unwrap_or(usize::MAX);
    eventually("the sync began", || received() != usize::MAX);
    for round in 1..=40 {
        command("SET big").arg(vec![round as u8; 1 << 20]).exec(&mut client.0).unwrap();
        eventually("the write was on its way", || received() >= (round - 1) << 20);
    }
    assert_converges(&primary, &replica);
    assert_eq!(syncs(&primary)[0], "1");
}

#[test]
fn a_replica_keeps_its_data_when_the_primary_dies_during_a_sync() {
    let mut primary = Server::start("--rdb-key-save-delay 1000000");
    primary.client().run("DEBUG POPULATE 1000");
    let replica = Server::start("");
    let mut client = replica.client();
    client.run("SET mine 1");
    client.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port.number));
    client.await_info("master_sync_in_progress", "1");
    primary.kill();
    client.await_info("master_sync_in_progress", "0");
    assert_eq!(client.ask::<Vec<String>>("KEYS *"), ["mine"]);
}

#[test]
fn a_replica_can_refuse_a_primary_that_came_back_empty() {
    let mut primary = Server::start("");
    let replica = replica_of(&primary, "--replica-refuse-empty-primary yes");
    primary.client().run("SET old 1");
    assert_converges(&primary, &replica);
    primary.kill();
    primary.run();
    primary.client().run("SET new 1");
    eventually("it refused twice", || syncs(&primary)[0].parse::<u32>().unwrap() > 2);
    assert_eq!(replica.client().ask::<Vec<String>>("KEYS *"), ["old"]);
    replica.client().run(&format!("REPLICAOF 127.0.0.1 {}", primary.port.number));
    assert_converges(&primary, &replica);
}

#[test]
fn a_replica_that_has_no_room_for_two_copies_still_syncs() {
    let primary = Server::start("");
    primary.client().run("DEBUG POPULATE 5000 new 900");
    let mut replica = Server::start("--maxmemory 7mb --appendonly yes");
    replica.client().run("DEBUG POPULATE 5000 old 900");
    replica.client().run(&format!("REPLICAOF 127.0.0.1 {}", primary.port.number));
    assert_converges(&primary, &replica);
    replica.stop();
    replica.run();
    assert_eq!(replica.client().digest(), primary.client().digest());
}

#[test]
fn writes_need_the_configured_number_of_replicas() {
    let primary = Server::start("--min-replicas-to-write 1 --requirepass secret");
    let mut client = primary.client();
    client.run("AUTH secret");
    assert!(client.error("SET k v").starts_with("NOREPLICAS"));
    let _replica = replica_of(&primary, "--masterauth secret");
    eventually("a write was taken", || client.try_ask::<()>("SET k v").is_ok());
}

#[test]
fn a_replica_that_was_briefly_a_primary_resumes_in_the_right_database() {
    let primary = Server::start("");
    let (replica, mut client) = (replica_of(&primary, ""), primary.client());
    assert_converges(&primary, &replica);
    client.run("SELECT 9");
    client.run("SET before 1");
    assert_converges(&primary, &replica);
    replica.client().run("REPLICAOF NO ONE");
    client.run("SET after 1");
    replica.client().run(&format!("REPLICAOF 127.0.0.1 {}", primary.port.number));
    assert_converges(&primary, &replica);
    assert_eq!(syncs(&primary), ["1", "1"]);
}

#[test]
fn data_of_another_history_is_not_served_while_a_full_sync_replaces_it() {
    let (primary, replica) = (Server::start("--rdb-key-save-delay 1000000"), Server::start(""));
    primary.client().run("DEBUG POPULATE 1000");
    let mut client = replica.client();
    client.run("SET key:1 foreign");
    client.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port.number));
    eventually("it was loading", || {
        client.try_ask::<String>("GET key:1").is_err_and(|error| error.code() == Some("LOADING"))
    });
    client.run("REPLICAOF NO ONE");
    assert_eq!(client.ask::<String>("GET key:1"), "foreign");
}

#[test]
fn a_client_that_can_be_redirected_is_sent_to_the_primary() {
    let primary = Server::start("");
    let replica = replica_of(&primary, "");
    assert_converges(&primary, &replica);
    let mut client = replica.client();
    assert!(client.error("SET k v").starts_with("READONLY"));
    client.run("CLIENT CAPA REDIRECT");
    assert_eq!(client.error("GET k"), format!("REDIRECT 127.0.0.1:{}", primary.port.number));
    client.run("READONLY");
    client.run("GET k");
}

#[test]
fn a_replica_that_is_slower_than_its_primary_comes_to_the_end_of_a_full_sync() {
    const MOST_BYTES: usize = 128 << 20;
    let (source, replica) = (Server::start(""), Server::start(""));
    source.client().run("SAVE");
    let snapshot = std::fs::read(source.path("dump.rdb")).unwrap();
    let primary = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    replica.client().run(&format!("REPLICAOF 127.0.0.1 {}", primary.local_addr().unwrap().port()));
    let (mut link, _) = primary.accept().unwrap();
    let (id, len) = ("a".repeat(40), snapshot.len());
    let opening = format!("+PONG\r\n+OK\r\n+OK\r\n+OK\r\n+FULLRESYNC {id} 0\r\n${len}\r\n");
    let writes = b"*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n".repeat(50_000);
    let sent_bytes = Arc::new(AtomicUsize::new(0));
    let counter = sent_bytes.clone();
    std::thread::spawn(move || {
        link.write_all(&[opening.as_bytes(), &snapshot, &writes].concat())?;
        while counter.fetch_add(writes.len(), Relaxed) < MOST_BYTES {
            link.write_all(&writes)?;
        }
        std::io::Result::Ok(())
    });
    eventually("the link was up", || replica.client().info("master_link_status") == "up");
    assert!(sent_bytes.load(Relaxed) < MOST_BYTES, "it put all of the writes aside first");
}
