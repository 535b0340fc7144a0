//! `redoubt sentinel`: a server without data, which drives the Sentinel protocol.

pub mod commands;
mod links;
mod scripts;

use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::path::PathBuf;

use anyhow::{Context as _, Result};
use mio::{Registry, Token};
use redoubt_engine::{ChannelKind, Context};
use redoubt_sentinel::{Event, Level, Output, Sentinel};
use tracing::{debug, info, warn};

use crate::background::Task;
use crate::commands::Section;
use crate::net::Dialer;
use crate::node::Node;
use crate::{process, settings};
use links::Links;
use scripts::Scripts;
pub use scripts::is_executable;

const STORE_RETRY_MS: i64 = 1000;
const HURRIED_TICK_MS: i64 = 10;
/// Redis's exit code for a simulated failure.
const SIMULATED_FAILURE: i32 = 99;

pub struct Watcher {
    protocol: Sentinel,
    file: PathBuf,
    links: Links,
    lookups: Vec<(String, Task<IpAddr>)>,
    scripts: Scripts,
    store_failed_at: Option<i64>,
}

impl Watcher {
    /// It refuses to start with a file that it cannot write.
    pub fn open(
        protocol: Sentinel,
        file: PathBuf,
        registry: Registry,
        cx: &Context,
    ) -> Result<Watcher> {
        let (lookups, scripts, store_failed_at) = Default::default();
        let state_file = &cx.config.sentinel_state_file;
        let file = if state_file.is_empty() { file } else { state_file.into() };
        let mut watcher = Watcher {
            protocol,
            file,
            links: Links::new(registry),
            lookups,
            scripts,
            store_failed_at,
        };
        watcher.store(cx).with_context(|| {
            format!("A Sentinel keeps its state in {}, and cannot write it", watcher.file.display())
        })?;
        info!("Sentinel ID is {}", watcher.protocol.id());
        process::tell_supervisor(&cx.config, "READY=1");
        info!("Ready to accept connections");
        Ok(watcher)
    }

    pub fn note(&mut self, token: Token) {
        self.links.note(token);
    }

    fn store(&mut self, cx: &Context) -> io::Result<()> {
        let outcome = settings::store_sentinel(&self.file, cx, &self.protocol.directives());
        self.store_failed_at = outcome.is_err().then_some(cx.now());
        outcome.map(|()| self.protocol.stored())
    }

    /// Returns whether it stored anything.
    fn store_if_due(&mut self, cx: &Context) -> bool {
        let is_waiting =
            self.store_failed_at.is_some_and(|at| (0..STORE_RETRY_MS).contains(&(cx.now() - at)));
        let warn = |error: &io::Error| {
            warn!("This Sentinel neither votes nor acts until it can save its state: {error}")
        };
        self.protocol.needs_storing() && !is_waiting && self.store(cx).inspect_err(warn).is_ok()
    }

    fn announce(cx: &mut Context, Event { level, name, text }: Event) {
        match level {
            Level::Detail => debug!("{name} {text}"),
            Level::Notice => info!("{name} {text}"),
            Level::Warning => warn!("{name} {text}"),
        }
        cx.deliver(ChannelKind::Plain, name.as_bytes(), text.as_bytes());
    }

    pub fn describe(&self, cx: &Context, section: &mut Section) {
        let (protocol, tilted_at) = (&self.protocol, self.protocol.tilted_at());
        section.field("sentinel_masters", protocol.groups().len());
        section.flag("sentinel_tilt", tilted_at.is_some());
        section.field(
            "sentinel_tilt_since_seconds",
            tilted_at.map_or(-1, |at| (cx.now() - at) / 1000),
        );
        section.field("sentinel_running_scripts", self.scripts.running_count());
        section.field("sentinel_scripts_queue_length", self.scripts.jobs().len());
        section.field("sentinel_simulate_failure_flags", protocol.crash_flags());
        for (index, group) in protocol.groups().enumerate() {
            section.field(&format!("master{index}"), protocol.summarise(group));
        }
    }
}

fn look_up(host: &str) -> io::Result<IpAddr> {
    let addresses = (host, 0).to_socket_addrs()?.map(|address| address.ip());
    addresses.min_by_key(IpAddr::is_ipv6).ok_or(io::ErrorKind::AddrNotAvailable.into())
}

impl Node {
    /// Before clients' requests, so that they get the newest picture.
    pub fn hear_sentinel(&mut self, cx: &Context) {
        let Some(Watcher { protocol, links, lookups, .. }) = self.sentinel.as_deref_mut() else {
            return;
        };
        let config = &cx.config;
        let port = if config.tls_replication && config.tls_port != 0 {
            config.tls_port
        } else {
            config.port
        };
        protocol.introduce(port, &String::from_utf8_lossy(&config.requirepass));
        protocol.set_time(cx.now());
        links.receive(protocol);
        lookups.retain(|(host, task)| {
            let Some(found) = task.poll() else { return true };
            protocol.looked_up(
                host,
                found
                    .inspect_err(|error| warn!("Failed to resolve hostname '{host}': {error}"))
                    .ok(),
            );
            false
        });
    }

    /// Returns when it wants its next turn.
    pub fn drive_sentinel(&mut self, cx: &mut Context) -> i64 {
        let Some(watcher) = self.sentinel.as_deref_mut() else { return i64::MAX };
        watcher.protocol.tick();
        if watcher.store_if_due(cx) {
            watcher.protocol.tick();
        }
        while let Some(output) = watcher.protocol.poll_output() {
            match output {
                Output::Dial(link, address) => {
                    let tls = self.tls.as_ref().filter(|_| cx.config.tls_replication);
                    watcher.links.dial(link, address, &Dialer::new(&cx.config, tls));
                }
                Output::Send(link, bytes) => watcher.links.send(link, bytes),
                Output::Close(link) => watcher.links.close(link),
                Output::LookUp(host) => {
                    watcher.lookups.push((
                        host.clone(),
                        self.background.spawn("lookup", move || look_up(&host)),
                    ));
                }
                Output::Announce(event) => Watcher::announce(cx, event),
                Output::RunScript(words) => watcher.scripts.queue(words),
                Output::Crash => {
                    warn!("Sentinel CRASH because of SENTINEL simulate-failure");
                    std::process::exit(SIMULATED_FAILURE);
                }
            }
        }
        watcher.links.flush();
        for event in watcher.scripts.drive(cx.now(), &watcher.protocol.periods().clone()) {
            Watcher::announce(cx, event);
        }
        match watcher.links.is_busy() {
            true => cx.now(),
            false if watcher.protocol.is_in_a_hurry() => cx.now() + HURRIED_TICK_MS,
            false => i64::MAX,
        }
    }
}
