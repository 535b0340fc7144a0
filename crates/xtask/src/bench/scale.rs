//! How the cost of a request changes with more keys, more connections and more threads.

use anyhow::Result;

use super::load::{Load, Template};
use super::memory::proportional_set_bytes;
use super::speed::{cpu_seconds, data_thread_seconds, interleave, rate};
use super::workloads::{GET, SET};
use super::{Cores, Options, median, print_heading};
use crate::peers::{Program, Server};

pub fn report(options: &Options, racers: &[Program; 3], cores: &Cores) -> Result<()> {
    if options.wants("scale", "scale") {
        report_growth(options, racers, cores)?;
    }
    if options.wants("threads", "threads") {
        report_threads(options, &racers[0], cores)?;
    }
    Ok(())
}

fn nanos_per_get(
    options: &Options,
    loads: &mut [Load],
    keys: u64,
    pipeline: usize,
    clock: fn(&Server) -> Result<f64>,
) -> Result<Vec<f64>> {
    let get = Template::new(GET);
    let rates =
        interleave(options, loads, |load| rate(options, load, &get, keys, pipeline, clock))?;
    Ok(rates.into_iter().map(|rates| 1e6 / median(rates)).collect())
}

fn print_row(title: &str, figures: &[f64]) {
    println!(
        "| {title} |{}",
        String::from_iter(figures.iter().map(|figure| format!(" {figure:.0} |")))
    );
}

fn report_growth(options: &Options, racers: &[Program; 3], cores: &Cores) -> Result<()> {
    let start = |racer| Load::new(cores.start(racer)?);
    let mut loads = racers.iter().map(start).collect::<Result<Vec<_>>>()?;
    let sizes = |loads: &[Load]| -> Result<Vec<f64>> {
        loads.iter().map(|load| proportional_set_bytes(&load.server)).collect()
    };
    let empty = sizes(&loads)?;
    print_heading(&[&["64-byte strings"], &racers.each_ref().map(|racer| racer.name)[..]].concat());
    for keys in [options.keys, options.keys * 10] {
        loads.iter_mut().try_for_each(|load| load.fill(&Template::new(SET), keys))?;
        let nanos = nanos_per_get(options, &mut loads, keys, 16, cpu_seconds)?;
        print_row(&format!("{keys} keys: ns per GET, pipeline of 16"), &nanos);
        let grown = sizes(&loads)?.into_iter().zip(&empty);
        let bytes = Vec::from_iter(grown.map(|(full, empty)| (full - empty) / keys as f64));
        print_row(&format!("{keys} keys: bytes per key"), &bytes);
    }
    for connections in [50, 5000] {
        loads.iter_mut().try_for_each(|load| load.connect_up_to(connections))?;
        let nanos = nanos_per_get(options, &mut loads, options.keys, 1, cpu_seconds)?;
        print_row(&format!("{connections} connections: ns per GET, no pipeline"), &nanos);
    }
    Ok(())
}

/// The I/O thread shares the server's one core, so this shows the work that moves, and no gain.
fn report_threads(options: &Options, redoubt: &Program, cores: &Cores) -> Result<()> {
    let mut loads = Vec::new();
    for threads in ["1", "2"] {
        let server = cores.start_with(tempfile::tempdir()?, redoubt, &["--io-threads", threads])?;
        loads.push(Load::new(server)?);
    }
    loads.iter_mut().try_for_each(|load| load.fill(&Template::new(SET), options.keys))?;
    print_heading(&["ns of CPU per GET", "`io-threads 1`", "`io-threads 2`"]);
    for (pipeline, title) in [(1, "no pipeline"), (16, "pipeline of 16")] {
        let nanos =
            nanos_per_get(options, &mut loads, options.keys, pipeline, data_thread_seconds)?;
        print_row(&format!("the data thread, {title}"), &nanos);
        let nanos = nanos_per_get(options, &mut loads, options.keys, pipeline, cpu_seconds)?;
        print_row(&format!("all threads, {title}"), &nanos);
    }
    Ok(())
}
