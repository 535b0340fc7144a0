use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use crate::support::{Server, eventually};

/// Sends bytes, closes the sending side, and returns all that comes back.
fn exchange(server: &Server, bytes: &[u8]) -> String {
    let mut socket = TcpStream::connect(("127.0.0.1", server.port.number)).unwrap();
    socket.write_all(bytes).unwrap();
    _ = socket.shutdown(Shutdown::Write);
    let mut answer = String::new();
    _ = socket.read_to_string(&mut answer);
    answer
}

#[test]
fn inline_and_array_requests_share_a_pipeline() {
    let server = Server::start("");
    assert_eq!(
        exchange(&server, b"SET k \"a b\"\r\n\r\n*2\r\n$3\r\nGET\r\n$1\r\nk\r\nPING\n"),
        "+OK\r\n$3\r\na b\r\n+PONG\r\n"
    );
}

#[test]
fn a_malformed_request_costs_only_its_connection() {
    let server = Server::start("");
    let mut bystander = server.client();
    assert_eq!(
        exchange(&server, b"INCR n\r\n*1\r\n$x\r\nINCR n\r\n"),
        ":1\r\n-ERR Protocol error: invalid bulk length\r\n"
    );
    assert_eq!(bystander.ask::<i64>("GET n"), 1);
}

#[test]
fn a_web_request_runs_nothing() {
    let server = Server::start("");
    assert_eq!(exchange(&server, b"POST / HTTP/1.1\r\nHost: x\r\n\r\nSET k v\r\n"), "");
    assert_eq!(server.client().ask::<i64>("DBSIZE"), 0);
}

#[test]
fn a_large_request_is_taken_only_after_the_password() {
    let server = Server::start("--requirepass secret");
    let large = format!("*2\r\n$6\r\nEXISTS\r\n$20000\r\n{}\r\n", "k".repeat(20_000));
    assert_eq!(
        exchange(&server, &large.as_bytes()[..30]),
        "-ERR Protocol error: unauthenticated bulk length\r\n"
    );
    assert_eq!(exchange(&server, format!("AUTH secret\r\n{large}").as_bytes()), "+OK\r\n:0\r\n");
}

#[test]
fn long_pipelines_of_large_values_come_back_in_order() {
    let server = Server::start("");
    let values: Vec<Vec<u8>> =
        (0..60).map(|index| vec![index as u8; index * index * 1000]).collect();
    let mut pipeline = redis::pipe();
    for value in &values {
        pipeline.cmd("SET").arg("k").arg(value).ignore().cmd("GET").arg("k");
    }
    assert!(pipeline.query::<Vec<Vec<u8>>>(&mut server.client().0).unwrap() == values);
}

#[test]
fn requests_behind_a_blocked_one_wait_for_it() {
    let server = Server::start("");
    let mut socket = TcpStream::connect(("127.0.0.1", server.port.number)).unwrap();
    socket.write_all(b"BLPOP q 0\r\nGET k\r\nQUIT\r\n").unwrap();
    let mut other = server.client();
    other.await_info("blocked_clients", "1");
    other.run("SET k late");
    other.run("RPUSH q x");
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    assert_eq!(answer, "*2\r\n$1\r\nq\r\n$1\r\nx\r\n$4\r\nlate\r\n+OK\r\n");
}

#[test]
fn a_client_that_leaves_while_blocked_takes_no_element() {
    let server = Server::start("");
    assert_eq!(exchange(&server, b"BLPOP q 0\r\n"), "");
    assert_eq!(server.client().ask::<i64>("RPUSH q x"), 1);
    assert_eq!(server.client().ask::<i64>("LLEN q"), 1);
}

#[test]
fn clients_past_their_buffer_limits_are_closed() {
    let server = Server::start(
        "--client-query-buffer-limit 1mb --client-output-buffer-limit normal 1mb 0 0",
    );
    let mut client = server.client();
    client.run("SETRANGE big 500000 x");
    assert_eq!(exchange(&server, "GET big\r\n".repeat(1000).as_bytes()), "");
    let mut socket = TcpStream::connect(("127.0.0.1", server.port.number)).unwrap();
    _ = socket.write_all(format!("*1\r\n$9000000\r\n{}", "x".repeat(2 << 20)).as_bytes());
    client.await_info("client_query_buffer_limit_disconnections", "1");
    assert_eq!(client.info("client_output_buffer_limit_disconnections"), "1");
}

#[test]
fn memory_stays_near_its_limit_under_every_policy() {
    for policy in [
        "allkeys-lru",
        "allkeys-lfu",
        "allkeys-random",
        "volatile-lru",
        "volatile-lfu",
        "volatile-random",
        "volatile-ttl",
    ] {
        let server = Server::start(&format!("--maxmemory 4mb --maxmemory-policy {policy}"));
        let mut client = server.client();
        for round in 0..10 {
            let mut pipeline = redis::pipe();
            (0..1000).for_each(|key| {
                _ = pipeline.set_ex(format!("{round}:{key}"), "v".repeat(900), 9000)
            });
            pipeline.exec(&mut client.0).unwrap();
        }
        eventually("memory was under the limit", || {
            client.info("used_memory").parse::<usize>().unwrap() < (4 << 20) + 100_000
        });
        assert!(client.ask::<i64>("DBSIZE") > 2000, "{policy}");
    }
}

#[test]
fn with_nothing_to_evict_writes_are_refused_and_deletes_help() {
    let server = Server::start("--maxmemory 4mb");
    let mut client = server.client();
    client.run("SETRANGE big 5000000 x");
    assert!(client.error("SET k v").starts_with("OOM"));
    client.run("DEL big");
    eventually("writes were taken again", || client.try_ask::<()>("SET k v").is_ok());
}
