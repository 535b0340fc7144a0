//! A connection to one server. Every call has a time-out.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, bail};
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Cmd, FromRedisValue, IntoConnectionInfo, RedisConnectionInfo, RedisError,
};

use crate::record::Credentials;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const REPLY_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Client {
    connection: MultiplexedConnection,
    /// The server took the password in force, and not an earlier one.
    pub password_is_current: bool,
}

impl Client {
    pub async fn connect(endpoint: SocketAddr, credentials: &Credentials) -> Result<Self> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(Some(REPLY_TIMEOUT));
        let target = (endpoint.ip().to_string(), endpoint.port())
            .into_connection_info()?
            .set_redis_settings(RedisConnectionInfo::default().set_skip_set_lib_name());
        let mut connection = redis::Client::open(target)?
            .get_multiplexed_async_connection_with_config(&config)
            .await?;
        for (age, password) in credentials.passwords().iter().enumerate() {
            let attempt =
                if password.is_empty() { command(["PING"]) } else { command(["AUTH", password]) };
            match attempt.exec_async(&mut connection).await {
                Err(error) if error.is_io_error() => return Err(error.into()),
                Err(error) if error.code() != Some("LOADING") => {}
                _ => return Ok(Self { connection, password_is_current: age == 0 }),
            }
        }
        bail!("it takes none of the cluster's passwords")
    }

    pub async fn call<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, RedisError> {
        command.query_async(&mut self.connection).await
    }
}

pub fn command<const N: usize>(words: [&str; N]) -> Cmd {
    let mut command = Cmd::new();
    command.arg(&words[..]);
    command
}
