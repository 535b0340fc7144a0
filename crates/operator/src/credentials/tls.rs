//! The certificate that members serve, and how it is replaced while they run.
//!
//! Members check each other against the CA, so a new CA takes three rounds: all trust both, then all serve the new
//! certificate, then all drop the old CA. The files are named after their content. A server's config therefore says
//! exactly what it has loaded, and it cannot load a file that has yet to reach its pod.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::Result;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, SignatureScheme};
use serde::{Deserialize, Serialize};

use super::certificate::Certificate;
use super::digest;
use crate::config::Config;

/// A member that was out of reach may still serve a certificate from this far back.
const CERTIFICATES_REMEMBERED: usize = 8;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Tls {
    pub(super) served: Certificate,
    /// The served certificate is the operator's and not the user's.
    pub(super) generated: bool,
    trusted: BTreeSet<String>,
    /// The digests of the certificates that have been served, the latest first.
    fingerprints: Vec<String>,
}

impl Tls {
    pub(super) fn new(certificate: Certificate, generated: bool) -> Result<Self> {
        let trusted = BTreeSet::from([certificate.authority.clone()]);
        let fingerprints = vec![digest(&certificate.parse()?.0[0])];
        Ok(Self { served: certificate, generated, trusted, fingerprints })
    }

    /// Starts the next round towards `wanted`, if one is due. `loaded` says that every member has finished this one.
    pub(super) fn advance(
        &mut self,
        wanted: Certificate,
        generated: bool,
        loaded: bool,
    ) -> Result<()> {
        if !self.trusted.contains(&wanted.authority) {
            self.trusted.insert(wanted.authority);
        } else if loaded && self.served != wanted {
            self.fingerprints.insert(0, digest(&wanted.parse()?.0[0]));
            self.fingerprints.truncate(CERTIFICATES_REMEMBERED);
            (self.served, self.generated) = (wanted, generated);
        } else if loaded {
            self.trusted.retain(|authority| *authority == wanted.authority);
        }
        Ok(())
    }

    /// Each file's directive, name and content.
    fn parts(&self) -> [(&'static str, String, String); 3] {
        let trusted: String = self.trusted.iter().map(String::as_str).collect();
        let revision = &digest(format!("{}{trusted}", self.served.chain))[..16];
        [
            ("tls-cert-file", format!("tls-{revision}.crt"), self.served.chain.clone()),
            ("tls-key-file", format!("tls-{revision}.key"), self.served.key.clone()),
            ("tls-ca-cert-file", format!("ca-{revision}.crt"), trusted),
        ]
    }

    pub(super) fn files(&self) -> BTreeMap<String, String> {
        self.parts().map(|(_, name, content)| (name, content)).into()
    }

    pub(super) fn current_files(&self) -> impl Iterator<Item = (String, String)> {
        super::TLS_FILES
            .map(String::from)
            .into_iter()
            .zip(self.parts().map(|(.., content)| content))
    }

    /// Changes when the CAs do.
    pub fn trust_revision(&self) -> String {
        digest(&self.parts()[2].2)[..16].to_owned()
    }

    pub fn directives(&self, dir: &str) -> Config {
        self.parts()
            .map(|(directive, name, _)| (directive.to_owned(), format!("{dir}/{name}")))
            .into()
    }

    /// Whether a server with this `tls-cert-file` has loaded the present files.
    pub fn is_loaded_from(&self, certificate_file: &str) -> bool {
        certificate_file.ends_with(&self.parts()[0].1)
    }

    pub fn client_config(&self) -> Result<ClientConfig> {
        let provider = super::cryptography();
        let pinned = Pinned {
            fingerprints: self.fingerprints.clone(),
            algorithms: provider.signature_verification_algorithms,
        };
        let (chain, key) = self.served.parse()?;
        Ok(ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(pinned))
            .with_client_auth_cert(chain, key)?)
    }
}

/// Takes exactly the certificates that the operator has handed out. One that has expired must do, or the operator
/// could not get in to replace it.
#[derive(Debug)]
struct Pinned {
    fingerprints: Vec<String>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.fingerprints.contains(&digest(certificate)) {
            Ok(ServerCertVerified::assertion())
        } else {
            Err(CertificateError::UnknownIssuer.into())
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_a_round_apart_trust_each_other_all_through_a_change_of_ca() {
        let generate = || Certificate::generate(vec!["demo".into()]).unwrap();
        let (mut tls, wanted) = (Tls::new(generate(), true).unwrap(), generate());
        for _ in 0..3 {
            let before = tls.clone();
            tls.advance(wanted.clone(), false, true).unwrap();
            assert!(tls.files() != before.files());
            assert!(tls.trusted.contains(&before.served.authority));
            assert!(before.trusted.contains(&tls.served.authority));

            let started = tls.clone();
            tls.advance(wanted.clone(), false, false).unwrap();
            assert!(tls == started, "it did not wait for the members");
        }
        assert!(tls.served == wanted && tls.trusted.len() == 1);
    }
}
