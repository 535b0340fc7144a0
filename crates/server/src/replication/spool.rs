//! A queue of bytes that overflows to disk, for the stream that arrives during a full sync.

use std::io::{self, Read, Seek, SeekFrom, Write};

use redoubt_engine::config::Config;
use tempfile::SpooledTempFile;

/// How much of a full sync may wait in memory. It counts as data there, so under a limit that is little.
pub(super) fn in_memory_bytes(config: &Config) -> usize {
    const MOST_BYTES: usize = 32 << 20;
    match config.maxmemory {
        0 => MOST_BYTES,
        limit => (limit / 100).clamp(256 << 10, MOST_BYTES),
    }
}

pub(super) struct Spool {
    store: SpooledTempFile,
    read: u64,
    written: u64,
}

impl Spool {
    pub fn new(config: &Config) -> Spool {
        let store = tempfile::spooled_tempfile_in(in_memory_bytes(config), &config.dir);
        Spool { store, read: 0, written: 0 }
    }

    pub fn len(&self) -> u64 {
        self.written - self.read
    }
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.store.seek(SeekFrom::Start(self.written))?;
        self.store.write(bytes).inspect(|&count| self.written += count as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Spool {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.store.seek(SeekFrom::Start(self.read))?;
        self.store.read(buffer).inspect(|&count| self.read += count as u64)
    }
}
