use std::fs;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::support::{Port, Server, eventually};

struct Authority(CertifiedIssuer<'static, KeyPair>);

type Session = StreamOwned<ClientConnection, TcpStream>;

impl Authority {
    fn new() -> Authority {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::OrganizationName, "authority");
        Authority(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue(&self) -> (rcgen::Certificate, KeyPair) {
        let key = KeyPair::generate().unwrap();
        (
            CertificateParams::new(["localhost".into()]).unwrap().signed_by(&key, &self.0).unwrap(),
            key,
        )
    }

    fn equip(&self, server: &Server) {
        let (certificate, key) = self.issue();
        fs::write(server.path("ca.crt"), self.0.pem()).unwrap();
        fs::write(server.path("tls.crt"), certificate.pem()).unwrap();
        fs::write(server.path("tls.key"), key.serialize_pem()).unwrap();
    }

    fn start(&self, arguments: &str) -> (Server, Port) {
        let port = Port::reserve();
        let files = "--tls-cert-file tls.crt --tls-key-file tls.key --tls-ca-cert-file ca.crt";
        let mut server =
            Server::prepare(&format!("--tls-port {} {files} {arguments}", port.number));
        self.equip(&server);
        server.run();
        (server, port)
    }

    fn connect(&self, port: &Port, identity_from: Option<&Authority>) -> Session {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        #[expect(deprecated, reason = "it is the provider that the server is built with")]
        let config =
            ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let config =
            config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let config = match identity_from.map(Authority::issue) {
            Some((certificate, key)) => {
                let key = PrivateKeyDer::try_from(key.serialize_der()).unwrap();
                config.with_client_auth_cert(vec![CertificateDer::from(certificate)], key).unwrap()
            }
            None => config.with_no_client_auth(),
        };
        let session = ClientConnection::new(Arc::new(config), "localhost".try_into().unwrap());
        StreamOwned::new(session.unwrap(), TcpStream::connect(("127.0.0.1", port.number)).unwrap())
    }
}

fn ping(session: &mut Session) -> io::Result<()> {
    let mut reply = [0; 7];
    session.write_all(b"PING\r\n")?;
    session.read_exact(&mut reply)?;
    assert_eq!(&reply, b"+PONG\r\n");
    Ok(())
}

#[test]
fn only_clients_that_the_authority_vouches_for_are_served() {
    let (ours, foreign) = (Authority::new(), Authority::new());
    let (server, port) = ours.start("");
    ping(&mut ours.connect(&port, Some(&ours))).unwrap();
    assert!(ping(&mut ours.connect(&port, Some(&foreign))).is_err());
    assert!(ping(&mut ours.connect(&port, None)).is_err());
    server.client().run("CONFIG SET tls-auth-clients no");
    ping(&mut ours.connect(&port, None)).unwrap();
}

#[test]
fn replies_that_fill_the_socket_arrive_whole() {
    let authority = Authority::new();
    let (server, port) = authority.start("");
    let value: String = (0..1_000_000u32).map(|n| char::from(b'a' + (n % 23) as u8)).collect();
    let mut session = authority.connect(&port, Some(&authority));
    session.write_all(&redis::cmd("SET").arg("k").arg(&value).get_packed_command()).unwrap();
    session
        .write_all(format!("{}SET done 1\r\nQUIT\r\n", "GET k\r\n".repeat(20)).as_bytes())
        .unwrap();
    eventually("all had run", || server.client().ask("EXISTS done"));
    let mut replies = String::new();
    session.read_to_string(&mut replies).unwrap();
    assert!(
        replies
            == format!("+OK\r\n{}+OK\r\n+OK\r\n", format!("$1000000\r\n{value}\r\n").repeat(20))
    );
}

#[test]
fn certificates_change_without_closing_connections_and_bad_ones_change_nothing() {
    let (old, new) = (Authority::new(), Authority::new());
    let (server, port) = old.start("");
    let mut open = old.connect(&port, Some(&old));
    ping(&mut open).unwrap();
    assert!(
        server
            .client()
            .error("CONFIG SET tls-key-file ca.crt")
            .contains("no unencrypted private key")
    );
    ping(&mut old.connect(&port, Some(&old))).unwrap();
    new.equip(&server);
    server.client().run("CONFIG SET tls-cert-file tls.crt");
    ping(&mut open).unwrap();
    ping(&mut new.connect(&port, Some(&new))).unwrap();
}

#[test]
fn a_replica_follows_over_tls_only_a_primary_that_it_trusts() {
    let authority = Authority::new();
    let (primary, port) = authority.start("--tls-auth-clients no");
    let (mut client, mut random) = (primary.client(), fastrand::Rng::with_seed(1));
    client.churn(&mut random, 3000);
    let follow = format!("--tls-replication yes --replicaof 127.0.0.1 {}", port.number);
    let ((replica, _port), (wary, _other_port)) =
        (authority.start(&follow), Authority::new().start(&follow));
    replica.client().await_info("master_link_status", "up");
    client.churn(&mut random, 3000);
    eventually("the data met", || replica.client().digest() == client.digest());
    eventually("the other refused", || wary.log().contains("invalid peer certificate"));
}
