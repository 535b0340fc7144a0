//! The outage when a primary under Sentinels is killed.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::speed::interleave;
use super::{Options, median, print_heading};
use crate::peers::sentinels::{form, named_port, settle};
use crate::peers::{Program, wait_until};

pub fn report(options: &Options, racers: &[Program; 3]) -> Result<()> {
    if !options.wants("sentinel", "sentinel") {
        return Ok(());
    }
    let outages = interleave(options, &mut racers.each_ref(), |racer| {
        Ok(kill_primary(racer).context(racer.name)?.as_secs_f64() * 1000.0)
    })?;
    let names = racers.each_ref().map(|racer| racer.name);
    print_heading(
        &[&["under three Sentinels"], &names[..], &["ratio to the better peer"]].concat(),
    );
    let [ours, redis, valkey] = [0, 1, 2].map(|index| median(outages[index].clone()));
    println!(
        "| ms until a new primary takes a write | {ours:.0} | {redis:.0} | {valkey:.0} | {:.2}× |",
        ours / redis.min(valkey)
    );
    Ok(())
}

fn kill_primary(program: &Program) -> Result<Duration> {
    let (mut servers, sentinels) = form(program, [program; 3])?;
    let primary = settle(&servers, &sentinels, 0)?;
    servers[primary].connect()?.expect(&["SET", "key", "before"])?;
    // The fault comes at a random point between two pings.
    thread::sleep(Duration::from_millis(fastrand::u64(1000..2000)));
    drop(servers.remove(primary));
    let killed_at = Instant::now();
    wait_until("a Sentinel names a new primary that takes a write", || {
        let port = named_port(&sentinels[0])?;
        let Some(server) = servers.iter().find(|server| server.port == port) else {
            return Ok(false);
        };
        Ok(server.connect().and_then(|mut client| client.expect(&["SET", "key", "after"])).is_ok())
    })?;
    Ok(killed_at.elapsed())
}
