//! A real S3 server, `s3s-fs`, with one bucket in a temporary folder.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use tempfile::TempDir;

use super::{Child, folder, free_port, wait_until};
use crate::workspace;

const VERSION: &str = "0.14.1";

pub struct S3 {
    process: Option<Child>,
    command: Command,
    root: TempDir,
    pub endpoint: String,
}

impl S3 {
    /// The Secret `s3`, with the server's keys.
    pub const SECRET: &str = "apiVersion: v1\nkind: Secret\nmetadata: {name: s3}\n\
        stringData: {AWS_ACCESS_KEY_ID: test-id, AWS_SECRET_ACCESS_KEY: test-key}\n";

    pub fn start() -> Result<S3> {
        S3::start_on("127.0.0.1", |program| Command::new(program))
    }

    /// `command` runs a program in the network where `host` is.
    pub fn start_on(host: &str, command: impl FnOnce(&OsStr) -> Command) -> Result<S3> {
        let prefix = folder(&format!("s3s-fs-{VERSION}"))?;
        let program = prefix.join("bin/s3s-fs");
        if !program.exists() {
            eprintln!("Building s3s-fs {VERSION}, which takes minutes");
            let install =
                ["install", "s3s-fs", "--version", VERSION, "--features", "binary", "--root"];
            workspace::output(workspace::cargo().args(install).arg(prefix))?;
        }
        let (root, port, mut command) =
            (tempfile::tempdir()?, free_port()?.to_string(), command(program.as_ref()));
        fs::create_dir_all(root.path().join("data/bucket"))?;
        command.args([
            "--host",
            host,
            "--port",
            &port,
            "--access-key",
            "test-id",
            "--secret-key",
            "test-key",
        ]);
        command.arg(root.path().join("data")).env("RUST_LOG", "s3s_fs=info");
        let mut server =
            S3 { process: None, command, root, endpoint: format!("http://{host}:{port}") };
        server.resume().map(|()| server)
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn resume(&mut self) -> Result<()> {
        let path = self.root.path().join("log");
        let log = File::create(&path)?;
        self.process = Some(Child(self.command.stdout(log.try_clone()?).stderr(log).spawn()?));
        wait_until("s3s-fs ran", || Ok(fs::read_to_string(&path)?.contains("running")))
    }

    /// As a spec names a path in the bucket.
    pub fn location(&self, path: &str) -> String {
        format!(
            r#"{{"s3": {{"bucket": "bucket", "path": "{path}", "endpoint": "{}", "secretName": "s3"}}}}"#,
            self.endpoint
        )
    }

    /// Where the server keeps a path of the bucket.
    pub fn path(&self, path: &str) -> PathBuf {
        self.root.path().join("data/bucket").join(path)
    }

    /// The parts of uploads that are neither completed nor abandoned.
    pub fn loose_parts(&self) -> Result<usize> {
        let names =
            fs::read_dir(self.root.path().join("data"))?.flatten().map(|entry| entry.file_name());
        Ok(names.filter(|name| name.to_string_lossy().contains(".part-")).count())
    }

    /// The folders under `path` that hold any file.
    pub fn folders(&self, path: &str) -> Vec<PathBuf> {
        let all =
            fs::read_dir(self.path(path)).into_iter().flatten().flatten().map(|entry| entry.path());
        let mut used = Vec::from_iter(
            all.filter(|folder| fs::read_dir(folder).is_ok_and(|mut it| it.next().is_some())),
        );
        used.sort();
        used
    }
}
