//! A backup and a restore beside a local save and load, and the memory of an import.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Result, ensure};

use super::load::{Load, Template};
use super::snapshots::{SET, seconds};
use super::{Options, median, print_heading};
use crate::peers::{Child, Client, Local, Program, S3, Server, backup_document};

const MAX_ROUNDS: u16 = 3;
/// One server with no AOF, like the one that saves and loads.
const PLAIN: &str = "mode: Sentinel, replicasPerShard: 0, storage: {enabled: false}";

pub fn report(options: &Options, redoubt: &Program, binary: &Path) -> Result<()> {
    if !options.wants("transfer", "transfer") {
        return Ok(());
    }
    let (keys, mut peaks) = (options.keys * 3, Vec::new());
    let mut load = Load::new(Server::start(redoubt)?)?;
    for count in [keys / 10, keys] {
        load.fill(&Template::new(SET), count)?;
        peaks.push((count, import_peak_mib(&load.server, redoubt, binary)?));
    }
    let rounds =
        (0..options.rounds.min(MAX_ROUNDS)).map(|_| round(&load.server, redoubt, binary, keys));
    let rounds = rounds.collect::<Result<Vec<_>>>()?;
    let [save, load, to_folder, from_folder, to_s3, from_s3] =
        std::array::from_fn(|index| median(rounds.iter().map(|round| round[index]).collect()));

    print_heading(&[
        &format!("{keys} strings of 256 bytes"),
        "seconds",
        "ratio to its own half",
        "ratio to a save and a load",
    ]);
    println!("| SAVE | {save:.2} | | |\n| load at start | {load:.2} | | |");
    for (title, time, half) in [
        ("backup to a folder", to_folder, save),
        ("backup to S3", to_s3, save),
        ("restore from a folder", from_folder, load),
        ("restore from S3", from_s3, load),
    ] {
        println!("| {title} | {time:.2} | {:.2}× | {:.2}× |", time / half, time / (save + load));
    }
    print_heading(&["keys imported", "peak resident MiB of `redoubt import`"]);
    peaks.iter().for_each(|(count, peak)| println!("| {count} | {peak:.0} |"));
    Ok(())
}

/// The times run from the manifest's edit or the start of `redoubt local`, until it prints the result.
fn round(source: &Server, redoubt: &Program, binary: &Path, keys: u64) -> Result<Vec<f64>> {
    let (s3, store, dir) = (S3::start()?, tempfile::tempdir()?, tempfile::tempdir()?);
    let mut times = vec![seconds(|| source.connect()?.expect(&["SAVE"]))?];
    fs::hard_link(source.path("dump.rdb"), dir.path().join("dump.rdb"))?;
    times.push(seconds(|| Server::start_in(dir, redoubt, &[]))?);

    let folder = |path: &Path| format!("{{directory: '{}'}}", path.display());
    let spec = |files: &str, more: &str| {
        format!("{{{PLAIN}, bootstrap: {{files: {files}}}{more}}}\n---\n{}", S3::SECRET)
    };
    let dump = folder(&source.path("dump.rdb"));
    let local = Local::start(binary, &spec(&dump, ""))?.ready()?;
    for (name, destination, backups) in [
        ("folder", folder(store.path()), folder(&store.path().join("demo"))),
        ("s3", s3.location(""), s3.location("demo")),
    ] {
        local.edit(
            &(spec(&dump, &format!(", backup: {{destination: {destination}}}"))
                + &backup_document(name)),
        )?;
        times.push(seconds(|| local.await_line("is complete"))?);
        let began = Instant::now();
        let restored = Local::start(binary, &spec(&backups, ""))?.ready()?;
        times.push(began.elapsed().as_secs_f64());
        let size = Client::connect(restored.port)?.expect(&["DBSIZE"])?;
        ensure!(size.bytes() == keys.to_string().as_bytes(), "{size} keys were restored");
    }
    Ok(times)
}

fn import_peak_mib(source: &Server, redoubt: &Program, binary: &Path) -> Result<f64> {
    let target = Server::start(redoubt)?;
    let [from, to] = [source, &target].map(|server| format!("127.0.0.1:{}", server.port));
    let mut command = Command::new(binary);
    command
        .args(["import", "--from", &from, "--to", &to])
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    let (mut import, mut peak_kib) = (Child(command.spawn()?), 0.0);
    while import.0.try_wait()?.is_none() {
        let status = fs::read_to_string(format!("/proc/{}/status", import.0.id()))?;
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB")?.trim().parse().ok());
        peak_kib = peak.unwrap_or(peak_kib);
        thread::sleep(Duration::from_millis(5));
    }
    ensure!(import.0.wait()?.success(), "the import failed");
    Ok(peak_kib / 1024.0)
}
