//! `cargo xtask e2e`: the chart, the image and the operator on a real Kubernetes, under a client that checks every
//! acknowledged write.

mod access;
mod backups;
mod capacity;
mod changes;
mod cluster;
mod conduct;
mod copies;
mod damage;
mod durability;
mod faults;
pub mod image;
mod kube;
mod memory;
mod metrics;
mod operator;
mod platform;
mod plugin;
mod reach;
mod sentinel_mode;
mod snapshot;
mod stores;
mod writer;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use cluster::Cluster;
use kube::Kube;
use writer::Writer;

#[derive(clap::Args)]
pub struct Options {
    /// Run only the short set that CI runs
    #[arg(long, conflicts_with = "only")]
    quick: bool,
    /// Leave out the scenarios before this one
    #[arg(long, value_name = "NAME")]
    from: Option<String>,
    /// Run only these scenarios
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    only: Vec<String>,
    /// The cargo profile of the image's binary
    #[arg(long, default_value = "dev")]
    profile: String,
    /// Test this binary in the lab, and build no image from the Dockerfile
    #[arg(long, conflicts_with = "kubeconfig")]
    binary: Option<PathBuf>,
    /// A binary of an earlier release, for the scenario `released`
    #[arg(
        long,
        requires = "released_checkout",
        conflicts_with = "kubeconfig",
        value_name = "BINARY"
    )]
    released: Option<PathBuf>,
    /// A checkout of that release, for its chart and its manifests
    #[arg(long, value_name = "FOLDER", requires = "released")]
    released_checkout: Option<PathBuf>,
    /// Use this cluster instead of the lab; this machine must reach its Service addresses
    #[arg(long, requires = "image")]
    kubeconfig: Option<PathBuf>,
    /// A Redoubt image that the cluster can pull, as REPOSITORY:TAG
    #[arg(long, requires = "kubeconfig")]
    image: Option<String>,
    /// Leave everything running afterwards
    #[arg(long)]
    keep: bool,
    /// After a scenario fails, go on with new clusters
    #[arg(long)]
    keep_going: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Tier {
    Quick,
    Full,
    /// It acts on nodes or on the whole Kubernetes cluster.
    LabOnly,
    /// It is for the lab too, and so long that it runs only if `--only` names it.
    Named,
    /// It needs `--released`.
    Released,
}

/// What every scenario starts from and leaves behind: `demo`, Ready with three shards, under the writer.
struct Stage<'a> {
    kube: &'a Kube,
    demo: Cluster<'a>,
    writer: Writer,
}

impl Stage<'_> {
    /// Clears away what a failed scenario has left.
    fn renew(&mut self) -> Result<()> {
        let kube = self.kube;
        kube.kubectl(&["delete", "redisclusters", "--all"])?;
        kube.kubectl(&["delete", "pods,pvc,secrets", "--selector", "redoubt.dev/cluster"])?;
        self.demo = Cluster::apply(kube, "demo", "{}")?;
        self.demo.wait_ready()?;
        let stalled = std::mem::take(&mut self.writer.stalled);
        self.writer = Writer::start(kube, &self.demo, writer::Kind::Cluster)?;
        self.writer.stalled = stalled;
        Ok(())
    }
}

type Scenario = fn(&mut Stage) -> Result<()>;

const SCENARIOS: &[(&str, Tier, Scenario)] = &[
    ("scale", Tier::Quick, changes::scale),
    ("objects", Tier::Quick, conduct::objects),
    ("refusals", Tier::Quick, conduct::refusals),
    ("config", Tier::Quick, changes::config),
    ("password", Tier::Quick, access::password),
    ("proxy", Tier::Quick, reach::proxy),
    ("metadata", Tier::Full, platform::metadata),
    ("hibernate", Tier::Full, conduct::hibernate),
    ("readiness", Tier::Full, faults::readiness),
    ("resize", Tier::Full, capacity::resize),
    ("plugin", Tier::Full, plugin::story),
    ("users", Tier::Full, access::users),
    ("roll", Tier::Full, changes::roll),
    ("bad-image", Tier::Full, changes::bad_image),
    ("pause", Tier::Full, conduct::pause),
    ("crash", Tier::Full, faults::crash),
    ("all-pods", Tier::Full, faults::all_pods),
    ("lost-claim", Tier::Full, faults::lost_claim),
    ("lost-objects", Tier::Full, faults::lost_objects),
    ("lost-shard", Tier::Full, faults::lost_shard),
    ("slow-load", Tier::Full, faults::slow_load),
    ("sick", Tier::Full, conduct::sick),
    ("foreign", Tier::Full, conduct::foreign),
    ("recreate", Tier::Full, conduct::recreate),
    ("expose", Tier::LabOnly, reach::expose),
    ("metrics", Tier::LabOnly, metrics::story),
    ("backup", Tier::LabOnly, backups::story),
    ("stores", Tier::LabOnly, stores::story),
    ("mesh", Tier::LabOnly, platform::mesh),
    ("gitops", Tier::LabOnly, platform::gitops),
    ("limit-range", Tier::LabOnly, capacity::limit_range),
    ("filling", Tier::LabOnly, capacity::filling),
    ("copy", Tier::LabOnly, copies::cluster),
    ("copy-replicated", Tier::LabOnly, copies::replicated),
    ("copy-sentinel", Tier::LabOnly, copies::sentinel),
    ("restore", Tier::LabOnly, copies::restore),
    ("orphans", Tier::LabOnly, copies::orphans),
    ("released", Tier::Released, copies::released),
    ("no-room", Tier::LabOnly, faults::no_room),
    ("deleted-node", Tier::LabOnly, faults::deleted_node),
    ("damaged-aof", Tier::LabOnly, damage::story),
    ("too-large", Tier::LabOnly, memory::too_large),
    ("full-cache", Tier::LabOnly, memory::full_cache),
    ("grow", Tier::LabOnly, changes::grow),
    ("drain", Tier::LabOnly, changes::drain),
    ("power-off", Tier::LabOnly, faults::power_off),
    ("cut-off", Tier::LabOnly, faults::cut_off),
    ("quiet", Tier::LabOnly, operator::quiet),
    ("fifty", Tier::Named, operator::fifty),
    ("standby", Tier::LabOnly, operator::standby),
    ("lease", Tier::LabOnly, operator::lease),
    ("upgrade", Tier::LabOnly, operator::upgrade),
    ("tls", Tier::LabOnly, access::tls),
    ("durability", Tier::LabOnly, durability::story),
    ("sentinel-tls", Tier::LabOnly, sentinel_mode::tls),
    ("sentinel", Tier::LabOnly, sentinel_mode::story),
];

