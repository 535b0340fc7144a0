use std::fs;

use redis::Value;

use crate::support::{Server, eventually};

#[test]
fn users_survive_a_restart_through_the_acl_file() {
    let mut server = Server::prepare("--aclfile users.acl --requirepass root");
    fs::write(
        server.path("users.acl"),
        "\u{feff}# ours\r\nuser app on >it's ~app:* +@all (+get ~shared)\r\n",
    )
    .unwrap();
    server.run();
    let mut admin = server.client();
    assert!(admin.error("PING").starts_with("NOAUTH"));
    admin.run("AUTH root");
    admin.run("ACL SETUSER new on >pw +ping");
    admin.run("ACL SAVE");
    let users: Vec<String> = admin.ask("ACL LIST");
    server.kill();
    server.run();
    let (mut admin, mut app) = (server.client(), server.client());
    admin.run("AUTH root");
    assert_eq!(admin.ask::<Vec<String>>("ACL LIST"), users);
    app.run("AUTH app it's");

    fs::write(server.path("users.acl"), "user app on\nuser b +nosuch\n").unwrap();
    assert!(admin.error("ACL LOAD").contains("users.acl:2: "));
    app.run("GET shared");
    admin.run("ACL DELUSER app");
    eventually("its connection closed", || app.try_ask::<Value>("GET shared").is_err());
}

#[test]
fn config_rewrite_keeps_users_and_renamed_commands() {
    let mut server = Server::prepare("redis.conf");
    let conf = "rename-command FLUSHALL \"\"\nrename-command get fetch\nuser old on nopass +@all\n";
    fs::write(server.path("redis.conf"), conf).unwrap();
    server.run();
    server.client().run("ACL SETUSER old (+set ~\"quoted')");
    server.client().run("CONFIG REWRITE");
    let users: Vec<String> = server.client().ask("ACL LIST");
    server.kill();
    server.run();
    let mut client = server.client();
    assert_eq!(client.ask::<Vec<String>>("ACL LIST"), users);
    assert!(client.error("FLUSHALL").contains("unknown command"));
    assert!(client.error("GET k").contains("unknown command"));
    assert_eq!(client.ask::<Value>("FETCH k"), Value::Nil);
}

#[test]
fn the_largest_client_is_closed_at_maxmemory_clients() {
    let server = Server::start("--maxmemory-clients 1mb");
    let (mut modest, mut greedy) = (server.client(), server.client());
    greedy.run("MULTI");
    let queued = format!("SET k {}", "v".repeat(100_000));
    eventually("it was closed", || greedy.try_ask::<Value>(&queued).is_err());
    assert_eq!(modest.info("evicted_clients"), "1");
}
