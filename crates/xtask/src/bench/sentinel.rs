//! The outage when a primary under Sentinels is killed, and what one Sentinel weighs.

use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result};

use super::speed::interleave;
use super::{Options, median, print_heading};
use crate::peers::sentinels::{form, named_port, settle};
use crate::peers::{Program, Server, wait_until};

pub fn report(options: &Options, racers: &[Program; 3]) -> Result<()> {
    if !options.wants("sentinel", "sentinel") {
        return Ok(());
    }
    let mut racers = racers.each_ref().map(|racer| (racer, Vec::new()));
    let outages = interleave(options, &mut racers, |(racer, sizes)| {
        let (outage, size) = kill_primary(racer).context(racer.name)?;
        sizes.push(size);
        Ok(outage.as_secs_f64() * 1000.0)
    })?;
    let names = racers.each_ref().map(|(racer, _)| racer.name);
    print_heading(
        &[&["under three Sentinels"], &names[..], &["ratio to the better peer"]].concat(),
    );
    let [resident, own] = [0, 1].map(|part| {
        racers.each_ref().map(|(_, sizes)| Vec::from_iter(sizes.iter().map(|size| size[part])))
    });
    for (title, figures) in [
        ("ms until a new primary takes a write", &outages[..]),
        ("resident KiB of a Sentinel", &resident),
        ("of those, KiB that no file backs", &own),
    ] {
        let [ours, redis, valkey] = [0, 1, 2].map(|index| median(figures[index].clone()));
        println!(
            "| {title} | {ours:.0} | {redis:.0} | {valkey:.0} | {:.2}× |",
            ours / redis.min(valkey)
        );
    }
    Ok(())
}

/// Also returns a Sentinel's size afterwards.
fn kill_primary(program: &Program) -> Result<(Duration, [f64; 2])> {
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
    let size = |field| resident_kib(&sentinels[0], field);
    Ok((killed_at.elapsed(), [size("VmRSS:")?, size("RssAnon:")?]))
}

/// Not the proportional size, since in real use a Sentinel does not share its program with five others.
fn resident_kib(server: &Server, field: &str) -> Result<f64> {
    let status = fs::read_to_string(server.proc("status"))?;
    let size = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
    Ok(size.with_context(|| format!("the status has no {field}"))?.trim().parse()?)
}
