//! A certificate with its key and its CA, as a Secret in cert-manager's layout holds them.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose,
};
use rustls::RootCertStore;
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};

use super::SecretData;

const CHAIN: &str = "tls.crt";
const KEY: &str = "tls.key";
const AUTHORITY: &str = "ca.crt";
/// Several have to fit in one Secret.
const MAX_PEM_BYTES: usize = 32 * 1024;

/// Each part is PEM.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Certificate {
    pub chain: String,
    pub key: String,
    pub authority: String,
}

fn certificates(pem: &str, key: &str) -> Result<Vec<CertificateDer<'static>>> {
    let all: Option<Vec<_>> =
        CertificateDer::pem_slice_iter(pem.as_bytes()).map(Result::ok).collect();
    all.filter(|all| !all.is_empty())
        .with_context(|| format!("{key} is not a certificate in PEM form"))
}

impl Certificate {
    /// One that never expires, from a CA whose key is thrown away.
    pub fn generate(names: Vec<String>) -> Result<Self> {
        let mut authority = CertificateParams::default();
        // Two CAs of one name could not be told apart while both are trusted.
        let name = format!("Redoubt CA {}", &super::random_secret()?[..8]);
        authority.distinguished_name.push(DnType::CommonName, name);
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;

        let (mut leaf, key) = (CertificateParams::new(names)?, KeyPair::generate()?);
        leaf.distinguished_name.push(DnType::CommonName, "Redoubt");
        leaf.use_authority_key_identifier_extension = true;
        leaf.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        leaf.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        Ok(Self {
            chain: leaf.signed_by(&key, &authority)?.pem(),
            key: key.serialize_pem(),
            authority: authority.pem(),
        })
    }

    /// Refuses one with which the members could not reach each other.
    pub fn read(data: &SecretData) -> Result<Self> {
        let text = |key: &str| {
            let bytes = data.get(key).with_context(|| format!("the key {key} is missing"))?;
            ensure!(
                bytes.len() <= MAX_PEM_BYTES,
                "{key} is larger than {} KiB",
                MAX_PEM_BYTES >> 10
            );
            let text = str::from_utf8(bytes).map_err(|_| anyhow!("{key} is not in PEM form"))?;
            Ok(format!("{}\n", text.replace(['\u{feff}', '\r'], "").trim()))
        };
        let certificate =
            Self { chain: text(CHAIN)?, key: text(KEY)?, authority: text(AUTHORITY)? };
        certificate.check()?;
        Ok(certificate)
    }

    pub fn covers(&self, name: &str) -> bool {
        let check = || {
            let chain = certificates(&self.chain, CHAIN)?;
            let leaf = ParsedCertificate::try_from(&chain[0])?;
            anyhow::Ok(verify_server_name(&leaf, &name.try_into()?)?)
        };
        check().is_ok()
    }

    pub fn to_secret(&self) -> SecretData {
        let parts = [(CHAIN, &self.chain), (KEY, &self.key), (AUTHORITY, &self.authority)];
        parts.map(|(key, pem)| (key.to_owned(), pem.clone().into_bytes())).into()
    }

    pub fn parse(&self) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)> {
        // The parser's own message may quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes()).ok();
        let key =
            key.with_context(|| format!("{KEY} is not an unencrypted private key in PEM form"))?;
        Ok((certificates(&self.chain, CHAIN)?, key))
    }

    fn check(&self) -> Result<()> {
        let (provider, now) = (Arc::new(super::cryptography()), UnixTime::now());
        let (chain, key) = self.parse()?;
        CertifiedKey::from_der(chain.clone(), key, &provider)
            .map_err(|error| anyhow!("{KEY} is not a usable key for {CHAIN} ({error})"))?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates(&self.authority, AUTHORITY)?);
        let (leaf, rest) = (&chain[0], &chain[1..]);
        let algorithms = provider.signature_verification_algorithms.all;
        ParsedCertificate::try_from(leaf)
            .and_then(|leaf| {
                verify_server_cert_signed_by_trust_anchor(&leaf, &roots, rest, now, algorithms)
            })
            .map_err(|error| {
                anyhow!("{CHAIN} is not a valid server certificate from {AUTHORITY} ({error})")
            })?;
        let as_client =
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider).build()?;
        as_client.verify_client_cert(leaf, rest, now).map_err(|_| {
            anyhow!("members show {CHAIN} to each other, so it needs the usage `client auth` too")
        })?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_that_would_not_work_is_refused_by_key() {
        let generate = || Certificate::generate(vec!["demo".into()]).unwrap().to_secret();
        let (good, other) = (generate(), generate());
        assert!(Certificate::read(&good).is_ok());
        for key in [CHAIN, KEY, AUTHORITY] {
            for wrong in [None, Some(b"nonsense".to_vec()), Some(other[key].clone())] {
                let mut data = good.clone();
                data.remove(key);
                data.extend(wrong.map(|wrong| (key.to_owned(), wrong)));
                let refusal = Certificate::read(&data).err().expect("a refusal").to_string();
                assert!(refusal.contains(key), "{refusal}");
            }
        }
    }

    #[test]
    fn a_certificate_saved_on_windows_reads_the_same() {
        let clean = Certificate::generate(vec!["demo".into()]).unwrap().to_secret();
        let saved =
            |pem: &[u8]| format!("\u{feff}{}", str::from_utf8(pem).unwrap().replace('\n', "\r\n"));
        let windows =
            clean.iter().map(|(key, pem)| (key.clone(), saved(pem).into_bytes())).collect();
        assert!(Certificate::read(&windows).unwrap() == Certificate::read(&clean).unwrap());
    }
}
