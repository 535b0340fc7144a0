//! With `durability replicated`, nothing but the primary's stream changes a member's copy or releases a reply.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::durability::{
    DURABLE, assert_serves, await_refusal, await_roster, follow, group, keys, set_role,
};
use crate::support::{Server, eventually};

#[test]
fn a_reply_behind_an_unread_one_is_closed_with_its_term() {
    let [primary, mut replica] = group(DURABLE);
    primary.client().run("SETRANGE large 30000000 x");
    let mut slow = TcpStream::connect(("127.0.0.1", primary.port.number)).unwrap();
    slow.write_all(b"CLIENT SETNAME slow\r\nGET large\r\n").unwrap();
    slow.read_exact(&mut [0; 100]).unwrap();
    // It takes no more of the stream, and still grants leases.
    replica.client().run("CLIENT PAUSE 600000 WRITE");
    slow.write_all(b"SET key unsure\r\n").unwrap();
    eventually("the write had run", || keys(&primary) == 2);
    replica.kill();
    follow(&primary, &replica);
    eventually("the slow client was closed", || {
        !primary.client().ask::<String>("CLIENT LIST").contains("name=slow")
    });
}

#[test]
fn a_member_takes_no_change_of_its_own() {
    let [primary, replica] = group(&format!("{DURABLE} --replica-read-only no"));
    replica.client().run("SAVE");
    primary.client().run("SET key acknowledged");
    assert!(replica.client().error("FLUSHALL").starts_with("READONLY"));
    assert!(replica.client().error("DEBUG RELOAD NOSAVE").contains("acknowledged writes"));
}

/// A primary, a member with two databases, and one with all.
fn uneven_group() -> [Server; 3] {
    let arguments = |databases| {
        format!("{DURABLE} --databases {databases} --propagation-error-behavior ignore")
    };
    let servers = [16, 2, 16].map(|databases| Server::start(&arguments(databases)));
    for replica in &servers[1..] {
        follow(replica, &servers[0]);
        replica.client().await_info("durability_state", "member");
    }
    await_roster(&servers[0], 3);
    servers
}

fn await_stop(replica: &Server) {
    eventually("it had met the command", || {
        replica.client().number("unexpected_error_replies") > 0
    });
    assert_ne!(replica.client().info("replication_stopped"), "");
}

#[test]
fn a_member_skips_no_command_and_once_promoted_copies_what_it_stopped_at() {
    let [mut primary, small, whole] = uneven_group();
    let mut client = primary.client();
    ["SET key 1", "MOVE key 5", "SELECT 5", "MOVE key 0", "SELECT 0", "SET later 2"]
        .into_iter()
        .for_each(|words| client.run(words));
    await_stop(&small);
    primary.kill();
    set_role(&small, "REPLICAOF NO ONE");
    follow(&whole, &small);
    assert_serves(&small, 2);
}

#[test]
fn half_a_transaction_is_never_taken_for_the_best_copy() {
    let [mut primary, small, mut whole] = uneven_group();
    let mut client = primary.client();
    client.run("SETRANGE large 100000 x");
    whole.kill();
    client.run("SET key acknowledged");
    client.0.send_packed_command(b"MULTI\r\nDEL large\r\nMOVE key 5\r\nEXEC\r\n").unwrap();
    await_stop(&small);
    primary.kill();
    whole.run();
    set_role(&whole, "REPLICAOF NO ONE");
    await_refusal(&whole, &["no-witnesses", "electing"]);
    primary.arguments.extend([
        "--replicaof".into(),
        "127.0.0.1".into(),
        whole.port.number.to_string(),
    ]);
    primary.run();
    assert_serves(&whole, 0);
    assert_eq!(whole.client().info("db5").split(',').next(), Some("keys=1"));
}

#[test]
fn a_member_copies_an_elected_primary_that_is_empty() {
    let arguments = format!("{DURABLE} --replica-refuse-empty-primary yes");
    let [mut primary, mut current, mut stale] = group(&arguments);
    primary.client().run("SET key 1");
    eventually("it had the key", || keys(&stale) == 1);
    stale.kill();
    primary.client().run("FLUSHALL");
    current.kill();
    primary.kill();
    primary.run();
    stale.arguments.extend([
        "--replicaof".into(),
        "127.0.0.1".into(),
        primary.port.number.to_string(),
    ]);
    stale.run();
    assert_serves(&primary, 0);
}
