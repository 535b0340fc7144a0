//! `durability replicated` on servers whose roles are set by hand.

use std::fs;
use std::path::Path;
use std::process::Command;

use libc::{SIGCONT, SIGSTOP};

use crate::support::{Server, eventually};

pub const DURABLE: &str = "--durability replicated --appendonly yes";

pub fn follow(replica: &Server, primary: &Server) {
    set_role(replica, &format!("REPLICAOF 127.0.0.1 {}", primary.port.number));
}

/// A server refuses while it loads.
pub fn set_role(server: &Server, command: &str) {
    eventually(&format!("it took {command}"), || {
        server.client().try_ask::<String>(command).is_ok()
    });
}

pub fn await_roster(primary: &Server, size: usize) {
    eventually("the roster was whole", || {
        let mut client = primary.client();
        client.info("durability") == "replicated"
            && client.info("durability_state") == "serving"
            && client.info("durability_members").split(',').count() == size
    });
}

pub fn group<const N: usize>(arguments: &str) -> [Server; N] {
    let servers: [Server; N] = std::array::from_fn(|_| Server::start(arguments));
    servers[1..].iter().for_each(|replica| follow(replica, &servers[0]));
    await_roster(&servers[0], N);
    servers[1..]
        .iter()
        .for_each(|replica| replica.client().await_info("durability_state", "member"));
    servers
}

/// Writes that many values of 100 kB, each acknowledged.
pub fn fill(primary: &Server, prefix: &str, count: usize) {
    let (mut client, value) = (primary.client(), "x".repeat(100_000));
    for number in 0..count {
        // A busy machine can let a lease lapse, which closes the connection.
        eventually("the write was acknowledged", || {
            let outcome = client.try_ask::<()>(&format!("SET {prefix}{number} {value}"));
            outcome.inspect_err(|_| client = primary.client()).is_ok()
        });
    }
}

/// Waits until the primary is in one of these states, and fails if it serves first.
#[track_caller]
pub fn await_refusal(primary: &Server, states: &[&str]) {
    eventually("the primary refused", || {
        let outcome = primary.client().try_ask::<Option<String>>("GET key");
        let error = outcome.expect_err("the primary served");
        error.code() == Some("TRYAGAIN")
            && states.contains(&&*primary.client().info("durability_state"))
    });
}

#[track_caller]
pub fn assert_serves(primary: &Server, key_count: usize) {
    eventually("the primary served", || {
        let mut client = primary.client();
        client.info("role") == "master" && client.try_ask::<Option<String>>("GET key").is_ok()
    });
    assert_eq!(keys(primary), key_count);
}

/// INFO is answered in any state.
pub fn keys(server: &Server) -> usize {
    let line = server.client().info("db0");
    line.split(['=', ',']).nth(1).map_or(0, |count| count.parse().unwrap())
}

#[test]
fn a_server_with_no_replica_refuses_and_says_why() {
    let server = Server::start(DURABLE);
    assert!(server.client().error("SET key value").contains("needs a replica"));
    server.client().run("CONFIG SET durability async");
    server.client().run("SET key value");
}

#[test]
fn without_a_majority_no_write_is_acknowledged_and_nothing_shows_it() {
    let [primary, replica] = group(DURABLE);
    primary.client().run("SET key kept");
    replica.signal(SIGSTOP);
    for command in ["SET key unsure", "GET key", "EVAL return(redis.call('GET','key')) 0"] {
        let error = primary.client().try_ask::<String>(command).unwrap_err();
        assert!(error.is_io_error() || error.code() == Some("TRYAGAIN"), "{command}: {error}");
    }
    assert_eq!(primary.client().info("durability_state"), "no-majority");
    replica.signal(SIGCONT);
    await_roster(&primary, 2);
    primary.client().run("SET key later");
}

#[test]
fn a_stale_replica_that_is_promoted_first_fetches_what_it_lacks() {
    let [mut primary, mut stale, current] = group(DURABLE);
    stale.kill();
    primary.client().run("SET key acknowledged");
    primary.kill();
    stale.run();
    follow(&current, &stale);
    stale.client().await_info("durability_state", "serving");
    assert_eq!(stale.client().ask::<String>("GET key"), "acknowledged");
}

