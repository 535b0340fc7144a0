//! Requests per second of the proxy's CPU, beside twemproxy. The three servers behind each share the load's core.

use std::path::Path;

use anyhow::Result;

use super::load::{Load, Template};
use super::speed::{cpu_seconds, interleave, rate};
use super::workloads::{GET, SET};
use super::{Cores, Options, median, print_heading};
use crate::peers::{Program, Server, cluster, proxy};

pub fn report(options: &Options, redoubt: &Program, binary: &Path, cores: &Cores) -> Result<()> {
    if !options.wants("proxy", "proxy") {
        return Ok(());
    }
    let (shards, plain) = (
        cluster::form(redoubt, 0)?,
        (0..3).map(|_| Server::start(redoubt)).collect::<Result<Vec<_>>>()?,
    );
    let mut loads = [
        Load::new(cores.on_server_core(|| proxy::redoubt(binary, &shards))?)?,
        Load::new(cores.on_server_core(|| proxy::twemproxy(&plain))?)?,
    ];
    loads.iter_mut().try_for_each(|load| load.fill(&Template::new(SET), options.keys))?;
    print_heading(&[
        "thousand requests per proxy CPU second",
        "pipeline",
        "Redoubt",
        "twemproxy",
        "ratio",
    ]);
    for (title, request, pipeline) in [("GET", GET, 16), ("SET", SET, 16), ("GET", GET, 1)] {
        let request = Template::new(request);
        let rates = interleave(options, &mut loads, |load| {
            rate(options, load, &request, options.keys, pipeline, cpu_seconds)
        })?;
        let [ours, theirs] = [0, 1].map(|index| median(rates[index].clone()));
        println!("| {title} | {pipeline} | {ours:.0} | {theirs:.0} | {:.2}× |", ours / theirs);
    }
    Ok(())
}
