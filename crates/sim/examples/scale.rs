//! Measures one size of cluster: `cargo run --release -p redoubt-sim --example scale NODES`.

use std::process::ExitCode;

use redoubt_sim::World;
use redoubt_store::allocator::Counting;

/// Millions of messages are in flight, which slows the C library's allocator to a crawl.
#[global_allocator]
static ALLOCATOR: Counting = Counting;

const NODE_TIMEOUT_MS: u64 = 15_000;
const IDLE_MS: u64 = 15_000;

fn main() -> ExitCode {
    let Some(nodes @ 6..) = std::env::args().nth(1).and_then(|arg| arg.parse::<usize>().ok())
    else {
        eprintln!("usage: scale NODES, with at least 6");
        return ExitCode::FAILURE;
    };
    let shards = nodes / 2;
    let mut world = World::new(1, nodes, NODE_TIMEOUT_MS);
    world.batches_packets = true;
    let began = world.now;
    world.form(shards);
    println!("formed in {} ms", world.now - began);

    let sent = |world: &World| (0..nodes).map(|i| world.cluster(i).sent().bytes).sum::<u64>();
    world.run(NODE_TIMEOUT_MS / 2);
    let before = sent(&world);
    world.run(IDLE_MS);
    println!("an idle node sends {} kB/s", (sent(&world) - before) / nodes as u64 / IDLE_MS);

    world.kill(0);
    let outage = world.wait("takeover", 60_000, |world| world.machines[shards].serves(0));
    let agreed = outage + world.settle(60_000);
    println!("after a crash the replica serves in {outage} ms, and all agree in {agreed} ms");
    ExitCode::SUCCESS
}