#[test]
fn members_that_all_crash_come_back_as_witnesses_of_their_aofs() {
    let mut servers: [Server; 3] = group(DURABLE);
    servers[0].client().run("SET key acknowledged");
    servers.iter_mut().for_each(Server::kill);
    servers[1..].iter_mut().for_each(Server::run);
    follow(&servers[2], &servers[1]);
    servers[1].client().await_info("durability_state", "serving");
    assert_eq!(servers[1].client().ask::<String>("GET key"), "acknowledged");
}

#[test]
fn after_a_power_loss_of_all_a_person_must_say_to_go_on() {
    let mut servers: [Server; 2] = group(DURABLE);
    servers[0].client().run("SET key written");
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap();
    servers.iter_mut().for_each(Server::kill);
    for server in &mut servers {
        let path = server.path("durability.json");
        fs::write(
            &path,
            fs::read_to_string(&path).unwrap().replace(boot.trim(), "an earlier boot"),
        )
        .unwrap();
        server.run();
    }
    follow(&servers[1], &servers[0]);
    servers[0].client().await_info("durability_state", "no-witnesses");
    assert!(servers[0].client().error("GET key").contains("DURABILITY OVERRIDE"));
    servers[0].client().run("DURABILITY OVERRIDE");
    await_roster(&servers[0], 2);
    assert_eq!(servers[0].client().ask::<String>("GET key"), "written");
}

#[test]
fn a_replica_does_not_copy_a_primary_that_has_lost_everything() {
    let [mut primary, replica] = group(DURABLE);
    primary.client().run("SET key kept");
    primary.kill();
    fs::remove_file(primary.path("durability.json")).unwrap();
    fs::remove_dir_all(primary.path("appendonlydir")).unwrap();
    primary.run();
    primary.client().await_info("durability_state", "contested");
    assert!(primary.client().error("GET key").contains("make that member the primary"));
    assert_eq!(replica.client().ask::<String>("GET key"), "kept");

    replica.client().run("REPLICAOF NO ONE");
    follow(&primary, &replica);
    await_roster(&replica, 2);
    assert_eq!(replica.client().ask::<String>("GET key"), "kept");
}

#[test]
fn a_replica_that_is_not_redoubt_is_refused() {
    let [primary, _replica] = group(DURABLE);
    let mut foreign = primary.client();
    foreign.run("REPLCONF listening-port 6379");
    assert!(foreign.error("PSYNC ? -1").contains("must be a Redoubt server"));
}

#[test]
fn a_departed_member_can_be_removed_and_the_promise_can_end() {
    let [primary, replica, mut departed] = group(DURABLE);
    departed.kill();
    primary.client().run(&format!("DURABILITY REMOVE 127.0.0.1 {}", departed.port.number));
    await_roster(&primary, 2);
    primary.client().run("CONFIG SET durability async");
    replica.client().await_info("durability", "async");
    replica.signal(SIGSTOP);
    primary.client().run("SET key value");
    replica.signal(SIGCONT);
}

#[test]
fn a_damaged_state_file_stops_the_start() {
    let mut server = Server::prepare(DURABLE);
    fs::write(server.path("durability.json"), "{").unwrap();
    assert!(server.refusal().contains("durability.json is damaged"));
}

#[test]
fn a_group_that_a_release_stored_serves_again() {
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/0.1.0/durability");
    let [primary, replica] = ["primary", "replica"].map(|member| {
        let mut server = Server::prepare(DURABLE);
        let mut copy = Command::new("cp");
        copy.arg("-r").args([stored.join(member).join("."), server.path(".")]);
        assert!(copy.status().unwrap().success());
        server.run();
        server
    });
    follow(&replica, &primary);
    await_roster(&primary, 2);
    assert_eq!(primary.client().info("durability_term"), "2");
    assert_eq!(primary.client().ask::<String>("GET key"), "acknowledged");
}
