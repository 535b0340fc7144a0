//! The Kubernetes under test: the lab, or a cluster that the user named. No other configuration is ever read.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::image;
use crate::workspace::{self, output, root};

pub const LAB_IMAGE: &str = concat!("localhost/redoubt:", env!("CARGO_PKG_VERSION"));
/// The same image under another name, to upgrade to.
pub const NEXT_LAB_IMAGE: &str = "localhost/redoubt:next";
pub const RELEASED_LAB_IMAGE: &str = "localhost/redoubt:released";
const SHORTEST_POLL: Duration = Duration::from_millis(300);
const LONGEST_POLL: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(300);

pub struct Kube {
    /// `None` in the lab.
    kubeconfig: Option<PathBuf>,
    pub image: String,
    /// For the kubectl plugin.
    pub binary: PathBuf,
    pub namespace: &'static str,
    pub operator_namespace: &'static str,
    pub keep: bool,
    pub released_checkout: Option<PathBuf>,
}

pub fn scratch() -> PathBuf {
    workspace::target_dir().join("e2e")
}

pub fn python_tool(name: &str) -> PathBuf {
    scratch().join("venv/bin").join(name)
}

fn install_python_tools() -> Result<()> {
    let requirements = root().join("crates/xtask/e2e/requirements.txt");
    let (venv, wanted) = (scratch().join("venv"), fs::read(&requirements)?);
    if fs::read(venv.join("installed")).ok().as_ref() != Some(&wanted) {
        output(Command::new("python3").args(["-m", "venv", "--clear"]).arg(&venv))?;
        output(
            Command::new(python_tool("pip")).args(["install", "--requirement"]).arg(requirements),
        )?;
        fs::write(venv.join("installed"), wanted)?;
    }
    Ok(())
}

fn kube_lab() -> Command {
    Command::new(root().join("crates/xtask/kube-lab/kube-lab"))
}

pub fn lab(args: &[&str]) -> Result<()> {
    output(kube_lab().args(args)).map(drop)
}

/// Where the lab keeps a claim's files.
pub fn volume(claim_uid: &str) -> PathBuf {
    let state = std::env::var_os("KUBE_LAB_STATE").unwrap_or_else(|| "/var/tmp/kube-lab".into());
    Path::new(&state).join(format!("volumes/lab-{claim_uid}"))
}

/// Puts a binary on every node, as images of these names.
fn load_binary(binary: &Path, names: &[&str]) -> Result<()> {
    let stripped = scratch().join("redoubt");
    output(Command::new("strip").arg("-o").arg(&stripped).arg(binary))?;
    names.iter().try_for_each(|name| lab(&["image", name, &stripped.to_string_lossy()]))
}

