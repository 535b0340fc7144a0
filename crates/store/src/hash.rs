//! The keyed hash behind every table.
//!
//! SCAN shows clients the order of hashes, so the function must stay unpredictable to someone who
//! has seen its output. SipHash does; the faster multiply-and-fold hashes do not.

use std::sync::OnceLock;

use siphasher::sip::SipHasher13;

static HASHER: OnceLock<SipHasher13> = OnceLock::new();

/// Hashes `bytes` under this process's secret key.
#[inline]
pub fn keyed(bytes: &[u8]) -> u64 {
    HASHER.get_or_init(random_hasher).hash(bytes)
}

#[cold]
fn random_hasher() -> SipHasher13 {
    let mut key = [0; 16];
    getrandom::fill(&mut key).expect("the operating system has a random source");
    SipHasher13::new_with_key(&key)
}
