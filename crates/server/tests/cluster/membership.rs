use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use crate::harness::*;
use crate::support::{Server, eventually};

#[test]
fn forgetting_spreads_from_one_node() {
    let mut servers = form(1, "");
    let gone = id(&servers.pop().unwrap());
    servers[0].client().run(&format!("CLUSTER FORGET {gone}"));
    settle(&servers);
}

#[test]
fn a_reset_replica_is_alone_and_empty() {
    let servers = form(1, "");
    let mut primary = servers[2].client();
    primary.run("SET foo 1");
    assert_eq!(primary.ask::<u8>("WAIT 1 0"), 1);
    assert!(primary.error("CLUSTER RESET").contains("containing keys"));
    let (mut replica, former) = (servers[3].client(), id(&servers[3]));
    replica.run("CLUSTER RESET HARD");
    assert_eq!((replica.ask::<u8>("DBSIZE"), replica.info("role")), (0, "master".into()));
    assert_ne!(id(&servers[3]), former);
    assert_eq!(view(&servers[3]).lines().count(), 1);
}

#[test]
fn only_a_node_with_the_secret_is_admitted() {
    let servers = form(0, "--cluster-secret ours");
    for arguments in ["--cluster-secret theirs", ""] {
        let stranger = node(&format!("{arguments} --cluster-node-timeout 100"));
        meet(&stranger, &servers[0]);
        eventually("the handshake was given up", || !view(&stranger).contains("handshake"));
        assert_eq!(view(&stranger).lines().count(), 1);
        assert_eq!(view(&servers[0]).lines().count(), 3);
    }
    assert!(servers[0].log().contains("cluster-secret"));
}

#[test]
fn nodes_join_over_ipv6() {
    if std::net::TcpListener::bind("[::1]:0").is_err() {
        return eprintln!("this machine has no IPv6 loopback");
    }
    let servers = [node("--bind 127.0.0.1 ::1"), node("--bind 127.0.0.1 ::1")];
    servers[0].client().run("CLUSTER ADDSLOTSRANGE 0 16383");
    servers[1].client().run(&format!("CLUSTER MEET ::1 {}", servers[0].port.number));
    settle(&servers);
    assert_eq!(
        servers[1].client().error("GET foo"),
        format!("MOVED {FOO_SLOT} ::1:{}", servers[0].port.number)
    );
    servers[1].client().run(&format!("CLUSTER REPLICATE {}", id(&servers[0])));
    await_role(&servers[1], "slave");
}

#[test]
fn a_malformed_or_oversized_message_closes_only_its_link() {
    let servers = form(0, "");
    let truncated_ping = [&b"RCmb\0\0\x08\xd0\0\x01\0\0\0\0\0\x09"[..], &[0; 2240]].concat();
    for bytes in [&b"PING\r\n"[..], b"RCmb\x7f\0\0\0\0\x01\0\0\0\0", &truncated_ping] {
        let mut link = TcpStream::connect(("127.0.0.1", servers[0].port.number + 10_000)).unwrap();
        link.write_all(bytes).unwrap();
        assert_eq!(link.read(&mut [0]).unwrap_or(0), 0);
    }
    assert!(!view(&servers[0]).contains("disconnected"));
    servers[0].client().run("SET bar 1");
}

#[test]
fn a_damaged_or_shared_config_file_is_a_clear_refusal() {
    let mut server = node("");
    let path = server.path("nodes.conf");
    let mut rival =
        Server::prepare(&format!("--cluster-enabled yes --cluster-config-file {}", path.display()));
    assert!(rival.refusal().contains("in use by another server"));
    server.kill();
    let damaged = fs::read_to_string(&path).unwrap().replace("myself", "mys\0lf");
    fs::write(&path, &damaged).unwrap();
    let refusal = server.refusal();
    assert!(refusal.contains("nodes.conf is damaged") && refusal.contains("line 1"), "{refusal}");
    assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
}

#[test]
fn a_node_that_cannot_save_its_config_refuses_writes_until_it_can() {
    let server = node("");
    let (mut client, path) = (server.client(), server.path("nodes.conf"));
    client.run("CLUSTER ADDSLOTSRANGE 0 16383");
    // No file can be renamed over a folder.
    fs::remove_file(&path).unwrap();
    fs::create_dir(&path).unwrap();
    assert!(client.error("CLUSTER SAVECONFIG").contains("error saving"));
    assert!(client.error("SET foo 1").starts_with("MISCONF"));
    assert_eq!(client.ask::<Option<u8>>("GET foo"), None);
    fs::remove_dir(&path).unwrap();
    eventually("writes were taken", || client.try_ask::<()>("SET foo 1").is_ok());
    assert!(fs::read_to_string(&path).unwrap().contains("0-16383"));
}
