//! Starting from files that hold more than `maxmemory`.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::support::{Client, Server, command};

fn restart(server: &mut Server, arguments: &str) {
    server.stop();
    server.arguments = arguments.split(' ').map(String::from).collect();
    server.run();
}

#[test]
fn a_cache_evicts_as_it_loads() {
    let empty_bytes = Server::start("").resident_bytes("VmRSS");
    for storage in ["--save 900 1", "--appendonly yes"] {
        let mut server = Server::start(&format!("{storage} --rdbcompression no"));
        let mut client = server.client();
        client.run("DEBUG POPULATE 40000 key 4000");
        client.run("BGREWRITEAOF");
        client.await_info("aof_rewrite_in_progress", "0");
        restart(
            &mut server,
            &format!(
                "{storage} --rdbcompression no --maxmemory 40mb --maxmemory-policy allkeys-lru"
            ),
        );
        let grown_bytes = server.resident_bytes("VmHWM") - empty_bytes;
        assert!(grown_bytes < 64 << 20, "it grew by {} MiB", grown_bytes >> 20);
        let keys: usize = server.client().ask("DBSIZE");
        assert!(keys > 8000, "only {keys} keys are left");
        assert_eq!(keys + server.client().number("evicted_keys"), 40_000);
    }
}

#[test]
fn what_may_not_be_evicted_loads_whole() {
    let mut server = Server::start("--save 900 1");
    let mut client = server.client();
    client.run("DEBUG POPULATE 2000 lasting 4000");
    client.run("DEBUG POPULATE 8000 passing 4000");
    let mut pipeline = redis::pipe();
    (0..8000).for_each(|n| _ = pipeline.add_command(command(&format!("EXPIRE passing:{n} 9000"))));
    pipeline.exec(&mut client.0).unwrap();
    restart(&mut server, "--maxmemory 16mb --maxmemory-policy noeviction");
    assert_eq!(server.client().ask::<usize>("DBSIZE"), 10_000);
    restart(&mut server, "--maxmemory 16mb --maxmemory-policy volatile-lru");
    assert!(server.log().contains("keys were evicted"));
    assert_eq!(server.client().ask::<Vec<String>>("KEYS lasting:*").len(), 2000);
}

fn lists(client: &mut Client) -> BTreeMap<String, Vec<String>> {
    let keys: Vec<String> = client.ask("KEYS *");
    let mut pipeline = redis::pipe();
    keys.iter().for_each(|key| _ = pipeline.add_command(command(&format!("LRANGE {key} 0 -1"))));
    keys.into_iter().zip(pipeline.query::<Vec<_>>(&mut client.0).unwrap()).collect()
}

#[test]
fn a_key_that_outlasts_eviction_from_a_log_has_its_whole_value() {
    let mut server = Server::start("--appendonly yes --auto-aof-rewrite-percentage 0");
    let (mut client, mut random) = (server.client(), Rng::with_seed(1));
    for round in 0..100 {
        let mut pipeline = redis::pipe();
        for step in 0..100 {
            let [a, b] = [(); 2].map(|()| random.u32(..3000));
            let push = format!("RPUSH {a} {round}-{step}-{}", "v".repeat(4000));
            let commands = match random.u8(..10) {
                0 => vec![format!("LMOVE {a} {b} LEFT RIGHT")],
                1 => vec!["MULTI".into(), push, format!("RENAME {a} {b}"), "EXEC".into()],
                _ => vec![push],
            };
            commands.iter().for_each(|words| _ = pipeline.add_command(command(words)));
        }
        pipeline.exec(&mut client.0).unwrap();
    }
    let whole = lists(&mut client);
    restart(&mut server, "--appendonly yes --maxmemory 16mb --maxmemory-policy allkeys-lru");
    assert!(server.log().contains("keys were evicted"));
    let mut client = server.client();
    client.run("CONFIG SET maxmemory 0");
    let left = lists(&mut client);
    assert!(left.len() > 300, "only {} keys are left", left.len());
    assert!(left.iter().all(|(key, list)| whole.get(key) == Some(list)));

    // The log must go on from what was kept, and not from what the old files held.
    let evicted = whole.keys().find(|key| !left.contains_key(*key)).unwrap();
    client.run(&format!("RPUSH {evicted} anew"));
    let digest = client.digest();
    restart(&mut server, "--appendonly yes");
    assert_eq!(server.client().digest(), digest);
}
