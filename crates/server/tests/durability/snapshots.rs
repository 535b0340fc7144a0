use std::fs;

use fastrand::Rng;

use crate::support::{Client, Port, Server, command};

fn disturb(client: &mut Client, random: &mut Rng) {
    match random.u8(..12) {
        0 => client.run("FLUSHALL"),
        1 => client.run("SWAPDB 0 1"),
        2 | 3 => client.run(&format!("DEBUG POPULATE 3000 grown{}", random.u8(..))),
        4 | 5 => {
            let used: usize = client.info("used_memory").parse().unwrap();
            client.run(&format!("CONFIG SET maxmemory {}", used - 50_000));
            client.run("CONFIG SET maxmemory 0");
        }
        6 | 7 => (0..50).for_each(|_| client.run(&format!("PEXPIRE key:{} 1", random.u32(..3000)))),
        _ => client.churn(random, 200),
    }
}

/// The snapshot is an AOF's base, since FLUSHALL cancels a BGSAVE.
#[test]
fn a_snapshot_under_any_disturbance_equals_the_data_at_its_start() {
    let (mut evicted, mut expired) = (0, 0);
    for seed in 0..12 {
        let server = Server::start("--rdb-key-save-delay 20 --maxmemory-policy allkeys-random");
        let (mut client, mut random) = (server.client(), Rng::with_seed(seed));
        client.churn(&mut random, 4000);
        client.run("DEBUG POPULATE 3000");
        let mut start = redis::pipe();
        start.add_command(command("DEBUG DIGEST")).cmd("BGREWRITEAOF").ignore();
        let (digest,): (String,) = start.query(&mut client.0).unwrap();
        (0..10).for_each(|_| disturb(&mut client, &mut random));
        while client.info("aof_rewrite_in_progress") == "1" {
            disturb(&mut client, &mut random);
        }
        evicted += client.info("evicted_keys").parse::<u64>().unwrap();
        expired += client.info("expired_keys").parse::<u64>().unwrap();

        let nobody = Port::reserve();
        let mut reader = Server::prepare(&format!("--replicaof 127.0.0.1 {}", nobody.number));
        fs::copy(server.path("appendonlydir/appendonly.aof.1.base.rdb"), reader.path("dump.rdb"))
            .unwrap();
        reader.run();
        assert_eq!(reader.client().digest(), digest, "with seed {seed}");
    }
    assert!(evicted > 0 && expired > 0);
}
