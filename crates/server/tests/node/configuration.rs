use std::fs;

use crate::support::{Port, Server};

fn value(server: &Server, name: &str) -> String {
    server.client().ask::<(String, String)>(&format!("CONFIG GET {name}")).1
}

#[test]
fn a_file_with_old_names_includes_and_comments_is_read() {
    let mut server = Server::prepare("redis.conf --timeout 7");
    fs::write(
        server.path("redis.conf"),
        "\u{feff}SLAVE-READ-ONLY No # why not\r\ninclude part-*.conf\r\ntimeout 5\r\nhz 20",
    )
    .unwrap();
    fs::write(server.path("part-1.conf"), "hash-max-ziplist-entries '9'\nmaxmemory 1Gb").unwrap();
    server.run();
    let names = ["replica-read-only", "hash-max-listpack-entries", "maxmemory", "timeout", "hz"];
    assert_eq!(names.map(|name| value(&server, name)), ["no", "9", "1073741824", "7", "20"]);
}

#[test]
fn an_unknown_directive_is_refused_with_its_line_and_the_nearest_name() {
    let mut server = Server::prepare("redis.conf");
    fs::write(server.path("redis.conf"), "# one\nrequirpass hunter2\n").unwrap();
    let message = server.refusal();
    assert!(
        message.contains("line 2")
            && message.contains("'requirepass'")
            && !message.contains("hunter2"),
        "{message}"
    );
}

#[test]
fn the_process_id_is_logged_only_once_the_port_is_open() {
    let mut server = Server::prepare("");
    let _taken = std::net::TcpListener::bind(("127.0.0.1", server.port.number)).unwrap();
    let message = server.refusal();
    assert!(message.contains("Failed listening") && !message.contains("PID"), "{message}");
}

#[test]
fn a_file_that_includes_itself_is_refused() {
    let mut server = Server::prepare("redis.conf");
    fs::write(server.path("redis.conf"), "include redis.conf").unwrap();
    assert!(server.refusal().contains("does a file include itself?"));
}

#[test]
fn a_busy_port_is_named() {
    let first = Server::start("");
    let message = Server::prepare(&format!("--port {}", first.port.number)).refusal();
    assert!(
        message.contains(&format!(
            "port {} at 127.0.0.1: the port is already in use",
            first.port.number
        )),
        "{message}"
    );
}

#[test]
fn a_failed_change_leaves_every_directive_as_it_was() {
    let (server, other) = (Server::start(""), Server::start(""));
    let error = server.client().error(&format!("CONFIG SET timeout 9 port {}", other.port.number));
    assert!(error.contains("'port'"), "{error}");
    assert_eq!(value(&server, "timeout"), "0");
    let free = Port::reserve();
    server.client().run(&format!("CONFIG SET port {}", free.number));
    assert!(
        server.try_client().is_err()
            && std::net::TcpStream::connect(("127.0.0.1", free.number)).is_ok()
    );
}

#[test]
fn a_rewritten_file_keeps_its_comments_and_gives_the_same_values() {
    let mut server = Server::prepare("redis.conf");
    fs::write(server.path("redis.conf"), "# mine\nmaxmemory 1mb\ninclude more.conf\n").unwrap();
    fs::write(server.path("more.conf"), "maxmemory 2mb\n").unwrap();
    server.run();
    let awkward = "a \"b\"\nport 1 #";
    redis::cmd("CONFIG")
        .arg(&["SET", "masterauth", awkward, "maxmemory", "90mb"])
        .exec(&mut server.client().0)
        .unwrap();
    server.client().run("CONFIG REWRITE");
    server.stop();
    server.run();
    assert_eq!([value(&server, "masterauth"), value(&server, "maxmemory")], [awkward, "94371840"]);
    assert!(fs::read_to_string(server.path("redis.conf")).unwrap().starts_with("# mine\n"));
}

#[test]
fn every_listed_directive_can_be_set_back_unless_it_is_fixed_in_redis_too() {
    let fixed = "aclfile appenddirname appendfilename cluster-config-file cluster-enabled cluster-port \
        daemonize databases dbfilename dir enable-debug-command enable-protected-configs io-threads logfile \
        pidfile replicaof slaveof supervised syslog-enabled syslog-facility syslog-ident tcp-backlog \
        unixsocket unixsocketperm";
    let server = Server::start("");
    let mut client = server.client();
    let listed: Vec<(String, String)> = client.ask("CONFIG GET *");
    assert!(listed.len() > 100);
    for (name, value) in listed.iter().filter(|(name, _)| !fixed.split(' ').any(|it| it == name)) {
        let set = redis::cmd("CONFIG").arg("SET").arg(name).arg(value).exec(&mut client.0);
        assert_eq!(set, Ok(()), "{name}");
    }
}
