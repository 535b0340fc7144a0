//! Garbage in the AOF, before and after the place up to which it was synced.

use std::fs;
use std::io::Write;

use fastrand::Rng;

use crate::support::{Server, command};

const LOG: &str = "appendonlydir/appendonly.aof.1.incr.aof";
const NOTE: &str = "appendonlydir/appendonly.aof.synced";

/// A server that was killed after it had synced a hundred writes.
fn killed() -> Server {
    let mut server = Server::start("--appendonly yes --appendfsync always");
    let mut pipeline = redis::pipe();
    (0..100).for_each(|_| _ = pipeline.cmd("INCR").arg("count"));
    pipeline.exec(&mut server.client().0).unwrap();
    server.kill();
    server
}

fn append(server: &Server, name: &str, bytes: &[u8]) {
    fs::File::options().append(true).open(server.path(name)).unwrap().write_all(bytes).unwrap();
}

fn garbage(seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; 3000];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn increment() -> Vec<u8> {
    command("INCR count").get_packed_command()
}

#[test]
fn garbage_that_was_never_synced_is_set_aside() {
    let multi = command("MULTI").get_packed_command();
    for tail in [
        garbage(1),
        [&increment()[..11], &garbage(2)].concat(),
        [multi, increment(), garbage(3)].concat(),
        // A later page reached the disk, and the one before it did not.
        [vec![0; 4096], increment()].concat(),
        [garbage(4), increment(), increment()].concat(),
    ] {
        let mut server = killed();
        append(&server, LOG, &tail);
        server.run();
        assert!(fs::read(server.path(&format!("{LOG}.cut-1"))).unwrap() == tail);
        assert_eq!(server.client().ask::<u32>("INCR count"), 101);
        server.kill();
        server.run();
        assert_eq!(server.client().ask::<u32>("GET count"), 101);
    }
}

#[test]
fn without_a_note_of_syncs_only_garbage_at_the_very_end_is_set_aside() {
    let mut server = killed();
    _ = fs::remove_file(server.path(NOTE));
    append(&server, LOG, &garbage(1));
    server.run();
    server.kill();
    fs::remove_file(server.path(NOTE)).unwrap();
    append(&server, LOG, &[garbage(1), increment()].concat());
    assert!(server.refusal().contains("about 1 writes"));
}

/// The directive that a refusal offers, with its value.
fn offered_repair(refusal: &str) -> [String; 2] {
    let place = refusal.split("set aof-cut-damage-at ").nth(1).expect(refusal);
    ["--aof-cut-damage-at".into(), place.split_whitespace().next().unwrap().into()]
}

#[test]
fn damage_to_synced_writes_is_cut_only_at_the_place_that_a_person_names() {
    let mut server = killed();
    let damage = |server: &Server, writes_from_end: usize| {
        let mut bytes = fs::read(server.path(LOG)).unwrap();
        let at = bytes.len() - writes_from_end * increment().len();
        bytes[at..at + increment().len()].fill(b'?');
        fs::write(server.path(LOG), bytes).unwrap();
    };
    for (writes_from_end, left) in [(1, 99), (30, 69)] {
        damage(&server, writes_from_end);
        let refusal = server.refusal();
        assert!(refusal.contains(&format!("in {} bytes", writes_from_end * increment().len())));
        server.arguments.extend(offered_repair(&refusal));
        server.run();
        assert_eq!(server.client().ask::<u32>("GET count"), left);
        server.kill();
    }
}

#[test]
fn a_cut_in_an_earlier_log_takes_the_later_ones_with_it() {
    let mut server = killed();
    append(&server, LOG, &garbage(1));
    fs::write(server.path("appendonlydir/appendonly.aof.2.incr.aof"), increment()).unwrap();
    let line = b"file appendonly.aof.2.incr.aof seq 2 type i\n";
    append(&server, "appendonlydir/appendonly.aof.manifest", line);
    let refusal = server.refusal();
    server.arguments.extend(offered_repair(&refusal));
    for count in [101, 102] {
        server.run();
        assert_eq!(server.client().ask::<u32>("INCR count"), count);
        server.kill();
    }
}
