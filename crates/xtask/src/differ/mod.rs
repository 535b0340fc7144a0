//! `cargo xtask differ`: the same random commands to Redoubt and Redis 8.2, whose replies must agree.

mod grammar;
mod leeway;

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use crate::peers::{Client, Program, Reply, Server};
use crate::workspace;
use grammar::Grammar;

/// Commands in one episode, which starts from an empty database.
const EPISODE_STEPS: usize = 400;

#[derive(clap::Args)]
pub struct Options {
    /// The seed of the first episode; each later one adds 1
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How many episodes of 400 commands to run
    #[arg(long, default_value_t = 500)]
    episodes: u64,
    /// Print every command and its reply
    #[arg(long)]
    verbose: bool,
    /// Test this binary instead of building one
    #[arg(long)]
    binary: Option<PathBuf>,
}

struct Difference {
    command: Vec<String>,
    replies: [Reply; 2],
}

struct Pair {
    clients: [Client; 2],
    verbose: bool,
}

pub fn run(options: &Options) -> Result<()> {
    let binary = match &options.binary {
        Some(binary) => std::path::absolute(binary)?,
        None => workspace::build_redoubt("dev")?,
    };
    let grammar = Grammar::parse(include_str!("commands.txt"))?;
    let (ours, peer) =
        (Server::start(&Program::redoubt(&binary))?, Server::start(&Program::redis()?)?);
    let (mut failed, mut shown) = (0, BTreeSet::new());
    for seed in options.seed..options.seed + options.episodes {
        let mut pair =
            Pair { clients: [ours.connect()?, peer.connect()?], verbose: options.verbose };
        let difference = episode(&mut pair, &grammar, &mut Rng::with_seed(seed))
            .with_context(|| format!("seed {seed}\n{}{}", ours.log(), peer.log()))?;
        let Some(Difference { command, replies: [got, wanted] }) = difference else { continue };
        failed += 1;
        if shown.insert(command[0].clone()) {
            println!("seed {seed}: {command:?}\n  Redoubt: {got}\n  Redis:   {wanted}");
        }
    }
    ensure!(
        failed == 0,
        "{failed} of {} episodes differ; replay one with --seed N --episodes 1 --verbose",
        options.episodes
    );
    println!("{} random commands got the same replies", options.episodes * EPISODE_STEPS as u64);
    Ok(())
}

fn episode(pair: &mut Pair, grammar: &Grammar, rng: &mut Rng) -> Result<Option<Difference>> {
    let protocol = if rng.bool() { "2" } else { "3" };
    // Low limits put these small collections in their large forms.
    let limit = if rng.bool() { "128" } else { "2" };
    for client in &mut pair.clients {
        client.expect(&["HELLO", protocol])?;
        client.expect(&["FLUSHALL"])?;
        for kind in ["hash", "set", "zset"] {
            client.expect(&["CONFIG", "SET", &format!("{kind}-max-listpack-entries"), limit])?;
        }
        client.expect(&["CONFIG", "SET", "list-max-listpack-size", limit])?;
    }
    let focus = grammar.section(rng);
    let commands = (0..EPISODE_STEPS).map(|_| grammar.command(focus, rng));
    for command in commands.chain(grammar::inspections()) {
        if let Some(difference) = pair.compare(command)? {
            return Ok(Some(difference));
        }
    }
    Ok(None)
}

impl Pair {
    fn compare(&mut self, command: Vec<String>) -> Result<Option<Difference>> {
        let [got, wanted] = self.clients.each_mut().map(|client| {
            if !leeway::may_block(&command[0]) {
                return client.call(&command);
            }
            // Inside a transaction, a blocking command answers at once.
            client.expect(&["MULTI"])?;
            let (queued, done) = (client.call(&command)?, client.call(&["EXEC"])?);
            Ok(Reply::List(b'*', vec![queued, done]))
        });
        let got = got.with_context(|| format!("Redoubt, on {command:?}"))?;
        let wanted = wanted.with_context(|| format!("Redis, on {command:?}"))?;
        if self.verbose {
            println!("{} -> {got}", command.join(" "));
        }
        let replies = [got, wanted].map(|reply| leeway::normalise(&command, reply));
        if replies[0] != replies[1] {
            return Ok(Some(Difference { command, replies }));
        }
        if let [name, key, ..] = &command[..]
            && name == "SPOP"
        {
            // Each has removed other members.
            return self.compare(vec!["DEL".to_owned(), key.clone()]);
        }
        Ok(None)
    }
}