/// Polls until `holds` does. An error counts as not yet, and is shown if time runs out.
pub fn wait_for(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<Duration> {
    let started = Instant::now();
    loop {
        match holds() {
            Ok(true) => return Ok(started.elapsed()),
            result if started.elapsed() > PATIENCE => {
                bail!("gave up waiting for {what}: {result:?}")
            }
            // Each look starts kubectl, which would take a third of a core through a long wait.
            _ => sleep((started.elapsed() / 10).clamp(SHORTEST_POLL, LONGEST_POLL)),
        }
    }
}

impl Kube {
    /// The image is built from the Dockerfile, unless a `binary` is given.
    pub fn lab(profile: &str, binary: Option<&Path>) -> Result<Self> {
        install_python_tools()?;
        workspace::run(kube_lab().arg("install"))?;
        let images = [LAB_IMAGE, NEXT_LAB_IMAGE];
        if binary.is_none() {
            image::build(&images, profile)?;
        }
        let kube = Self {
            kubeconfig: None,
            binary: workspace::binary_to_test(binary, profile)?,
            image: LAB_IMAGE.to_owned(),
            namespace: "default",
            operator_namespace: "redoubt-system",
            keep: false,
            released_checkout: None,
        };
        lab(&["up"])?;
        match binary {
            Some(binary) => load_binary(binary, &images)?,
            None => images.iter().try_for_each(|image| lab(&["load", image]))?,
        }
        Ok(kube)
    }

    pub fn load_released(&self, binary: &Path) -> Result<()> {
        load_binary(binary, &[RELEASED_LAB_IMAGE])
    }

    /// The same Kubernetes, in a new namespace.
    pub fn new_namespace(&self, namespace: &'static str) -> Result<Self> {
        self.kubectl(&["create", "namespace", namespace])?;
        let kube = Self {
            kubeconfig: self.kubeconfig.clone(),
            image: self.image.clone(),
            binary: self.binary.clone(),
            namespace,
            keep: true,
            released_checkout: None,
            ..*self
        };
        wait_for("its service account", || kube.get(&["sa", "default"], "{}").map(|_| true))?;
        Ok(kube)
    }

    pub fn delete_namespace(&self) -> Result<()> {
        self.kubectl(&["delete", "namespace", self.namespace]).map(drop)
    }

    pub fn named(kubeconfig: &Path, image: &str) -> Result<Self> {
        install_python_tools()?;
        let kubeconfig = kubeconfig
            .canonicalize()
            .with_context(|| format!("cannot find {}", kubeconfig.display()))?;
        let namespace = "redoubt-e2e";
        // Kept until the namespace is known to be ours.
        let mut kube = Self {
            kubeconfig: Some(kubeconfig),
            binary: workspace::build_redoubt("dev")?,
            image: image.into(),
            namespace,
            operator_namespace: namespace,
            keep: true,
            released_checkout: None,
        };
        kube.kubectl(&["create", "namespace", namespace])?;
        kube.keep = false;
        Ok(kube)
    }

    pub fn is_lab(&self) -> bool {
        self.kubeconfig.is_none()
    }

    /// A program that runs as a client of the cluster.
    pub fn client(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = if self.is_lab() { kube_lab() } else { Command::new("env") };
        match &self.kubeconfig {
            None => command.arg("run"),
            Some(path) => command.env("KUBECONFIG", path),
        };
        command.env_remove("KUBERNETES_SERVICE_HOST").env_remove("KUBERNETES_SERVICE_PORT");
        command.current_dir(root()).arg(program);
        command
    }

    pub fn kubectl(&self, args: &[&str]) -> Result<String> {
        self.kubectl_in(self.namespace, args)
    }

    pub fn kubectl_in(&self, namespace: &str, args: &[&str]) -> Result<String> {
        Ok(output(self.client("kubectl").args(["--namespace", namespace]).args(args))?
            .trim()
            .to_owned())
    }

    /// `kubectl get WHAT...`, through a JSONPath.
    pub fn get(&self, what: &[&str], path: &str) -> Result<String> {
        self.kubectl(&[&["get"], what, &["--output", &format!("jsonpath={path}")]].concat())
    }

    pub fn apply(&self, manifest: &str) -> Result<()> {
        let path = scratch().join("applied.yaml");
        fs::write(&path, manifest)?;
        self.kubectl(&["apply", "--filename", &path.to_string_lossy()]).map(drop)
    }

    pub fn helm(&self, args: &[&str]) -> Result<String> {
        output(self.client("helm").args(args).args(["--namespace", self.operator_namespace]))
    }

    pub fn secret(&self, name: &str, key: &str) -> Result<String> {
        let template = format!("--output=go-template={{{{index .data {key:?} | base64decode}}}}");
        self.kubectl(&["get", "secret", name, &template])
    }

    /// Installs or upgrades the operator. `more` is empty, or values as `--set` takes them.
    pub fn helm_operator(&self, verb: &str, chart: &str, image: &str, more: &str) -> Result<()> {
        let (repository, tag) =
            image.rsplit_once(':').context("the image must be REPOSITORY:TAG")?;
        let watched = if self.is_lab() { "" } else { self.namespace };
        let values = format!(
            "image.repository={repository},image.tag={tag},watchNamespace={watched},{more}"
        );
        let values = values.trim_end_matches(',');
        self.helm(&[verb, "redoubt", chart, "--create-namespace", "--wait", "--set", values])
            .map(drop)
    }

    pub fn print_state(&self) {
        let operator =
            ["logs", "--selector", "app.kubernetes.io/name=redoubt-operator", "--tail", "60"];
        for printed in [
            self.kubectl(&["get", "redisclusters,pods", "--all-namespaces", "--output", "wide"]),
            self.kubectl(&[
                "logs",
                "--selector",
                "redoubt.dev/cluster",
                "--prefix",
                "--tail",
                "15",
            ]),
            self.kubectl_in(self.operator_namespace, &operator),
        ] {
            eprintln!("{}\n", printed.unwrap_or_else(|error| error.to_string()));
        }
    }

    fn clean_up(&self) -> Result<()> {
        if self.is_lab() {
            return lab(&["down"]);
        }
        let uninstalled = self.helm(&["uninstall", "redoubt"]);
        self.delete_namespace().and(uninstalled).map(drop)
    }
}

impl Drop for Kube {
    fn drop(&mut self) {
        if !self.keep
            && let Err(error) = self.clean_up()
        {
            eprintln!("cannot clean up: {error:#}");
        }
    }
}
