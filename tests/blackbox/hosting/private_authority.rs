//! A database server whose certificate comes from a private authority.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, IsCa, Issuer, KeyPair};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;

use super::Tenant;
use crate::support::{Cli, Project, Server, Sqld};

/// Serves the server at `url` with TLS on another port. Gives that port and the authority's certificate.
fn behind_tls(runtime: &Runtime, url: &str) -> (u16, String) {
    let (authority_key, key) = (KeyPair::generate().unwrap(), KeyPair::generate().unwrap());
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(rcgen::DnType::CommonName, "A private authority");
    let pem = authority.self_signed(&authority_key).unwrap().pem();
    let certificate = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    let certificate = certificate.signed_by(&key, &Issuer::new(authority, authority_key)).unwrap();

    #[expect(deprecated, reason = "the other provider needs more than a C compiler to build")]
    let config = rustls::ServerConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let key = rustls::pki_types::PrivatePkcs8KeyDer::from(key.serialize_der());
    let config = config.with_single_cert(vec![certificate.der().clone()], key.into()).unwrap();
    let (acceptor, target) = (tokio_rustls::TlsAcceptor::from(Arc::new(config)), url.replace("http://", ""));
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let port = listener.local_addr().unwrap().port();
    runtime.spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let (handshake, server) = (acceptor.accept(client), TcpStream::connect(target.clone()));
            tokio::spawn(async { tokio::io::copy_bidirectional(&mut handshake.await?, &mut server.await?).await });
        }
    });
    (port, pem)
}

#[test]
fn a_database_behind_a_private_authority_needs_the_flag() {
    let (sqld, runtime) = (Sqld::start(), Runtime::new().unwrap());
    let (port, pem) = behind_tls(&runtime, &sqld.url());
    let folder = Project::empty().with("ca.pem", pem).with("junk.pem", "not a certificate");
    let (file, url) = (folder.path().join("ca.pem"), format!("https://127.0.0.1:{port}"));
    let options = sqld.offer(Server::builder(), &url).flag("--tenant-dbs", "sqld");

    // What flows may trust is another matter.
    let mut server = options.clone().flag("--egress-ca", file.to_str().unwrap()).start();
    server.cli(["runs", "list"]).fails_with("certificate");
    server.restart_with(options.clone().flag("--db-ca", file.to_str().unwrap()));
    Tenant::with_orders(&server, "acme").order("a").expect(200);

    let options = options.flag("--db-ca", file.to_str().unwrap()).flag("--control-db", &url);
    let instance = options.env("RUNNEL_MASTER_KEY", &"k".repeat(32)).start();
    Tenant::with_orders(&instance, "acme").order("a").expect(200);
    Cli::new(["serve", "--listen", "127.0.0.1:0", "--db-ca", "junk.pem"]).dir(folder.path()).fails_with("PEM");
}
