//! How many acknowledged writes are lost when a primary is cut from its peers for two seconds and then killed.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;

use super::site::Site;
use crate::peers::cluster::Roamer;
use crate::peers::{Program, Reply, wait_until};

/// Of the first shard.
const TAG: &str = "{bar}";

pub fn report(redoubt: &Program) -> Result<()> {
    println!(
        "\n| a primary cut off for 2 s, then killed | writes acknowledged | lost |\n|---|---|---|"
    );
    for (program, options) in [
        (redoubt, "--durability replicated"),
        (redoubt, "--durability async"),
        (&Program::redis()?, ""),
        (&Program::valkey()?, ""),
    ] {
        let (acknowledged, lost) = cut_and_kill(program, options).context(program.name)?;
        println!("| {}{} | {acknowledged} | {lost} |", program.name, options.replace("--", ", "));
    }
    Ok(())
}

fn cut_and_kill(program: &Program, options: &str) -> Result<(usize, usize)> {
    let site = Site::form(program, &format!("--cluster-node-timeout 5000 {options}"))?;
    let (primary, key) = (&site.servers[0], |number: usize| format!("{TAG}{number}"));
    let mut client = primary.connect()?;
    let mut write = |number: &usize| {
        thread::sleep(Duration::from_micros(200));
        client.call(&["SET", &key(*number), "written"]).map(|reply| reply.bytes() == b"OK")
    };
    let acknowledged = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let replies = (0..).map_while(|number| Some((number, write(&number).ok()?)));
            Vec::from_iter(replies.filter_map(|(number, is_ok)| is_ok.then_some(number)))
        });
        thread::sleep(Duration::from_secs(3));
        let cut = site.isolate(0);
        thread::sleep(Duration::from_secs(2));
        primary.signal(Signal::KILL)?;
        cut.and(writer.join().ok().context("the writer panicked"))
    })?;
    ensure!(!acknowledged.is_empty(), "nothing was written");
    // The cut stays, or the kernel would yet deliver what the dead process had written to its sockets.
    let fresh = || Roamer::new(site.servers[1].port);
    wait_until("a replica had taken over", || Ok(fresh().call(&["GET", TAG]).is_ok()))?;
    let (mut reader, mut lost) = (fresh(), 0);
    for number in &acknowledged {
        lost += usize::from(matches!(reader.call(&["GET", &key(*number)])?, Reply::Null(_)));
    }
    site.heal().map(|()| (acknowledged.len(), lost))
}
