//! A connection that moves to wherever the cluster redirects it.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use redis::{
    Cmd, Connection, ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo, RedisError,
    TlsCertificates, Value,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MOST_REDIRECTS: usize = 16;

type Address = (String, u16);

pub struct Session {
    address: Address,
    connections: HashMap<Address, Connection>,
    /// The AUTH command that every new connection starts with.
    login: Option<Cmd>,
    tls: Option<TlsCertificates>,
    in_transaction: bool,
}

impl Session {
    pub fn open(
        address: Address,
        login: Option<Cmd>,
        tls: Option<TlsCertificates>,
    ) -> Result<Self> {
        let mut session =
            Self { address, connections: HashMap::new(), login, tls, in_transaction: false };
        session.connection()?;
        Ok(session)
    }

    pub fn address(&self) -> String {
        format!("{}:{}", self.address.0, self.address.1)
    }

    fn connection(&mut self) -> Result<&mut Connection> {
        if !self.connections.contains_key(&self.address) {
            let connection = self
                .connect()
                .map_err(|error| anyhow!("cannot connect to {}: {error}", self.address()))?;
            self.connections.insert(self.address.clone(), connection);
        }
        Ok(self.connections.get_mut(&self.address).expect("it was just connected"))
    }

    fn connect(&self) -> Result<Connection, RedisError> {
        let settings = RedisConnectionInfo::default().set_skip_set_lib_name();
        let target = self.address.clone().into_connection_info()?.set_redis_settings(settings);
        let client = match self.tls.clone() {
            Some(certificates) => {
                let (host, port) = self.address.clone();
                let address =
                    ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None };
                redis::Client::build_with_tls(target.set_addr(address), certificates)?
            }
            None => redis::Client::open(target)?,
        };
        let mut connection = client.get_connection_with_timeout(CONNECT_TIMEOUT)?;
        if let Some(login) = &self.login {
            login.exec(&mut connection)?;
        }
        Ok(connection)
    }

    pub fn send(&mut self, words: &[Vec<u8>]) -> Result<Value> {
        let mut command = Cmd::new();
        words.iter().for_each(|word| _ = command.arg(&word[..]));
        for _ in 0..MOST_REDIRECTS {
            self.connection()?;
            let reply = match self.exchange(&command) {
                // A server that agrees to stop only hangs up.
                Err(_) if words[0].eq_ignore_ascii_case(b"shutdown") => Value::Okay,
                reply => reply?,
            };
            // On another connection a queued command would run at once, outside its transaction.
            let Some((asking, address)) = self.redirect(&reply).filter(|_| !self.in_transaction)
            else {
                match &*words[0].to_ascii_lowercase() {
                    b"auth" if reply == Value::Okay => {
                        self.login = Some(command);
                        self.connections.retain(|address, _| *address == self.address);
                    }
                    b"multi" if reply == Value::Okay => self.in_transaction = true,
                    b"exec" | b"discard" | b"reset" => self.in_transaction = false,
                    _ => {}
                }
                return Ok(reply);
            };
            self.address = address;
            if asking {
                self.exchange(&redis::cmd("ASKING"))?;
            }
        }
        bail!("gave up after {MOST_REDIRECTS} redirects")
    }

    fn redirect(&self, reply: &Value) -> Option<(bool, Address)> {
        let Value::ServerError(error) = reply else { return None };
        let asking = ["MOVED", "ASK"].iter().position(|code| *code == error.code())? == 1;
        let (host, port) = error.details()?.split_once(' ')?.1.rsplit_once(':')?;
        // No host means the one that answered.
        Some((
            asking,
            (if host.is_empty() { &self.address.0 } else { host }.to_owned(), port.parse().ok()?),
        ))
    }

    fn exchange(&mut self, command: &Cmd) -> Result<Value> {
        let sent = self.connection()?.send_packed_command(&command.get_packed_command());
        sent.map_err(|error| self.lose_connection(&error))?;
        self.receive()
    }

    pub fn receive(&mut self) -> Result<Value> {
        let reply = self.connection()?.recv_response();
        reply.map_err(|error| self.lose_connection(&error))
    }

    /// The command is not sent again, because it may have run.
    fn lose_connection(&mut self, error: &RedisError) -> anyhow::Error {
        self.connections.remove(&self.address);
        self.in_transaction = false;
        anyhow!("lost the connection to {}: {error}", self.address())
    }
}
