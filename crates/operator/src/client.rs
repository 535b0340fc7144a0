//! A connection to one server. Every call has a time-out.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, RedisConnectionInfo, RedisError};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::credentials::{Credentials, OPERATOR_USER};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const REPLY_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Client {
    connection: MultiplexedConnection,
    driver: JoinHandle<()>,
}

impl Client {
    pub async fn connect(endpoint: SocketAddr, credentials: &Credentials) -> Result<Self> {
        let socket = timeout(CONNECT_TIMEOUT, TcpStream::connect(endpoint))
            .await
            .ok()
            .context("timed out")??;
        socket.set_nodelay(true)?;
        let mut client = match &credentials.tls {
            None => Self::over(socket).await?,
            Some(tls) => {
                let handshake = TlsConnector::from(Arc::new(tls.client_config()?))
                    .connect(endpoint.ip().into(), socket);
                Self::over(timeout(REPLY_TIMEOUT, handshake).await.ok().context("timed out")??)
                    .await?
            }
        };
        // The default user is the way back in if the operator's account, or its record, has been deleted.
        let own = credentials.password_of(OPERATOR_USER);
        let default = credentials.password.as_deref().unwrap_or_default();
        for (user, password) in [(OPERATOR_USER, &*own), ("default", default)] {
            match client.call(&command(["AUTH", user, password])).await {
                Ok(()) => return Ok(client),
                Err(error) if error.code() == Some("WRONGPASS") => {}
                Err(error) => return Err(error.into()),
            }
        }
        bail!("it takes neither the operator's password nor the cluster's")
    }

    async fn over(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Self> {
        let settings = RedisConnectionInfo::default().set_skip_set_lib_name();
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(REPLY_TIMEOUT));
        let (connection, driver) =
            MultiplexedConnection::new_with_config(&settings, stream, config).await?;
        Ok(Self { connection, driver: tokio::spawn(driver) })
    }

    pub async fn call<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, RedisError> {
        command.query_async(&mut self.connection).await
    }

    pub async fn call_all(&mut self, commands: &redis::Pipeline) -> Result<(), RedisError> {
        commands.exec_async(&mut self.connection).await
    }
}

impl Drop for Client {
    /// Otherwise the socket would stay open for as long as a hung server owed it a reply.
    fn drop(&mut self) {
        self.driver.abort();
    }
}

pub fn command<const N: usize>(words: [&str; N]) -> Cmd {
    let mut command = Cmd::new();
    command.arg(&words[..]);
    command
}
