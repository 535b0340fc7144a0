//! The floor: an epoll server that answers `+OK` and does nothing, which shows what the kernel costs.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::fd::AsRawFd;

use anyhow::Result;
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

const OK: &[u8] = b"+OK\r\n";
const READ_BYTES: usize = 16 * 1024;

pub fn serve(port: u16) -> Result<()> {
    let listener = TcpListener::bind(("127.0.0.1", port))?;
    let poller = epoll::create(CreateFlags::CLOEXEC)?;
    epoll::add(&poller, &listener, EventData::new_u64(0), EventFlags::IN)?;
    let (mut streams, mut events) = (HashMap::new(), Vec::with_capacity(256));
    let (mut input, replies) = (vec![0; READ_BYTES], OK.repeat(READ_BYTES));
    loop {
        events.clear();
        rustix::io::retry_on_intr(|| epoll::wait(&poller, spare_capacity(&mut events), None))?;
        for token in events.iter().map(|event| event.data.u64()) {
            let Some(mut stream) = streams.get(&token) else {
                let (stream, _) = listener.accept()?;
                stream.set_nodelay(true)?;
                let token = stream.as_raw_fd() as u64;
                epoll::add(&poller, &stream, EventData::new_u64(token), EventFlags::IN)?;
                streams.insert(token, stream);
                continue;
            };
            let len = stream.read(&mut input).unwrap_or(0);
            // The benchmark's requests have no other `*` than their first byte.
            let requests = input[..len].chunks(255).map(count_stars).sum::<usize>();
            if len == 0 || stream.write_all(&replies[..requests * OK.len()]).is_err() {
                streams.remove(&token);
            }
        }
    }
}

/// Counts in a byte, which the compiler turns into SIMD; so `bytes` is at most 255 long.
fn count_stars(bytes: &[u8]) -> usize {
    bytes.iter().fold(0u8, |stars, &byte| stars.wrapping_add(u8::from(byte == b'*'))).into()
}
