//! Connections to other servers.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, ToSocketAddrs};
use std::time::Duration;

use redoubt_engine::config::Config;
use rustls::{ClientConnection, Stream};
use socket2::{Domain, Type};

use super::encrypted::Encrypted;
use super::{Socket, Tls};

/// How this server calls others.
#[derive(Clone)]
pub struct Dialer {
    source: Option<IpAddr>,
    tls: Option<Tls>,
}

impl Dialer {
    pub fn new(config: &Config, tls: Option<&Tls>) -> Dialer {
        Dialer { source: config.bind_source_addr.parse().ok(), tls: tls.cloned() }
    }

    fn unconnected(&self, address: SocketAddr) -> io::Result<socket2::Socket> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if let Some(source) = self.source {
            socket.bind(&SocketAddr::new(source, 0).into())?;
        }
        socket.set_tcp_nodelay(true)?;
        Ok(socket)
    }

    /// Begins a connection without waiting. Give it to [`Dialer::established`] once it is writable.
    pub fn begin(&self, address: SocketAddr) -> io::Result<mio::net::TcpStream> {
        let socket = self.unconnected(address)?;
        socket.set_nonblocking(true)?;
        match socket.connect(&address.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => Ok(mio::net::TcpStream::from_std(socket.into())),
        }
    }

    pub fn established(&self, stream: mio::net::TcpStream) -> io::Result<Socket> {
        Ok(wrap(stream, self.tls.as_ref().map(Tls::begin_session).transpose()?))
    }

    /// Tries each address of `host` for up to `timeout`.
    pub fn connect(&self, host: &str, port: u16, timeout: Duration) -> io::Result<Dialed> {
        let mut last_error = io::Error::from(io::ErrorKind::AddrNotAvailable);
        for address in (host, port).to_socket_addrs()? {
            let attempt = self.unconnected(address).and_then(|socket| {
                socket.connect_timeout(&address.into(), timeout).map(|()| socket)
            });
            match attempt {
                Ok(socket) => {
                    let session = self.tls.as_ref().map(Tls::begin_session).transpose()?;
                    return Ok(Dialed { stream: socket.into(), session });
                }
                Err(error) => last_error = error,
            }
        }
        Err(last_error)
    }
}

pub struct Dialed {
    /// For time-outs and shutting down. Bytes go through the `Dialed`.
    pub stream: TcpStream,
    session: Option<ClientConnection>,
}

impl Dialed {
    /// Makes it fit for the event loop. It may hold input that no event will announce.
    pub fn into_socket(self) -> io::Result<Socket> {
        self.stream.set_nonblocking(true)?;
        Ok(wrap(mio::net::TcpStream::from_std(self.stream), self.session))
    }
}

fn wrap(stream: mio::net::TcpStream, session: Option<ClientConnection>) -> Socket {
    match session {
        Some(session) => Socket::Tls(Box::new(Encrypted::new(stream, session.into()))),
        None => Socket::Tcp(stream),
    }
}

impl Read for Dialed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.session {
            Some(session) => Stream::new(session, &mut self.stream).read(buffer),
            None => self.stream.read(buffer),
        }
    }
}

impl Write for Dialed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(session) = &mut self.session else { return self.stream.write(bytes) };
        let mut stream = Stream::new(session, &mut self.stream);
        stream.write(bytes).and_then(|count| stream.flush().map(|()| count))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
