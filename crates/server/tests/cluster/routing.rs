use std::thread;

use redis::Value;

use crate::harness::*;
use crate::support::{Server, eventually};

#[test]
fn a_key_is_served_by_its_owner_and_read_from_a_replica_on_request() {
    let servers = form(1, "");
    let moved = format!("MOVED {FOO_SLOT} 127.0.0.1:{}", servers[2].port.number);
    let (mut owner, mut replica) = (servers[2].client(), servers[3].client());
    assert_eq!(servers[0].client().error("GET foo"), moved);
    assert!(owner.error("MSET foo 1 bar 2").starts_with("CROSSSLOT"));
    owner.run("MSET foo 1 {foo}x 2");
    assert_eq!(owner.ask::<u8>("WAIT 1 0"), 1);
    assert_eq!(replica.error("GET foo"), moved);
    replica.run("READONLY");
    assert_eq!(replica.ask::<u8>("GET foo"), 1);
    assert_eq!(replica.error("SET foo 2"), moved);
    replica.run("READWRITE");
    assert_eq!(replica.error("GET foo"), moved);

    let ranges: Vec<Vec<Value>> = owner.ask("CLUSTER SLOTS");
    assert_eq!(ranges.iter().map(Vec::len).collect::<Vec<_>>(), [3, 3, 4]);
    assert_eq!(ranges[2][..2], [Value::Int(10923), Value::Int(16383)]);

    owner.run("CONFIG SET cluster-announce-hostname two.example");
    servers[0].client().run("CONFIG SET cluster-preferred-endpoint-type hostname");
    eventually("the name was used", || {
        servers[0].client().error("GET foo").contains(" two.example:")
    });
}

#[test]
fn keys_are_refused_while_a_slot_has_no_owner() {
    let server = node("");
    let mut client = server.client();
    assert_eq!(client.error("GET foo"), "CLUSTERDOWN Hash slot not served");
    client.run(&format!("CLUSTER ADDSLOTS {FOO_SLOT}"));
    assert_eq!(client.error("GET foo"), "CLUSTERDOWN The cluster is down");
    client.run("CONFIG SET cluster-require-full-coverage no");
    assert_eq!(client.ask::<Option<u8>>("GET foo"), None);
}

#[test]
fn bad_arguments_are_refused_and_change_nothing() {
    let server = node("");
    let mut client = server.client();
    for (command, error) in [
        ("ADDSLOTS 1 16384", "Invalid or out of range slot"),
        ("ADDSLOTS 1 1", "Slot 1 specified multiple times"),
        ("ADDSLOTSRANGE 5 1", "start slot number 5 is greater"),
        ("ADDSLOTSRANGE 1 5 7", "wrong number of arguments"),
        ("MEET nowhere 1", "Invalid node address"),
        ("MEET 127.0.0.1 70000", "Invalid base port"),
        ("REPLICATE x", "Unknown node x"),
        ("SETSLOT 1 SIDEWAYS", "Invalid CLUSTER SETSLOT action"),
        ("MIGRATESLOTS SLOTSRANGE 1 2 3 4 5", "syntax error"),
        ("GETKEYSINSLOT 1 -1", "Invalid slot or number of keys"),
        ("SLOT-STATS ORDERBY requests", "cluster-slot-stats-enabled"),
    ] {
        let reply = client.error(&format!("CLUSTER {command}"));
        assert!(reply.contains(error), "{command}: {reply}");
    }
    assert_eq!(state(&server, "cluster_slots_assigned"), "0");
    assert!(Server::start("").client().error("CLUSTER INFO").contains("cluster support disabled"));
}

#[test]
fn a_slot_moves_key_by_key_with_ask_and_tryagain() {
    let servers = form(0, "");
    let (mut source, mut target) = (servers[2].client(), servers[0].client());
    let port = servers[0].port.number;
    source.run("MSET {foo}a 1 {foo}b 2");
    source.run("EXPIRE {foo}a 9000");
    target.run(&format!("CLUSTER SETSLOT {FOO_SLOT} IMPORTING {}", id(&servers[2])));
    source.run(&format!("CLUSTER SETSLOT {FOO_SLOT} MIGRATING {}", id(&servers[0])));
    source.run(&format!("MIGRATE 127.0.0.1 {port} {{foo}}a 0 60000"));
    assert_eq!(source.error("GET {foo}a"), format!("ASK {FOO_SLOT} 127.0.0.1:{port}"));
    assert!(source.error("MGET {foo}a {foo}b").starts_with("TRYAGAIN"));
    assert!(target.error("GET {foo}a").starts_with("MOVED"));
    target.run("ASKING");
    assert!(target.ask::<u32>("TTL {foo}a") > 8000);
    assert!(target.error("GET {foo}a").starts_with("MOVED"));

    let assign = format!("CLUSTER SETSLOT {FOO_SLOT} NODE {}", id(&servers[0]));
    assert!(source.error(&assign).contains("still hold keys"));
    source.run(&format!("MIGRATE 127.0.0.1 {port}  0 60000 KEYS {{foo}}a {{foo}}b"));
    target.run(&assign);
    settle(&servers);
    assert_eq!(target.ask::<[u8; 2]>("MGET {foo}a {foo}b"), [1, 2]);
    assert_eq!(source.ask::<u8>("DBSIZE"), 0);
}

