use std::thread;
use std::time::Duration;

use fastrand::Rng;
use redis::Value;

use crate::disk::{Disk, FAULTS};
use crate::support::{Client, Server, eventually};

const WRITERS: usize = 3;

/// Each write is a transaction that raises two counters, so that half of one would show.
fn write_until_cut(mut client: Client, writer: usize, mut random: Rng) -> u64 {
    let mut acknowledged = 0;
    loop {
        let mut write = redis::pipe();
        write.atomic().incr(format!("count:{writer}"), 1).hincr("counts", writer, 1).ignore();
        write.set(format!("filler:{}", random.u8(..)), "v".repeat(random.usize(..300))).ignore();
        match write.query::<(u64,)>(&mut client.0) {
            Ok((count,)) => acknowledged = count,
            Err(error) if error.is_io_error() => return acknowledged,
            Err(_refusal) => {}
        }
        if random.u8(..12) == 0 {
            _ = client.try_ask::<Value>("BGREWRITEAOF");
        }
    }
}

/// Kills the server under writes again and again. Returns how many acknowledged writes went missing.
fn crash_repeatedly(server: &mut Server, disk: Option<&Disk>, rounds: u64) -> u64 {
    let (mut acknowledged, mut lost) = ([0u64; WRITERS], 0);
    for seed in 0..rounds {
        let mut random = Rng::with_seed(seed);
        server.run();
        let mut client = server.client();
        for (writer, acknowledged) in acknowledged.iter_mut().enumerate() {
            let count: Option<u64> = client.ask(&format!("GET count:{writer}"));
            assert_eq!(count, client.ask(&format!("HGET counts {writer}")), "in round {seed}");
            lost += acknowledged.saturating_sub(count.unwrap_or(0));
            *acknowledged = count.unwrap_or(0);
        }
        let writers: [_; WRITERS] = std::array::from_fn(|writer| {
            let (client, random) = (server.client(), random.fork());
            thread::spawn(move || write_until_cut(client, writer, random))
        });
        eventually("a write was logged", || client.info("rdb_changes_since_last_save") != "0");
        // These waits only spread the faults and the kill over the server's work.
        for _ in 0..3 {
            thread::sleep(Duration::from_micros(random.u64(..12_000)));
            match (disk, random.usize(..8)) {
                (Some(disk), fault @ 0..3) => disk.fail(FAULTS[fault]),
                (Some(disk), 3..5) => disk.heal(),
                _ => {}
            }
        }
        server.kill();
        for (writer, acknowledged) in writers.into_iter().zip(&mut acknowledged) {
            *acknowledged = writer.join().unwrap().max(*acknowledged);
        }
        disk.inspect(|disk| disk.lose_power(&mut random));
    }
    lost
}

#[test]
fn no_acknowledged_write_is_lost_in_hundreds_of_kills() {
    let mut server = Server::prepare("--appendonly yes --appendfsync always");
    assert_eq!(crash_repeatedly(&mut server, None, 200), 0);
}

#[test]
fn no_acknowledged_write_is_lost_to_disk_errors_and_power_losses() {
    let mut server = Server::prepare("--appendonly yes --appendfsync always");
    let disk = Disk::under(&mut server);
    assert_eq!(crash_repeatedly(&mut server, Some(&disk), 200), 0);
}

#[test]
fn without_fsync_a_power_loss_costs_writes_but_never_the_start() {
    let mut server = Server::prepare("--appendonly yes --appendfsync no");
    let disk = Disk::under(&mut server);
    assert!(crash_repeatedly(&mut server, Some(&disk), 60) > 0);
}

#[test]
fn a_failing_disk_refuses_writes_serves_reads_and_is_used_again_once_it_works() {
    for fault in ["write", "sync"] {
        let mut server = Server::prepare("--appendonly yes --appendfsync everysec");
        let disk = Disk::under(&mut server);
        server.run();
        let mut client = server.client();
        client.run("SET before 1");
        disk.fail(fault);
        eventually("a write was refused", || client.try_ask::<Value>("INCR during").is_err());
        assert!(client.error("SET k v").starts_with("MISCONF"));
        assert_eq!(client.ask::<String>("GET before"), "1");
        disk.heal();
        eventually("a write was taken", || client.try_ask::<Value>("SET after 1").is_ok());
        client.run("WAITAOF 1 0 0");
        let digest = client.digest();
        server.kill();
        disk.lose_power(&mut Rng::with_seed(1));
        server.run();
        assert_eq!(server.client().digest(), digest, "after a failed {fault}");
    }
}

#[test]
fn a_failed_save_leaves_the_last_good_file() {
    let mut server = Server::prepare("");
    let disk = Disk::under(&mut server);
    server.run();
    server.client().run("DEBUG POPULATE 1000");
    server.client().run("SAVE");
    let digest = server.client().digest();
    for (seed, fault) in FAULTS.into_iter().enumerate() {
        server.client().run("SET later 1");
        disk.fail(fault);
        assert!(server.client().error("SAVE").contains("dump.rdb"));
        server.kill();
        disk.lose_power(&mut Rng::with_seed(seed as u64));
        server.run();
        assert_eq!(server.client().digest(), digest, "after a failed {fault}");
    }
}
