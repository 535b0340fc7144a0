//! Proof of `cluster-secret`, and the unguessable values that it and node names need.

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

use crate::NodeId;

pub(crate) type Nonce = [u8; 32];

/// Stretches the driver's seed, so that a simulation repeats and a server cannot be predicted.
pub(crate) struct Entropy {
    seed: [u8; 32],
    drawn: u64,
}

impl Entropy {
    pub fn new(seed: [u8; 32]) -> Self {
        Self { seed, drawn: 0 }
    }

    pub fn nonce(&mut self) -> Nonce {
        self.drawn += 1;
        Sha256::new()
            .chain_update(self.seed)
            .chain_update(self.drawn.to_be_bytes())
            .finalize()
            .into()
    }

    pub fn id(&mut self) -> NodeId {
        NodeId::from_random(&self.nonce())
    }

    pub fn number(&mut self) -> u64 {
        self.nonce().iter().fold(0, |number, &byte| (number << 8) | u64::from(byte))
    }
}

/// One side's proof for one link. It names the side, so that it cannot be sent back as the other's.
pub(crate) struct Proof(Hmac<Sha256>);

impl Proof {
    pub fn new(secret: &[u8], by_dialer: bool, prover: &Nonce, checker: &Nonce) -> Self {
        let mac = Hmac::<Sha256>::new_from_slice(secret).expect("HMAC takes a key of any length");
        let side: &[u8] = if by_dialer { b"redoubt bus dialer" } else { b"redoubt bus listener" };
        Self(mac.chain_update(side).chain_update(prover).chain_update(checker))
    }

    pub fn bytes(self) -> [u8; 32] {
        self.0.finalize().into_bytes().into()
    }

    /// Compares in constant time.
    pub fn matches(self, offered: &[u8; 32]) -> bool {
        self.0.verify_slice(offered).is_ok()
    }
}
