//! The latest part of the stream, in blocks. All replicas read this one copy.

use std::collections::VecDeque;

use crate::Offset;

const BLOCK_BYTES: usize = 16 * 1024;
/// Freeing is spread over turns, since a slow replica may have kept gigabytes.
const BLOCKS_PER_TRIM: usize = 256;

/// Every block but the last is full.
pub(crate) struct Backlog {
    blocks: VecDeque<Vec<u8>>,
    start: Offset,
}

impl Backlog {
    pub fn starting_at(start: Offset) -> Backlog {
        Backlog { blocks: VecDeque::new(), start }
    }

    pub fn start(&self) -> Offset {
        self.start
    }

    #[inline]
    pub fn append(&mut self, mut bytes: &[u8]) {
        loop {
            if let Some(block) = self.blocks.back_mut() {
                let (fitting, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - block.len()));
                block.extend_from_slice(fitting);
                bytes = rest;
            }
            if bytes.is_empty() {
                return;
            }
            self.blocks.push_back(Vec::with_capacity(BLOCK_BYTES));
        }
    }

    pub fn read(&self, from: Offset) -> impl Iterator<Item = &[u8]> {
        let skipped = from.since(self.start) as usize;
        let blocks = self.blocks.range((skipped / BLOCK_BYTES).min(self.blocks.len())..);
        let parts = blocks.enumerate().map(move |(index, block)| {
            &block[if index == 0 { skipped % BLOCK_BYTES } else { 0 }..]
        });
        parts.filter(|part| !part.is_empty())
    }

    /// Frees blocks that lie wholly before `keep_from`.
    pub fn trim(&mut self, keep_from: Offset) {
        let count = (keep_from.since(self.start) as usize / BLOCK_BYTES).min(BLOCKS_PER_TRIM);
        self.blocks.drain(..count);
        self.start.0 += (count * BLOCK_BYTES) as u64;
    }

    pub fn memory_bytes(&self) -> usize {
        self.blocks.len() * BLOCK_BYTES + self.blocks.capacity() * size_of::<Vec<u8>>()
    }
}
