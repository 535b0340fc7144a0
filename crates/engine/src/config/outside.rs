//! The addresses by which clients outside a cluster's network reach its nodes.

use std::collections::BTreeMap;

use super::values::{Address, Show};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct OutsideAddresses(BTreeMap<String, Address>);

impl OutsideAddresses {
    pub(super) fn parse(value: &[u8]) -> Result<Self, String> {
        // It goes into redirects and CLUSTER NODES as it is.
        let is_plain = |c: char| c.is_ascii_alphanumeric() || ".-:_".contains(c);
        let pair = |word: &str| {
            let (inside, outside) = word.split_once('=')?;
            let (host, port) = outside.rsplit_once(':')?;
            let address = Address { host: host.into(), port: port.parse().ok()? };
            (!host.is_empty() && host.chars().all(is_plain)).then(|| (inside.into(), address))
        };
        let text = String::from_utf8_lossy(value);
        let pairs: Option<_> = text.split_whitespace().map(pair).collect();
        pairs.map(Self).ok_or_else(|| "each word must be ip:port=host:port".into())
    }

    pub fn of(&self, host: &str, port: u16) -> Option<&Address> {
        self.0.get(&format!("{host}:{port}"))
    }
}

impl Show for OutsideAddresses {
    fn show(&self) -> Vec<u8> {
        let word = |(inside, at): (_, &Address)| format!("{inside}={}:{}", at.host, at.port);
        Vec::from_iter(self.0.iter().map(word)).join(" ").into_bytes()
    }
}
