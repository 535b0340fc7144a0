//! Builds the picture that the planner decides from: the platform's members, and what each server says.

mod server;

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, stream};

#[cfg(test)]
pub use server::Peer;
pub use server::{Link, Migrations, NodeId, Server};

use crate::act::{accounts, configure};
use crate::client::{Client, command};
use crate::config::ANNOUNCED_IP;
use crate::credentials::Credentials;
use crate::member::{Member, MemberId, Process};

/// Keeps a large cluster within the usual limit on open files.
pub const CONNECTIONS_AT_ONCE: usize = 128;

#[derive(Clone, Debug, Default)]
pub struct Picture {
    pub cluster: String,
    /// Seconds since the Unix epoch.
    pub now: u64,
    /// Every member of which anything exists.
    pub members: BTreeMap<MemberId, Member>,
    /// One for each member whose process could be asked.
    pub answers: BTreeMap<MemberId, Answer>,
}

#[derive(Clone, Debug)]
pub enum Answer {
    /// No usable answer, and why. That says nothing about what the member holds.
    Silent(String),
    Loading,
    Live(Box<Server>),
}

impl Picture {
    pub fn servers(&self) -> impl Iterator<Item = (MemberId, &Server)> {
        self.answers.keys().filter_map(|id| Some((*id, self.server(*id)?)))
    }

    pub fn server(&self, id: MemberId) -> Option<&Server> {
        match self.answers.get(&id) {
            Some(Answer::Live(server)) => Some(server),
            _ => None,
        }
    }
}

pub async fn survey(
    cluster: &str,
    members: BTreeMap<MemberId, Member>,
    credentials: &Credentials,
) -> Picture {
    let questions: Vec<_> = (members.iter())
        .filter(|(_, member)| {
            matches!(member.process, Process::Running | Process::Stranded { fenced: false })
        })
        .map(|(id, member)| async move {
            (
                *id,
                ask(member, credentials)
                    .await
                    .unwrap_or_else(|error| Answer::Silent(error.to_string())),
            )
        })
        .collect();
    let answers = stream::iter(questions).buffer_unordered(CONNECTIONS_AT_ONCE).collect().await;
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    Picture { cluster: cluster.to_owned(), now, members, answers }
}

async fn ask(member: &Member, credentials: &Credentials) -> Result<Answer> {
    let mut client =
        Client::connect(member.endpoint.context("it has no address yet")?, credentials).await?;
    let server = match read_server(&mut client, credentials).await {
        Ok(Some(server)) => server,
        Ok(None) => return Ok(Answer::Loading),
        Err(error) if error.downcast_ref().and_then(redis::RedisError::code) == Some("LOADING") => {
            return Ok(Answer::Loading);
        }
        Err(error) => return Err(error),
    };
    // Pod addresses are reused, and a pod's status can be out of date.
    let announced = server.me().address.map(|address| address.ip());
    let configured = member.config.get(ANNOUNCED_IP).and_then(|ip| ip.parse().ok());
    let expected = [configured, member.address.map(|address| address.ip())];
    ensure!(
        announced.is_some() && expected.contains(&announced),
        "another server answers at its address"
    );
    Ok(Answer::Live(Box::new(server)))
}

/// `None` while the server loads its data.
async fn read_server(client: &mut Client, credentials: &Credentials) -> Result<Option<Server>> {
    let info: String = client.call(&command(["INFO"])).await?;
    if server::is_loading(&info) {
        return Ok(None);
    }
    let nodes: String = client.call(&command(["CLUSTER", "NODES"])).await?;
    let cluster_info: String = client.call(&command(["CLUSTER", "INFO"])).await?;
    let migrations =
        Migrations::parse(client.call(&command(["CLUSTER", "GETSLOTMIGRATIONS"])).await?);
    let server = Server::parse(&(info + "\n" + &cluster_info), &nodes, migrations)?;
    let stale_accounts = !accounts::are_current(client, credentials).await?;
    let stale_certificate = match &credentials.tls {
        Some(tls) => {
            !tls.is_loaded_from(&configure::get(client, "tls-cert-file").await?.unwrap_or_default())
        }
        None => false,
    };
    Ok(Some(Server { stale_accounts, stale_certificate, ..server }))
}
