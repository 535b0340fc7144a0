//! Drives `e2e/writer.py`, and judges what it saw.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};

use super::cluster::Cluster;
use super::kube::{Kube, python_tool};
use crate::peers::Child;

const LONGEST_PLANNED_STALL_MS: u64 = 1000;

#[derive(Clone, Copy, PartialEq)]
pub enum Promise {
    /// The client sees no error, and loses no write.
    Seamless,
    /// The client may see errors, and loses no write.
    Lossless,
    /// Replication is asynchronous, so the last writes before a failure may be lost. Older ones may not.
    OldWritesSurvive,
}

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Cluster,
    Sentinel,
    Plain,
    Proxy,
    /// It fails if it is told any address but a NodePort.
    Outside,
}

pub struct Writer {
    kind: Kind,
    process: Child,
    answers: BufReader<ChildStdout>,
    since: Instant,
    /// The planned changes that stalled the client for too long.
    pub stalled: Vec<String>,
}

impl Writer {
    pub fn start(kube: &Kube, cluster: &Cluster, kind: Kind) -> Result<Self> {
        let mut python = kube.client(python_tool("python"));
        let mut process = Child(
            python
                .args([
                    "crates/xtask/e2e/writer.py",
                    &format!("{kind:?}").to_lowercase(),
                    &cluster.name,
                ])
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()?,
        );
        let answers = BufReader::new(process.0.stdout.take().context("no pipe from the writer")?);
        let mut writer =
            Self { kind, process, answers, since: Instant::now(), stalled: Vec::new() };
        writer.connect(cluster)?;
        Ok(writer)
    }

    fn order(&mut self, line: &str) -> Result<String> {
        writeln!(self.process.0.stdin.as_mut().context("no pipe to the writer")?, "{line}")?;
        let mut answer = String::new();
        ensure!(self.answers.read_line(&mut answer)? > 0, "the writer has ended");
        Ok(answer)
    }

    pub fn connect(&mut self, cluster: &Cluster) -> Result<()> {
        let authorities = cluster.authorities.as_deref().unwrap_or_default();
        let host = match self.kind {
            Kind::Sentinel => cluster.host(&format!("{}-sentinel", cluster.name))?,
            Kind::Proxy => cluster.host(&format!("{}-proxy", cluster.name))?,
            Kind::Outside => cluster.get("{.status.externalAddress}")?,
            Kind::Cluster | Kind::Plain => cluster.host(&cluster.name)?,
        };
        self.order(&format!("connect {host} {} {authorities}", cluster.password()?)).map(drop)
    }

    pub fn fill(&mut self, count: usize) -> Result<()> {
        self.order(&format!("fill {count}")).map(drop)
    }

    /// Fails unless another cluster has every write that was acknowledged before an RFC 3339 time.
    pub fn check_copy(&mut self, copy: &Cluster, before: &str) -> Result<()> {
        let answer =
            self.order(&format!("copy {before} {} {}", copy.host(&copy.name)?, copy.password()?))?;
        let (writes, lost) = answer.trim().split_once(' ').context("the writer gave no counts")?;
        println!("  the copy: {writes} writes from before {before}, {lost} lost");
        ensure!(writes != "0" && lost == "0", "the copy lacks {lost} of {writes} writes");
        Ok(())
    }

    /// Reads back every acknowledged write, and prints how `what` went for the client.
    pub fn check(&mut self, what: &str, promise: Promise) -> Result<()> {
        let seconds = self.since.elapsed().as_secs_f64();
        let answer = self.order("check")?;
        let counts: Vec<u64> =
            answer.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
        let [writes, errors, lost, lost_old, stall_ms] = counts[..] else {
            bail!("the writer said {answer:?}")
        };
        println!(
            "  {what}: {seconds:.1} s, {writes} writes, {errors} errors, {lost} lost, longest stall {stall_ms} ms"
        );
        ensure!(writes > 0, "the client wrote nothing");
        ensure!(lost_old == 0, "{lost_old} keys from before are gone");
        ensure!(
            lost == 0 || promise == Promise::OldWritesSurvive,
            "{lost} acknowledged writes are gone"
        );
        ensure!(errors == 0 || promise != Promise::Seamless, "the client saw {errors} errors");
        if promise == Promise::Seamless && stall_ms >= LONGEST_PLANNED_STALL_MS {
            self.stalled.push(what.to_owned());
        }
        self.since = Instant::now();
        Ok(())
    }
}
