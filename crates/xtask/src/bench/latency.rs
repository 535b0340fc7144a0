//! Latency at a fixed rate while the server has other work. A request's time runs from when it was
//! due, so a pause counts against every request that it delays.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use super::load::{Load, Template, take_replies};
use super::speed::interleave;
use super::workloads::{GET, SET};
use super::{Cores, Options, median, print_heading};
use crate::peers::cluster::ask;
use crate::peers::{Program, Server};

pub const ROWS: [&str; 3] = ["growth", "expiry", "eviction"];

const SEND_INTERVAL: Duration = Duration::from_micros(100);
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

type Disturbance = fn(Load, u64) -> Result<Vec<Duration>>;

pub fn report(options: &Options, racers: &[Program; 3], cores: &Cores) -> Result<()> {
    let cases: [(String, Disturbance); 3] = [
        (format!("growing from {} to {} keys", options.keys * 5, options.keys * 10), growth),
        (format!("{} keys expire at once", options.keys), expiry),
        ("every write evicts a key".into(), eviction),
    ];
    let wanted = ROWS.iter().zip(cases).filter(|(row, _)| options.wants("latency", row));
    for (index, (_, (title, disturb))) in wanted.enumerate() {
        if index == 0 {
            let [ours, redis, valkey] = racers.each_ref().map(|racer| racer.name);
            print_heading(&["p99.9 latency, ms", ours, redis, valkey, "ratio to the better peer"]);
        }
        let figures = interleave(options, &mut racers.each_ref(), |racer| {
            let mut times =
                disturb(Load::new(cores.start(racer)?)?, options.keys).context(racer.name)?;
            let rank = times.len() * 999 / 1000;
            Ok(times.select_nth_unstable(rank).1.as_secs_f64() * 1000.0)
        })?;
        let [ours, redis, valkey] = [0, 1, 2].map(|racer| median(figures[racer].clone()));
        let ratio = ours / redis.min(valkey);
        println!("| {title} | {ours:.2} | {redis:.2} | {valkey:.2} | {ratio:.2}× |");
    }
    Ok(())
}

fn growth(mut load: Load, keys: u64) -> Result<Vec<Duration>> {
    let set = Template::new(SET);
    load.fill(&set, keys * 5)?;
    pace(&load.server, &set, 200_000, keys * 5..keys * 10)
}

fn expiry(mut load: Load, keys: u64) -> Result<Vec<Duration>> {
    const READ_KEYS: u64 = 1000;
    const RATE: u64 = 50_000;
    let started = Instant::now();
    load.fill(&Template::new("SET doomed:{n} {64}"), keys)?;
    load.fill(&Template::new(SET), READ_KEYS)?;
    // Giving them their deadline takes about as long as writing them did.
    let deadline = SystemTime::now() + started.elapsed() * 3 / 2 + Duration::from_millis(300);
    let deadline_ms = deadline.duration_since(SystemTime::UNIX_EPOCH)?.as_millis();
    load.fill(&Template::new(&format!("PEXPIREAT doomed:{{n}} {deadline_ms}")), keys)?;
    std::thread::sleep(deadline.duration_since(SystemTime::now()).context("keys expired early")?);
    let reads = (0..RATE as u32 * 5).map(|number| u64::from(number) % READ_KEYS);
    let times = pace(&load.server, &Template::new(GET), RATE, reads)?;
    ensure!(load.server.info("expired_keys")?.parse::<u64>()? > keys / 10, "few keys expired");
    Ok(times)
}

fn eviction(mut load: Load, keys: u64) -> Result<Vec<Duration>> {
    let set = Template::new(SET);
    load.fill(&set, keys)?;
    let used = load.server.info("used_memory")?;
    ask(&load.server, &format!("CONFIG SET maxmemory {used} maxmemory-policy allkeys-lru"))?;
    let times = pace(&load.server, &set, 100_000, keys..keys * 3 / 2)?;
    ensure!(load.server.info("evicted_keys")?.parse::<u64>()? > keys / 4, "few keys were evicted");
    Ok(times)
}

/// Sends `request` for each item, `rate` a second, whether or not the replies keep up.
fn pace(
    server: &Server,
    request: &Template,
    rate: u64,
    items: impl Iterator<Item = u64>,
) -> Result<Vec<Duration>> {
    let mut items = items.peekable();
    let mut stream = TcpStream::connect(("127.0.0.1", server.port))?;
    stream.set_nodelay(true)?;
    stream.set_nonblocking(true)?;
    let unless_waiting = |moved: std::io::Result<usize>| match moved {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
        other => other,
    };
    // Touched now, so that no page fault of the load's counts as the server's.
    let mut times = vec![Duration::MAX; items.size_hint().0];
    times.clear();
    let (mut out, mut input, mut buffer) = (Vec::new(), Vec::new(), vec![0; 64 * 1024]);
    let (mut rng, mut sent, mut next_send) = (Rng::with_seed(1), 0, Duration::ZERO);
    let due = |number: usize| Duration::from_nanos(number as u64 * 1_000_000_000 / rate);
    let started = Instant::now();
    while items.peek().is_some() || times.len() < sent {
        let now = started.elapsed();
        if now >= next_send {
            next_send = now + SEND_INTERVAL;
            while let Some(item) = items.next_if(|_| due(sent) <= now) {
                request.append(&mut out, item, 1, &mut rng);
                sent += 1;
            }
            let written = unless_waiting(stream.write(&out))?;
            out.drain(..written);
        }
        let len = unless_waiting(stream.read(&mut buffer))?;
        input.extend_from_slice(&buffer[..len]);
        let now = started.elapsed();
        for _ in 0..take_replies(&mut input)? {
            times.push(now.saturating_sub(due(times.len())));
        }
        ensure!(now < due(times.len()) + STALL_TIMEOUT, "it stopped answering");
    }
    Ok(times)
}
