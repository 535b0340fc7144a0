//! With `io-threads`, clients see what they see without.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::thread;

use crate::support::authority::Authority;
use crate::support::{Server, command, eventually};

const THREADS: &str = "--io-threads 3";

/// Sends `input` in pieces of random sizes, and returns all that comes back.
fn converse(server: &Server, input: &[u8], seed: u64) -> Vec<u8> {
    let mut stream = TcpStream::connect(("127.0.0.1", server.port.number)).unwrap();
    stream.set_nodelay(true).unwrap();
    let (mut writer, mut replies) = (stream.try_clone().unwrap(), Vec::new());
    thread::scope(|scope| {
        scope.spawn(move || {
            let (mut random, mut rest) = (fastrand::Rng::with_seed(seed), input);
            while !rest.is_empty() {
                let most = [3, 40, 3000, 400_000][random.usize(..4)];
                let piece = rest.split_off(..random.usize(1..=most).min(rest.len())).unwrap();
                writer.write_all(piece).unwrap();
            }
            writer.shutdown(Shutdown::Write).unwrap();
        });
        stream.read_to_end(&mut replies).unwrap();
    });
    replies
}

fn random_requests(seed: u64) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    let request = |number| {
        let key = format!("{seed}:{}", random.u8(..20));
        // A value that looks like requests, for a worker to parse by mistake.
        let decoy = "*2\r\n$4\r\nINCR\r\n$5\r\ndecoy\r\n".repeat([1, 9, 900][random.usize(..3)]);
        let words = match random.u8(..9) {
            0 => format!("SET {key} {decoy}"),
            1 => format!("APPEND {key} {decoy}"),
            2 | 3 => format!("GET {key}"),
            4 => format!("INCR n{key}"),
            5 => format!("SELECT {}", number % 3),
            6 => format!("EVAL return(redis.call('strlen',KEYS[1])) 1 {key}"),
            7 => return format!("ECHO {number}\r\n").into_bytes(),
            _ => "NO-SUCH-COMMAND".into(),
        };
        command(&words).get_packed_command()
    };
    (0..1500).flat_map(request).collect()
}

#[test]
fn replies_are_the_same_and_in_the_same_order() {
    let (plain, threaded) = (Server::start(""), Server::start(THREADS));
    thread::scope(|scope| {
        for seed in 0..6 {
            let (plain, threaded) = (&plain, &threaded);
            scope.spawn(move || {
                let input = random_requests(seed);
                let expected = converse(plain, &input, seed);
                assert!(expected.len() > 1 << 20);
                assert!(converse(threaded, &input, seed) == expected, "seed {seed}");
            });
        }
    });
    assert_eq!(threaded.client().digest(), plain.client().digest());
    assert_eq!(threaded.client().info("io_threads_active"), "1");
}

#[test]
fn requests_behind_a_blocked_one_run_once_it_is_served() {
    let server = Server::start(THREADS);
    let (mut waiter, mut pusher) = (server.client(), server.client());
    let mut pipeline = redis::pipe();
    pipeline.blpop("list", 0.0).incr("count", 1).incr("count", 1);
    thread::scope(|scope| {
        let replies = scope.spawn(|| pipeline.query::<(Vec<String>, u32, u32)>(&mut waiter.0));
        pusher.await_info("blocked_clients", "1");
        pusher.run("RPUSH list x");
        assert_eq!(replies.join().unwrap().unwrap(), (vec!["list".into(), "x".into()], 1, 2));
    });
}

#[test]
fn a_stranger_is_held_to_the_limits_of_one() {
    let server = Server::start(&format!("{THREADS} --requirepass secret"));
    let many = command("MGET a b c d e f g h i j k").get_packed_command();
    let mut stream = TcpStream::connect(("127.0.0.1", server.port.number)).unwrap();
    stream.write_all(&many).unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    assert_eq!(reply, "-ERR Protocol error: unauthenticated multibulk length\r\n");
}

#[test]
fn a_client_that_does_not_read_is_closed_at_its_limit() {
    let server = Server::start(&format!("{THREADS} --client-output-buffer-limit pubsub 1mb 0 0"));
    let (mut deaf, mut publisher) = (server.client(), server.client());
    deaf.run("SUBSCRIBE news");
    let publish = format!("PUBLISH news {}", "x".repeat(100_000));
    eventually("the subscriber was closed", || publisher.ask::<u32>(&publish) == 0);
}

#[test]
fn a_replica_syncs_and_follows_through_a_worker() {
    let (primary, mut random) = (Server::start(THREADS), fastrand::Rng::with_seed(1));
    let mut client = primary.client();
    client.churn(&mut random, 10_000);
    let replica =
        Server::start(&format!("{THREADS} --replicaof 127.0.0.1 {}", primary.port.number));
    client.churn(&mut random, 10_000);
    replica.client().await_info("master_link_status", "up");
    assert_eq!(client.ask::<u32>("WAIT 1 0"), 1);
    assert_eq!(replica.client().digest(), client.digest());
}

#[test]
fn tls_is_served_by_a_worker() {
    let authority = Authority::new();
    let (_server, port) = authority.start(THREADS);
    let mut session = authority.connect(&port, Some(&authority));
    let text = "x".repeat(3 << 20);
    session.write_all(&command(&format!("ECHO {text}")).get_packed_command()).unwrap();
    let expected = format!("${}\r\n{text}\r\n", text.len());
    let mut reply = vec![0; expected.len()];
    session.read_exact(&mut reply).unwrap();
    assert!(reply == expected.as_bytes());
}