pub fn run(options: &Options) -> Result<()> {
    let in_lab = options.kubeconfig.is_none();
    let runnable = || {
        SCENARIOS.iter().filter(|(_, tier, _)| match tier {
            Tier::Quick | Tier::Full => true,
            Tier::LabOnly => in_lab,
            Tier::Named => in_lab && !options.only.is_empty(),
            Tier::Released => options.released.is_some(),
        })
    };
    let names: Vec<_> = runnable().map(|(name, ..)| *name).collect();
    for name in options.only.iter().chain(&options.from) {
        ensure!(
            names.contains(&name.as_str()),
            "no scenario '{name}' here: choose from {}",
            names.join(", ")
        );
    }
    let is_early = |name: &str| options.from.as_ref().is_some_and(|first| first != name);
    let chosen = runnable().skip_while(|(name, ..)| is_early(name)).filter(|(name, tier, _)| {
        (options.only.is_empty() || options.only.iter().any(|only| only == name))
            && (!options.quick || *tier == Tier::Quick)
    });

    let mut kube = match (&options.kubeconfig, &options.image) {
        (Some(kubeconfig), Some(image)) => Kube::named(kubeconfig, image)?,
        _ => Kube::lab(&options.profile, options.binary.as_deref())?,
    };
    kube.keep = options.keep;
    kube.released_checkout =
        options.released_checkout.as_deref().map(std::path::absolute).transpose()?;
    options.released.iter().try_for_each(|binary| kube.load_released(binary))?;
    let play = || -> Result<usize> {
        let (demo, took) = first_cluster(&kube)?;
        println!("time to Ready: {:.1} s", took.as_secs_f64());
        let mut stage = Stage {
            kube: &kube,
            writer: Writer::start(&kube, &demo, writer::Kind::Cluster)?,
            demo,
        };
        let (mut passed, mut failed, began) = (0, Vec::new(), Instant::now());
        for (name, _, scenario) in chosen {
            println!("{name}, at {} s", began.elapsed().as_secs());
            match scenario(&mut stage).with_context(|| format!("scenario {name} failed")) {
                Ok(()) => passed += 1,
                Err(error) if options.keep_going => {
                    println!("{error:#}");
                    kube.print_state();
                    failed.push(*name);
                    stage.renew()?;
                }
                Err(error) => return Err(error),
            }
        }
        ensure!(failed.is_empty(), "{passed} passed, and these failed: {}", failed.join(", "));
        // The quick set runs on machines of any speed, so it only reports its stalls.
        let stalled = stage.writer.stalled.join("; ");
        ensure!(
            options.quick || stalled.is_empty(),
            "the client stalled for a second or more in: {stalled}"
        );
        Ok(passed)
    };
    let passed = play().inspect_err(|_| kube.print_state())?;
    println!("e2e: {passed} passed, 0 failed");
    Ok(())
}

/// From `kubectl apply` to Ready, in a new lab.
pub fn time_to_ready(profile: &str) -> Result<Duration> {
    Ok(first_cluster(&Kube::lab(profile, None)?)?.1)
}

fn first_cluster(kube: &Kube) -> Result<(Cluster<'_>, Duration)> {
    kube.helm_operator("install", "charts/redoubt", &kube.image, "")?;
    let started = Instant::now();
    let demo = Cluster::apply(kube, "demo", "{}")?;
    demo.wait_ready()?;
    let took = started.elapsed();
    demo.expect_shape(3, 6)?;
    Ok((demo, took))
}
