//! How a connection's bytes travel: through the data thread's own socket, or a worker's.

use std::io::{self, IoSlice, Read, Write};

use super::{Ahead, Remote, Socket};

pub enum Transport {
    Direct(Socket),
    Remote(Box<Remote>),
}

impl Transport {
    #[inline]
    pub fn ahead(&mut self) -> Option<&mut Ahead> {
        match self {
            Transport::Direct(_) => None,
            Transport::Remote(remote) => Some(&mut remote.ahead),
        }
    }
}

impl Read for Transport {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Transport::Direct(socket) => socket.read(buffer),
            Transport::Remote(remote) => remote.read(buffer),
        }
    }
}

impl Write for Transport {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Transport::Direct(socket) => socket.write(bytes),
            Transport::Remote(remote) => remote.write(&[IoSlice::new(bytes)]),
        }
    }

    fn write_vectored(&mut self, parts: &[IoSlice]) -> io::Result<usize> {
        match self {
            Transport::Direct(socket) => socket.write_vectored(parts),
            Transport::Remote(remote) => remote.write(parts),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
