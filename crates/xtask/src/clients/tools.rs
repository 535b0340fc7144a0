//! Redis's own command-line tools.

use std::process::Command;

use anyhow::{Result, ensure};

use crate::peers::{Server, installed};
use crate::workspace;

fn tool(name: &str, server: &Server, arguments: &str) -> Result<String> {
    let mut command = Command::new(installed(name)?);
    workspace::output(command.args(["-p", &server.port.to_string()]).args(arguments.split(' ')))
}

fn must_show(printed: &str, lines: &[&str]) -> Result<()> {
    for line in lines {
        ensure!(printed.contains(line), "{line:?} is not in:\n{printed}");
    }
    Ok(())
}

pub fn big_keys(server: &Server) -> Result<String> {
    let mut client = server.connect()?;
    for size in 1..=30 {
        for n in 0..size {
            for command in [
                format!("APPEND string{size} x"),
                format!("RPUSH list{size} {n}"),
                format!("HSET hash{size} {n} x"),
                format!("SADD set{size} {n}"),
                format!("ZADD zset{size} {n} {n}"),
                format!("XADD stream{size} * field {n}"),
            ] {
                client.expect(&Vec::from_iter(command.split(' ')))?;
            }
        }
    }
    must_show(
        &tool("redis-cli", server, "--bigkeys")?,
        &[
            "Sampled 180 keys",
            r#""string30"' has 30 bytes"#,
            r#""list30"' has 30 items"#,
            r#""hash30"' has 30 fields"#,
            r#""set30"' has 30 members"#,
            r#""zset30"' has 30 members"#,
            r#""stream30"' has 30 entries"#,
        ],
    )?;
    must_show(&tool("redis-cli", server, "--memkeys")?, &["Sampled 180 keys"])?;
    Ok("found the largest of each of six types".into())
}

pub fn hot_keys(server: &Server) -> Result<String> {
    let mut client = server.connect()?;
    client.expect(&["CONFIG", "SET", "maxmemory-policy", "allkeys-lfu"])?;
    for n in 0..100 {
        client.expect(&["SET", &format!("key{n}"), "x"])?;
    }
    for _ in 0..2000 {
        client.expect(&["GET", "key42"])?;
    }
    let printed = tool("redis-cli", server, "--hotkeys")?;
    let hottest = printed.lines().find(|line| line.starts_with("hot key found"));
    must_show(hottest.unwrap_or(&printed), &[r#"keyname: "key42""#])?;
    Ok("found the key that was read most".into())
}

pub fn benchmark(servers: &[Server]) -> Result<String> {
    const REQUESTS: u64 = 1000;
    let mode = if servers.len() > 1 { " --cluster" } else { "" };
    let arguments = format!("--csv -e -c 9 -r 500 -n {REQUESTS}{mode}");
    let printed = tool("redis-benchmark", &servers[0], &arguments)?;
    must_show(&printed, &["\"PING_INLINE\"", "\"SET\"", "\"ZPOPMIN\"", "\"MSET (10 keys)\""])?;
    let workloads = printed.lines().filter(|line| line.starts_with('"')).count() as u64 - 1;
    let mut served = 0;
    for server in servers {
        let errors = server.info("total_error_replies")?;
        ensure!(errors == "0", "the server gave {errors} errors");
        served += server.info("total_commands_processed")?.parse::<u64>()?;
    }
    ensure!(served >= workloads * REQUESTS, "{workloads} workloads ran only {served} commands");
    Ok(format!("{workloads} workloads without an error"))
}
