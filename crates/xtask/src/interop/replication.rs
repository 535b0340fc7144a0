//! One server follows another through a full sync, a broken link and a change of roles.

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use super::contents::Contents;
use crate::differ::{Grammar, may_block};
use crate::peers::{Program, Reply, Server, wait_until};

const COMMANDS_PER_STAGE: usize = 6000;
/// The contents are compared this often, because later commands overwrite what earlier ones did.
const COMMANDS_PER_COMPARISON: usize = 300;
const LARGE_LEN: usize = 2000;
const LIBRARY: &str = "#!lua name=library\nredis.register_function('one', function() return 1 end)";
const OPTIONS: [&str; 2] = ["--repl-diskless-sync-delay", "0"];

/// These came to old commands together with XDELEX.
const OPTIONS_OF_8_2: [&str; 6] = ["DIFF", "DIFF1", "ANDOR", "ONE", "DELREF", "ACKED"];

/// Random writes, of the commands that both servers know.
struct Writer {
    grammar: Grammar<'static>,
    rng: Rng,
    known: Vec<Reply>,
}

impl Writer {
    fn new(seed: u64, servers: [&Server; 2]) -> Result<Writer> {
        let [first, second] = servers.map(|server| server.connect()?.expect(&["COMMAND", "LIST"]));
        let (mut known, second) = (first?.items().to_vec(), second?);
        known.retain(|name| second.items().contains(name));
        Ok(Writer { grammar: Grammar::builtin()?, rng: Rng::with_seed(seed), known })
    }

    fn knows(&self, command: &str) -> bool {
        self.known.iter().any(|name| name.bytes().eq_ignore_ascii_case(command.as_bytes()))
    }

    fn write(&mut self, server: &Server, count: usize) -> Result<()> {
        let mut client = server.connect()?;
        let focus = self.grammar.section(&mut self.rng);
        for _ in 0..count {
            let command = self.grammar.command(focus, &mut self.rng);
            let is_new = command.iter().any(|word| OPTIONS_OF_8_2.contains(&word.as_str()));
            // Valkey takes that key for the keyword, and passes on a command that has no key.
            let is_misread =
                command[0] == "HSETEX" && command.get(1).is_some_and(|key| key == "FIELDS");
            if is_misread || !self.knows(&command[0]) || is_new && !self.knows("xdelex") {
                continue;
            }
            if may_block(&command[0]) {
                client.expect(&["MULTI"])?;
                client.call(&command)?;
                client.call(&["EXEC"])?;
            } else {
                client
                    .call(&command)
                    .with_context(|| format!("{}, on {command:?}", server.name))?;
            }
        }
        Ok(())
    }

    fn stream(&mut self, primary: &Server, replica: &Server) -> Result<()> {
        (0..COMMANDS_PER_STAGE / COMMANDS_PER_COMPARISON).try_for_each(|_| {
            self.write(primary, COMMANDS_PER_COMPARISON)?;
            compare(primary, replica)
        })
    }
}

/// What random commands do not make: large values, a second database and a function.
fn fill(server: &Server, with_field_expiry: bool) -> Result<()> {
    let mut client = server.connect()?;
    client.expect(&["FUNCTION", "LOAD", LIBRARY])?;
    client.expect(&["SELECT", "7"])?;
    for n in 0..LARGE_LEN {
        for command in [
            format!("SET string{n} {} EX 90000", "ab".repeat(n / 10 + 1)),
            format!("RPUSH list {n} item{n}"),
            format!("HSET hash field{n} {n}"),
            format!("SADD set member{n}"),
            format!("ZADD zset {n}.1 member{n}"),
            format!("XADD stream * field{} {n}", n % 3),
            format!("PFADD hll {n}"),
        ] {
            client.expect(&Vec::from_iter(command.split(' ')))?;
        }
    }
    client.expect(&["XGROUP", "CREATE", "stream", "group", "0"])?;
    client.expect(&[
        "XREADGROUP",
        "GROUP",
        "group",
        "ann",
        "COUNT",
        "9",
        "STREAMS",
        "stream",
        ">",
    ])?;
    if with_field_expiry {
        client.expect(&["HEXPIRE", "hash", "90000", "FIELDS", "2", "field1", "field2"])?;
    }
    Ok(())
}

fn compare(primary: &Server, replica: &Server) -> Result<()> {
    let offset: u64 = primary.info("master_repl_offset")?.parse()?;
    wait_until("the replica has caught up", || {
        Ok(replica.info("master_link_status")? == "up"
            && replica.info("slave_repl_offset")?.parse::<u64>()? >= offset)
    })?;
    Contents::of(replica)?.must_equal(&Contents::of(primary)?)
}

fn follow(replica: &Server, primary: &Server) -> Result<()> {
    replica.connect()?.expect(&["REPLICAOF", "127.0.0.1", &primary.port.to_string()])?;
    compare(primary, replica)
}

fn expect_syncs(primary: &Server, full: &str, partial: &str) -> Result<()> {
    let found = [primary.info("sync_full")?, primary.info("sync_partial_ok")?];
    ensure!(found == [full, partial], "{} gave {found:?} full and partial syncs", primary.name);
    Ok(())
}

fn stages(first: &Server, second: &Server, seed: u64) -> Result<String> {
    let mut writer = Writer::new(seed, [first, second])?;
    let has_field_expiry = writer.knows("hexpire");
    fill(first, has_field_expiry)?;
    (0..20).try_for_each(|_| writer.write(first, 50))?;
    follow(second, first).context("after a full sync")?;
    writer.stream(first, second).context("while streaming")?;

    first.connect()?.expect(&["CLIENT", "KILL", "TYPE", "replica"])?;
    writer.write(first, COMMANDS_PER_COMPARISON)?;
    first.connect()?.expect(&["SET", "written", "while the link was down"])?;
    compare(first, second).context("after a broken link")?;
    expect_syncs(first, "1", "1")?;

    // Without heartbeats, the old primary has nothing that the new one lacks.
    first.connect()?.expect(&["CONFIG", "SET", "repl-ping-replica-period", "3600"])?;
    compare(first, second)?;
    second.connect()?.expect(&["REPLICAOF", "NO", "ONE"])?;
    follow(first, second).context("after a change of roles")?;
    writer.stream(second, first).context("while streaming back")?;
    expect_syncs(second, "0", "1")?;
    Ok(format!(
        "a full sync {} field expiry, and partial ones after a broken link and a change of roles",
        if has_field_expiry { "with" } else { "without" }
    ))
}

pub fn check(primary: &Program, replica: &Program, seed: u64) -> Result<String> {
    let first = Server::start_in(tempfile::tempdir()?, primary, &OPTIONS)?;
    let second = Server::start_in(tempfile::tempdir()?, replica, &OPTIONS)?;
    stages(&first, &second, seed).inspect_err(|_| eprintln!("{}\n{}", first.log(), second.log()))
}
