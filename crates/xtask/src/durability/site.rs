//! Servers with an address each, in a network namespace where nftables can part them.

use std::process::Command;

use anyhow::{Context, Result};

use crate::peers::cluster::{ask, await_link, settle};
use crate::peers::{Program, Server, free_port, installed, wait_until};
use crate::workspace::output;

const SERVERS: usize = 9;

pub struct Site {
    pub servers: Vec<Server>,
}

/// A server dials from this address and announces it. Clients dial from 127.0.0.1, which is never cut.
pub fn host(index: usize) -> String {
    format!("127.0.1.{}", index + 1)
}

fn nft(script: &str) -> Result<()> {
    output(Command::new("nft").arg(script)).context("nftables is needed").map(drop)
}

impl Site {
    /// Servers that know nothing of each other. `options` is asked once for each.
    pub fn start(
        program: &Program,
        count: usize,
        options: impl Fn() -> Result<String>,
    ) -> Result<Site> {
        nft(
            "add table ip faults; add chain ip faults cuts { type filter hook input priority 0; }",
        )?;
        let start = |index| {
            let (host, options) = (host(index), options()?);
            let options = format!(
                "--bind 127.0.0.1 {host} --bind-source-addr {host} --cluster-announce-ip {host} \
                 --replica-announce-ip {host} --protected-mode no --repl-diskless-sync-delay 0 {options}"
            );
            let options = Vec::from_iter(options.split_whitespace());
            Server::start_in(tempfile::tempdir()?, program, &options)
        };
        Ok(Site { servers: (0..count).map(start).collect::<Result<_>>()? })
    }

    /// Three shards with two replicas each, made by `redis-cli --cluster create`.
    pub fn form(program: &Program, options: &str) -> Result<Site> {
        let site = Site::start(program, SERVERS, || {
            Ok(format!(
                "--cluster-enabled yes --cluster-port {} --cluster-allow-replica-migration no {options}",
                free_port()?
            ))
        })?;
        let mut create = Command::new(installed("redis-cli")?);
        create.args(["--cluster", "create"]).args(site.addresses());
        output(create.args(["--cluster-replicas", "2", "--cluster-yes"]))?;
        settle(&site.servers)?;
        for server in &site.servers {
            if server.info("role")? == "slave" {
                await_link(server)?;
            } else if server.info("durability")? == "replicated" {
                wait_until("the roster was whole", || {
                    Ok(server.info("durability_members")?.split(',').count() == 3
                        && server.info("durability_state")? == "serving")
                })?;
            }
        }
        Ok(site)
    }

    /// Whether every server has all that it acknowledged, and is on its shard's roster.
    pub fn is_whole(&self) -> bool {
        self.servers.iter().all(|server| {
            server
                .info("durability_state")
                .is_ok_and(|state| matches!(&*state, "serving" | "member"))
        })
    }

    pub fn addresses(&self) -> Vec<String> {
        let address = |(index, server): (_, &Server)| format!("{}:{}", host(index), server.port);
        self.servers.iter().enumerate().map(address).collect()
    }

    /// The servers that own slots, as the given one sees it.
    pub fn primaries(&self, witness: usize) -> Result<Vec<usize>> {
        let nodes = ask(&self.servers[witness], "CLUSTER NODES")?;
        let owners = Vec::from_iter(nodes.lines().filter(|line| line.split(' ').count() > 8));
        let owns = |index: &usize| owners.iter().any(|line| line.contains(&(host(*index) + ":")));
        Ok((0..SERVERS).filter(owns).collect())
    }

    /// Drops what `from` sends to `to`.
    pub fn cut(&self, from: usize, to: usize) -> Result<()> {
        nft(&format!("add rule ip faults cuts ip saddr {} ip daddr {} drop", host(from), host(to)))
    }

    pub fn isolate(&self, index: usize) -> Result<()> {
        let (host, all) = (host(index), "127.0.1.0/24");
        nft(&format!(
            "add rule ip faults cuts ip saddr {host} ip daddr {all} drop; \
             add rule ip faults cuts ip saddr {all} ip daddr {host} drop"
        ))
    }

    pub fn heal(&self) -> Result<()> {
        nft("flush chain ip faults cuts")
    }
}
