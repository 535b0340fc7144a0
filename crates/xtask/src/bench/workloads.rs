//! What the speed rows ask of a server.

use anyhow::Result;

use super::Cores;
use super::load::{Load, Template};
use crate::peers::cluster::{self, ask};
use crate::peers::{Program, Server, wait_until};

pub struct Row {
    pub name: &'static str,
    pub title: &'static str,
    pub pipeline: usize,
    pub data: Data,
    pub request: &'static str,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Data {
    /// Sent once for each item beforehand, so that every round meets the full data set.
    fill: &'static str,
    /// How many of `--keys` each item stands for.
    pub weight: u64,
    pub setting: Setting,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Setting {
    Plain,
    /// As the operator runs it: in a cluster, with a password, an AOF and a replica.
    Managed,
    Subscribed,
}

pub const GET: &str = "GET key:{n}";
pub const SET: &str = "SET key:{n} {64}";
const INCR: &str = "INCR key:{n}";
const HSET: &str = "HSET hash key:{n} {64}";
const LPUSH: &str = "LPUSH list {64}";
const ZADD: &str = "ZADD zset {r} key:{n}";
const XADD: &str = "XADD stream MAXLEN ~ 1000000 * field {64}";
const LARGE_SET: &str = "SET key:{n} {16384}";
const PUBLISH: &str = "PUBLISH news {64}";
const MGET: &str = "MGET [key:{k}]x10";
const SCRIPT: &str = "return(redis.call('GET',KEYS[1]))";
const EVALSHA: &str = "EVALSHA bfef805d9dcd9d3857da9372933ef22c17736f58 1 key:{n}";
const SUBSCRIBERS: usize = 50;
const PASSWORD: &str = "password";

const fn data(fill: &'static str, weight: u64) -> Data {
    Data { fill, weight, setting: Setting::Plain }
}

const STRINGS: Data = data(SET, 1);
const LARGE_STRINGS: Data = data(LARGE_SET, 100);
const LISTS: Data = data("RPUSH key:{n} [{16}]x100", 100);
const SORTED_SETS: Data = data("ZADD key:{n} [{r} m{r}]x100", 100);
const HASHES: Data = data("HSET key:{n} [f{r} {16}]x10", 10);
const MANAGED: Data = Data { setting: Setting::Managed, ..STRINGS };
const SUBSCRIBED: Data = Data { setting: Setting::Subscribed, ..data(PUBLISH, 1000) };

const fn row(
    name: &'static str,
    title: &'static str,
    pipeline: usize,
    data: Data,
    request: &'static str,
) -> Row {
    Row { name, title, pipeline, data, request }
}

/// Neighbours with the same data share their servers.
pub const ROWS: &[Row] = &[
    row("get-1", "GET", 1, STRINGS, GET),
    row("set-1", "SET", 1, STRINGS, SET),
    row("get-16", "GET", 16, STRINGS, GET),
    row("set-16", "SET", 16, STRINGS, SET),
    row("mget", "MGET of 10", 16, STRINGS, MGET),
    row("script", "a script that does one GET", 16, STRINGS, EVALSHA),
    row("incr-16", "INCR", 16, data(INCR, 1), INCR),
    row("hset-16", "HSET", 16, data(HSET, 1), HSET),
    row("lpush-16", "LPUSH", 16, data(LPUSH, 1), LPUSH),
    row("zadd-16", "ZADD", 16, data(ZADD, 1), ZADD),
    row("managed-1", "SET as the operator runs it", 1, MANAGED, SET),
    row("managed-16", "SET as the operator runs it", 16, MANAGED, SET),
    row("lrange", "LRANGE of 100", 16, LISTS, "LRANGE key:{n} 0 99"),
    row("zrange", "ZRANGE of 100", 16, SORTED_SETS, "ZRANGE key:{n} 0 99"),
    row("hgetall", "HGETALL of 10", 16, HASHES, "HGETALL key:{n}"),
    row("xadd", "XADD", 16, data(XADD, 1), XADD),
    row("publish", "PUBLISH to 50", 16, SUBSCRIBED, PUBLISH),
    row("get-large", "GET of 16 KiB", 1, LARGE_STRINGS, GET),
    row("set-large", "SET of 16 KiB", 1, LARGE_STRINGS, LARGE_SET),
];

impl Data {
    /// The floor counts requests by their stars, and has no state.
    pub fn has_floor(self) -> bool {
        self.setting == Setting::Plain && !self.fill.contains('*')
    }

    /// A filled server under load, and its replica if it has one.
    pub fn stage(
        self,
        program: &Program,
        cores: &Cores,
        keys: u64,
    ) -> Result<(Load, Option<Server>)> {
        let (mut load, replica) = match self.setting {
            Setting::Plain => (Load::new(cores.start(program)?)?, None),
            Setting::Subscribed => {
                (Load::new(cores.start(program)?)?.with_subscribers(SUBSCRIBERS, "news")?, None)
            }
            Setting::Managed => {
                let (primary, replica) = managed_shard(program, cores)?;
                (Load::new(primary)?.greeting(&["AUTH", PASSWORD])?, Some(replica))
            }
        };
        load.fill(&Template::new(self.fill), keys / self.weight)?;
        if self.setting == Setting::Plain {
            ask(&load.server, &format!("SCRIPT LOAD {SCRIPT}"))?;
        }
        Ok((load, replica))
    }
}

/// The replica runs on the load's core. The AOF is never rewritten, since the CPU time of the peers'
/// forked children would go uncounted.
fn managed_shard(program: &Program, cores: &Cores) -> Result<(Server, Server)> {
    let (primary, replica) =
        (cores.on_server_core(|| cluster::node(program))?, cluster::node(program)?);
    ask(&primary, "CLUSTER ADDSLOTSRANGE 0 16383")?;
    cluster::meet(&replica, &primary)?;
    cluster::settle([&primary, &replica])?;
    cluster::replicate(&replica, &primary)?;
    for server in [&replica, &primary] {
        ask(
            server,
            "CONFIG SET auto-aof-rewrite-percentage 0 appendfsync everysec appendonly yes",
        )?;
        wait_until("the AOF had begun", || Ok(server.info("aof_rewrite_in_progress")? == "0"))?;
        if program.name == "Redoubt" {
            ask(server, "CONFIG SET cluster-slot-stats-enabled yes")?;
        }
        ask(server, &format!("CONFIG SET masterauth {PASSWORD} requirepass {PASSWORD}"))?;
    }
    Ok((primary, replica))
}
