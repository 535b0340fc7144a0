//! One pass over one cluster: observe, admit, plan, act.

use anyhow::Result;

use crate::act::{self, Actor, configure};
use crate::admit::admit;
use crate::observe::{self, Picture};
use crate::plan::{self, Goal, Reason, Verdict};
use crate::platform::Platform;
use crate::record::Record;
use crate::resource::{Invalid, Spec};

pub struct Request {
    pub spec: Result<Spec, Invalid>,
    /// Apart from the spec, so that a mistake elsewhere in it cannot end a pause.
    pub paused: bool,
}

#[derive(Default)]
pub struct Report {
    pub verdict: Verdict,
    pub image: String,
    pub formed: bool,
    /// A step was taken, so there is news to look at.
    pub acted: bool,
    /// The steps that failed. They are in the verdict too.
    pub failures: Vec<anyhow::Error>,
}

pub async fn pass(platform: &mut impl Platform, request: Request) -> Result<Report> {
    let mut stored = platform.load().await?;
    let mut record = stored.clone().map_or_else(Record::new, Ok)?;
    let members = platform.members().await?;
    let mut seen = observe::survey(platform.cluster(), members, &record.credentials).await;

    let mut report = Report::default();
    let mut objections = Vec::new();
    match request.spec {
        Err(invalid) => objections.push(invalid.into()),
        Ok(_) if request.paused => {}
        Ok(spec) => objections.extend(admit(platform, &mut record, &seen, spec).await.err()),
    }
    if let Some(spec) = record.accepted.clone() {
        if !request.paused {
            match platform.password(&spec, record.credentials.password()).await {
                Ok(password) if record.credentials.passwords().first() != Some(&password) => {
                    record.credentials.set_password(password);
                    seen = observe::survey(platform.cluster(), seen.members, &record.credentials)
                        .await;
                }
                Err(error) if record.credentials.passwords().is_empty() => return Err(error),
                result => objections.extend(result.err()),
            }
            if stored.is_none() {
                recover_cluster_secret(&mut record, &seen).await?;
            }
        }
        let plan = plan::plan(&Goal::of(&spec), &record.memory, &seen);
        record.memory = plan.memory;
        report.verdict = plan.verdict;
        report.formed = record.memory.formed;
        report.image = spec.image.clone().unwrap_or_default();
        if !request.paused {
            save_if_changed(platform, &mut stored, &record).await?;
            objections.extend(platform.maintain(&spec).await.err());
            let outcome = Actor { platform, spec: &spec, record: &record, seen: &seen }
                .run(&plan.steps)
                .await;
            report.acted = outcome.failures.len() < plan.steps.len();
            objections.extend(outcome.failures);
            record.memory.restart_only.extend(outcome.restart_only);
            save_if_changed(platform, &mut stored, &record).await?;
        }
    }

    for error in objections {
        match error.downcast_ref::<Invalid>() {
            Some(invalid) => report.verdict.add(Reason::InvalidSpec, invalid.to_string()),
            None => {
                report.verdict.add(Reason::StepFailed, explain(&error));
                report.failures.push(error);
            }
        }
    }
    if request.paused {
        report
            .verdict
            .add(Reason::Paused, "spec.paused is true, so the operator only watches".into());
    }
    Ok(report)
}

/// An error and its causes, without the repeats that libraries add.
pub fn explain(error: &anyhow::Error) -> String {
    let mut text = String::new();
    for cause in error.chain() {
        let (part, last) = match cause.downcast_ref() {
            Some(kube::Error::Api(status)) => (status.message.clone(), true),
            _ => (cause.to_string(), false),
        };
        if !text.contains(&part) {
            text += if text.is_empty() { "" } else { ": " };
            text += &part;
        }
        if last {
            break;
        }
    }
    text
}

async fn save_if_changed(
    platform: &mut impl Platform,
    stored: &mut Option<Record>,
    record: &Record,
) -> Result<()> {
    if stored.as_ref() != Some(record) {
        platform.save(record).await?;
        *stored = Some(record.clone());
    }
    Ok(())
}

/// If the record was deleted under running servers, new members still need the secret that those use.
async fn recover_cluster_secret(record: &mut Record, seen: &Picture) -> Result<()> {
    if let Some(id) = seen.members.keys().find(|id| seen.server(**id).is_some()) {
        let mut client = act::connect(seen, *id, record).await?;
        if let Some(secret) = configure::get(&mut client, "cluster-secret").await? {
            record.credentials.cluster_secret = secret;
        }
    }
    Ok(())
}
