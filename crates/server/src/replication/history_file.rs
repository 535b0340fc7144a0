//! The note of which history a server's AOF belongs to, and in which role it was written.
//!
//! An AOF does not say how far along it is. When every member of a group has restarted, the best copy is that of the
//! latest history's primary. The file is one line: `<replication id> primary|replica <Unix milliseconds>`.

use std::{fmt, fs, io};

use anyhow::{Context as _, Result};
use redoubt_engine::{Context, Role};
use tracing::warn;

use super::Replication;
use crate::settings::replace_file;

#[derive(PartialEq)]
pub struct Standing {
    history: String,
    role: &'static str,
    /// When this server took up the history.
    since: i64,
}

const ROLES: [&str; 2] = ["primary", "replica"];

fn is_kept(cx: &Context) -> bool {
    cx.config.appendonly && !cx.config.history_file.is_empty()
}

impl Standing {
    pub fn read(cx: &Context) -> Result<Option<Standing>> {
        let path = &cx.config.history_file;
        let text = match is_kept(cx).then(|| fs::read_to_string(path)) {
            None => return Ok(None),
            Some(Err(error)) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            Some(text) => text.with_context(|| format!("Cannot read the history file {path}"))?,
        };
        Standing::parse(&text).map(Some).with_context(|| {
            format!("The history file {path} is damaged. Without it this copy counts as the oldest; delete it to go on")
        })
    }

    fn parse(text: &str) -> Option<Standing> {
        let [history, role, since] = Vec::from_iter(text.split_whitespace())[..] else {
            return None;
        };
        Some(Standing {
            history: history
                .bytes()
                .all(|byte| byte.is_ascii_hexdigit())
                .then(|| history.into())?,
            role: ROLES.into_iter().find(|known| *known == role)?,
            since: since.parse().ok()?,
        })
    }
}

impl fmt::Display for Standing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.history, self.role, self.since)
    }
}

impl Replication {
    /// A server that is a primary only because it has started says nothing new about its data, so it is noted once it
    /// `is_appointed` or has replicas.
    pub(super) fn note_standing(&mut self, cx: &Context, is_appointed: bool) {
        let role = match self.role() {
            _ if !is_kept(cx) => return,
            Role::Primary if is_appointed || !self.replicas.is_empty() => ROLES[0],
            Role::Replica { link_up: true } => ROLES[1],
            _ => return,
        };
        let history = self.history.id().to_string();
        if self
            .standing
            .as_ref()
            .is_some_and(|noted| (&noted.history, noted.role) == (&history, role))
        {
            return;
        }
        let standing = Standing { history, role, since: cx.now() };
        match replace_file(cx.config.history_file.as_ref(), format!("{standing}\n").as_bytes()) {
            Ok(()) => (self.standing, self.cannot_note_standing) = (Some(standing), false),
            Err(_) if std::mem::replace(&mut self.cannot_note_standing, true) => {}
            Err(error) => warn!("Cannot write the history file, and will keep trying: {error}"),
        }
    }
}