/// These are the steps of `redis-cli --cluster fix`.
#[test]
fn keys_in_a_slot_that_was_taken_by_hand_can_still_be_fetched() {
    let servers = form(0, "");
    let (mut source, mut target) = (servers[2].client(), servers[0].client());
    source.run("SET foo only");
    let mut seizure = redis::pipe();
    seizure
        .atomic()
        .cmd("CLUSTER")
        .arg("DELSLOTS")
        .arg(FOO_SLOT)
        .cmd("CLUSTER")
        .arg("ADDSLOTS")
        .arg(FOO_SLOT);
    seizure.cmd("CLUSTER").arg("BUMPEPOCH").exec(&mut target.0).unwrap();
    eventually("the slot was lost", || source.try_ask::<String>("GET foo").is_err());
    source.run(&format!("CLUSTER SETSLOT {FOO_SLOT} IMPORTING {}", id(&servers[0])));
    source.run(&format!("MIGRATE 127.0.0.1 {} foo 0 60000", servers[0].port.number));
    assert_eq!(target.ask::<String>("GET foo"), "only");
}

#[test]
fn migrate_keeps_the_keys_that_the_target_refuses() {
    let (source, target) = (Server::start(""), Server::start("--requirepass secret"));
    let (mut from, mut to) = (source.client(), target.client());
    to.run("AUTH secret");
    to.run("SET b theirs");
    from.run("MSET a 1 b 2");
    let migrate = |rest: &str| format!("MIGRATE 127.0.0.1 {}  {rest} KEYS a b", target.port.number);
    assert!(from.error(&migrate("0 60000 AUTH wrong")).contains("WRONGPASS"));
    assert!(from.error(&migrate("99 60000 AUTH secret")).contains("out of range"));
    assert_eq!(to.ask::<u8>("DBSIZE"), 1);
    assert!(from.error(&migrate("0 60000 AUTH secret")).contains("BUSYKEY"));
    assert_eq!(from.ask::<Vec<String>>("KEYS *"), ["b"]);
    assert_eq!(to.ask::<[String; 2]>("MGET a b"), ["1", "theirs"]);
}

#[test]
fn messages_cross_the_bus_and_waiting_clients_follow_their_slot() {
    let servers = form(0, "");
    let mut listener = servers[0].client();
    let mut subscription = listener.0.as_pubsub();
    subscription.subscribe("news").unwrap();
    servers[1].client().run("PUBLISH news hello");
    assert_eq!(subscription.get_message().unwrap().get_payload_bytes(), b"hello");

    let mut waiter = servers[2].client();
    let waiting = thread::spawn(move || waiter.error("BLPOP foo 0"));
    servers[2].client().await_info("blocked_clients", "1");
    let target = id(&servers[1]);
    // The word is as valkey-cli sends it.
    servers[2]
        .client()
        .run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE\0 {FOO_SLOT} {FOO_SLOT} NODE {target}"));
    assert_eq!(
        waiting.join().unwrap(),
        format!("MOVED {FOO_SLOT} 127.0.0.1:{}", servers[1].port.number)
    );
}

#[test]
fn the_largest_and_busiest_slots_and_the_hottest_key_are_listed() {
    let server = node("--cluster-slot-stats-enabled yes");
    let mut client = server.client();
    client.run("CLUSTER ADDSLOTSRANGE 0 16383");
    client.run("MSET {bar}1 1 {bar}2 2 {bar}3 3");
    client.run("SETRANGE c 100000 x");
    let mut pipeline = redis::pipe();
    for number in 0..2000 {
        pipeline.get("foo").get(format!("cold{number}"));
    }
    pipeline.exec(&mut client.0).unwrap();
    for (metric, key, least) in
        [("key-count", "bar", 3), ("memory-bytes", "c", 100_000), ("requests", "foo", 2000)]
    {
        let top: Vec<(u16, std::collections::HashMap<String, u64>)> =
            client.ask(&format!("CLUSTER SLOT-STATS ORDERBY {metric} LIMIT 1"));
        assert_eq!(top[0].0, client.ask::<u16>(&format!("CLUSTER KEYSLOT {key}")));
        assert!((least..least * 2).contains(&top[0].1[metric]), "{top:?}");
    }
    let hottest: Vec<(String, u64)> = client.ask("CLUSTER HOTKEYS 1");
    assert_eq!(hottest[0].0, "foo");
}

#[test]
fn one_cursor_visits_the_keys_of_every_shard() {
    let servers = form(0, "");
    let (mut client, mut errors) = (Roamer::new(&servers), Default::default());
    let mut keys = Vec::from_iter((0..300).map(|number| format!("key:{number}")));
    keys.iter().for_each(|key| client.ask(&format!("SET {key} 1"), &mut errors));
    let (mut cursor, mut seen) = ("0".to_owned(), Vec::new());
    loop {
        let batch: Vec<String>;
        (cursor, batch) = client.ask(&format!("CLUSTERSCAN {cursor} COUNT 50"), &mut errors);
        seen.extend(batch);
        if cursor == "0" {
            break;
        }
    }
    keys.sort();
    seen.sort();
    assert_eq!(seen, keys);
}

#[test]
fn all_nodes_list_the_replicas_of_a_slot_in_one_order() {
    let servers = form(4, "");
    eventually("they agreed on two replicas", || {
        let ranges = |server: &Server| server.client().ask::<Vec<Vec<Value>>>("CLUSTER SLOTS");
        let first = ranges(&servers[0]);
        first.iter().any(|range| range.len() == 5) && servers.iter().all(|it| ranges(it) == first)
    });
}
