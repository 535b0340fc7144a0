//! The command line of `kubectl redoubt`.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use redoubt_operator::plugin::Plugin;

use crate::status;

/// See and handle RedisClusters.
#[derive(clap::Parser)]
#[command(name = "kubectl-redoubt", bin_name = "kubectl redoubt", version)]
pub struct Options {
    /// The cluster's namespace, if not the context's
    #[arg(short, long, global = true)]
    namespace: Option<String>,
    /// The kubeconfig's context to use
    #[arg(long, global = true)]
    context: Option<String>,
    /// The kubeconfig to use
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<String>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show shards, roles, nodes, slots, lag, memory, hot slots, and what the operator is doing
    Status {
        /// The RedisCluster
        cluster: String,
        #[command(flatten)]
        options: status::Options,
    },
    /// Send a command or open a prompt, logged in as the default user
    Cli {
        /// The RedisCluster
        cluster: String,
        /// The member to start at, such as demo-0-1
        #[arg(long)]
        member: Option<String>,
        /// The command and its arguments
        #[arg(trailing_var_arg = true)]
        command: Vec<OsString>,
    },
    /// Make a replica its shard's primary, losing no write
    Switchover {
        /// The RedisCluster
        cluster: String,
        /// The replica, such as demo-0-1
        member: String,
    },
    /// Restart every member, replicas first, losing no write
    Restart {
        /// The RedisCluster
        cluster: String,
    },
    /// Take a backup to the cluster's spec.backup.destination
    Backup {
        /// The RedisCluster
        cluster: String,
        /// Do not wait for it to finish
        #[arg(long)]
        no_wait: bool,
    },
}

pub fn run(Options { namespace, context, kubeconfig, command }: Options) -> Result<ExitCode> {
    let flags = [("namespace", namespace), ("context", context), ("kubeconfig", kubeconfig)];
    let flags = flags.into_iter().filter_map(|(name, value)| Some(format!("--{name}={}", value?)));
    let plugin = |cluster| Plugin { kubectl_flags: flags.collect(), cluster };
    match command {
        Command::Status { cluster, options } => {
            let plugin = plugin(cluster);
            status::show(&options, || plugin.view())?;
        }
        Command::Cli { cluster, member, command } => {
            let status = plugin(cluster).cli(member.as_deref(), &command)?;
            return Ok(if status.success() { ExitCode::SUCCESS } else { ExitCode::FAILURE });
        }
        Command::Switchover { cluster, member } => {
            print!("{}", plugin(cluster).switch_over(&member)?)
        }
        Command::Restart { cluster } => {
            plugin(cluster.clone()).restart()?;
            println!(
                "{cluster} is restarting; `kubectl redoubt status {cluster} --watch` follows it"
            );
        }
        Command::Backup { cluster, no_wait } => {
            let plugin = plugin(cluster);
            let name = plugin.back_up()?;
            println!("redisclusterbackup/{name} created");
            if !no_wait {
                println!(
                    "Completed: {}",
                    plugin.await_backup(&name, |message| eprintln!("{message}"))?
                );
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}
