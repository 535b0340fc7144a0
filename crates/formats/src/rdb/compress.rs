//! LZF compression.
//!
//! The `lzf` crate reads the format for us, but its compressor clears half a megabyte on every
//! call, which would dominate a save of small values. This one keeps its table: a stale entry is
//! harmless, because every candidate match is checked against the input.

const TABLE_BITS: u32 = 12;
const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MAX_MATCH: usize = 264;

pub struct Compressor {
    last_seen: Box<[u32; 1 << TABLE_BITS]>,
    out: Vec<u8>,
}

impl Compressor {
    pub fn new() -> Self {
        Compressor { last_seen: Box::new([0; _]), out: Vec::new() }
    }

    /// The compressed form, if it is shorter by enough to pay for its header.
    pub fn compress(&mut self, input: &[u8]) -> Option<&[u8]> {
        self.out.clear();
        let (mut at, mut literals_start) = (0, 0);
        while let Some(&next) = input.get(at..).and_then(<[u8]>::first_chunk::<4>) {
            let hash = u32::from_le_bytes(next).wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS);
            let earlier = std::mem::replace(&mut self.last_seen[hash as usize], at as u32) as usize;
            if earlier >= at || at - earlier > MAX_DISTANCE || input[earlier..earlier + 4] != next {
                // The longer nothing has matched, the less closely we look.
                at += 1 + (at - literals_start) / 32;
                continue;
            }
            let pairs = input[earlier..].iter().zip(&input[at..]).take(MAX_MATCH);
            let len = pairs.take_while(|(a, b)| a == b).count();
            self.literals(&input[literals_start..at]);
            let [high, low] = ((at - earlier - 1) as u16).to_be_bytes();
            match len - 2 {
                short @ ..7 => self.out.extend([(short as u8) << 5 | high, low]),
                long => self.out.extend([7 << 5 | high, (long - 7) as u8, low]),
            }
            at += len;
            literals_start = at;
        }
        if literals_start == 0 {
            return None;
        }
        self.literals(&input[literals_start..]);
        (self.out.len() + 4 < input.len()).then_some(&self.out)
    }

    fn literals(&mut self, bytes: &[u8]) {
        for run in bytes.chunks(MAX_LITERALS) {
            self.out.push(run.len() as u8 - 1);
            self.out.extend_from_slice(run);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_implementation_reads_what_is_compressed() {
        let (mut rng, mut compressor) = (fastrand::Rng::with_seed(1), Compressor::new());
        let mut compressed = 0;
        for _ in 0..300 {
            let (len, letters) = (rng.usize(..20_000) >> rng.u8(..10), rng.u8(1..8));
            let input: Vec<u8> = (0..len).map(|_| rng.u8(..letters)).collect();
            if let Some(packed) = compressor.compress(&input) {
                assert_eq!(lzf::decompress(packed, len).unwrap(), input);
                compressed += 1;
            }
        }
        assert!(compressed > 100);
    }
}
