//! Changes the users of a running server.

use redis::RedisError;

use crate::client::{Client, command};
use crate::credentials::{Credentials, Holder};

/// It has no password, so no one can log in as it.
const TRIAL_USER: &str = "redoubt-trial";

pub async fn are_current(
    client: &mut Client,
    credentials: &Credentials,
    holder: Holder,
) -> Result<bool, RedisError> {
    let present: Vec<String> = client.call(&command(["ACL", "USERS"])).await?;
    Ok(credentials.users(holder).iter().all(|(name, _)| present.contains(name)))
}

/// Each user changes in one command, so its clients stay logged in.
pub async fn set(
    client: &mut Client,
    credentials: &Credentials,
    holder: Holder,
) -> Result<(), RedisError> {
    let users = credentials.users(holder);
    let present: Vec<String> = client.call(&command(["ACL", "USERS"])).await?;
    for name in present.iter().filter(|name| users.iter().all(|(wanted, _)| wanted != *name)) {
        client.call::<()>(&command(["ACL", "DELUSER", name])).await?;
    }
    for (name, arguments) in &users {
        client.call::<()>(command(["ACL", "SETUSER", name]).arg(arguments)).await?;
    }
    Ok(())
}

/// What the server has against these rules, if anything.
pub async fn judge(client: &mut Client, rules: &[String]) -> Result<Option<String>, RedisError> {
    match client.call(command(["ACL", "SETUSER", TRIAL_USER, "reset"]).arg(rules)).await {
        Ok(()) => client.call(&command(["ACL", "DELUSER", TRIAL_USER])).await.map(|()| None),
        Err(error) if error.code() == Some("ERR") => {
            Ok(Some(error.detail().unwrap_or_default().to_owned()))
        }
        Err(error) => Err(error),
    }
}
