//! TLS for connections in both directions, on rustls.
//!
//! A [`Tls`] is an immutable snapshot of the settings and of the files that they name. To change a
//! certificate, build a new one and use it from then on: open connections are not disturbed, and if
//! building fails the old one still works.

mod client;
mod settings;
#[cfg(test)]
mod tests;
mod trust;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{
    ClientConfig, ServerConfig, SupportedCipherSuite, SupportedProtocolVersion, version,
};

pub use self::client::Connector;

pub use self::settings::{ClientAuth, TlsSettings};
use self::trust::Trust;
use crate::net::{Place, Stream};

/// A client that has not finished its handshake is not yet subject to any other limit.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// Ready to accept and to make TLS connections. Cloning it is cheap.
#[derive(Clone, Debug)]
pub struct Tls {
    server: Arc<ServerConfig>,
    /// `None` if no authority is configured, which only a server that checks nobody can do without.
    client: Option<Connector>,
}

impl Tls {
    /// Reads the certificates and keys. An error names the directive at fault.
    pub fn new(settings: &TlsSettings) -> Result<Self, String> {
        let provider = Arc::new(provider(&settings.ciphersuites)?);
        let versions = versions(&settings.protocols)?;
        let identity = identity("tls", &settings.cert_file, &settings.key_file, &provider)?;
        let client_identity = if is_set(&settings.client_cert_file) {
            self::identity(
                "tls-client",
                &settings.client_cert_file,
                &settings.client_key_file,
                &provider,
            )?
        } else {
            identity.clone()
        };
        let trust = if is_set(&settings.ca_cert_file) || is_set(&settings.ca_cert_dir) {
            let required = settings.auth_clients == ClientAuth::Required;
            Some(Arc::new(Trust::new(authorities(settings)?, required, provider.clone())?))
        } else if settings.replication || settings.auth_clients != ClientAuth::None {
            return Err(
                "tls-replication and tls-auth-clients need tls-ca-cert-file or tls-ca-cert-dir"
                    .into(),
            );
        } else {
            None
        };

        let unusable = |error| format!("tls-protocols and tls-ciphersuites: {error}");
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)
            .map_err(unusable)?;
        let server = match trust.clone().filter(|_| settings.auth_clients != ClientAuth::None) {
            Some(trust) => server.with_client_cert_verifier(trust),
            None => server.with_no_client_auth(),
        };
        let mut server = server.with_cert_resolver(identity);
        server.ignore_client_order = settings.prefer_server_ciphers;
        server.session_storage = match settings.session_cache_size {
            _ if !settings.session_caching => Arc::new(NoServerSessionStorage {}),
            // To OpenSSL, zero means no limit. We keep one.
            0 => ServerSessionMemoryCache::new(TlsSettings::default().session_cache_size),
            size => ServerSessionMemoryCache::new(size.min(1 << 20)),
        };
        let client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions)
            .map_err(unusable)?;
        let client = trust.map(|trust| {
            let client = client.dangerous().with_custom_certificate_verifier(trust);
            Connector(Arc::new(client.with_client_cert_resolver(client_identity)))
        });
        Ok(Self { server: Arc::new(server), client })
    }

    /// Takes the server's part in a handshake, on a TCP connection that was just accepted.
    pub async fn accept(&self, stream: Stream) -> io::Result<Stream> {
        let Stream::Tcp(stream) = stream else {
            return Err(io::Error::other("TLS runs over TCP only"));
        };
        let handshake = TlsAcceptor::from(self.server.clone()).accept(stream);
        Ok(Stream::Tls(Box::new(tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await??.into())))
    }

    /// As [`accept`](Self::accept), but gives up if a newer connection needs the place.
    pub async fn accept_unless_displaced(
        &self,
        stream: Stream,
        place: &Place,
    ) -> io::Result<Stream> {
        tokio::select! {
            biased;
            outcome = self.accept(stream) => outcome,
            () = place.displaced() => Err(io::Error::other("too many connections are waiting")),
        }
    }

    /// Takes the client's part. The caller sets the time limit.
    pub async fn connect(&self, stream: TcpStream) -> io::Result<Stream> {
        let missing = || io::Error::other("no certificate authority is configured");
        self.client.as_ref().ok_or_else(missing)?.connect(stream).await
    }
}

fn is_set(path: &Path) -> bool {
    !path.as_os_str().is_empty()
}

fn identity(
    prefix: &str,
    cert_file: &Path,
    key_file: &Path,
    provider: &CryptoProvider,
) -> Result<Arc<SingleCertAndKey>, String> {
    if !is_set(cert_file) || !is_set(key_file) {
        return Err(format!("TLS needs both {prefix}-cert-file and {prefix}-key-file"));
    }
    let chain = certificates(cert_file).map_err(|error| format!("{prefix}-cert-file {error}"))?;
    let key = PrivateKeyDer::from_pem_file(key_file).map_err(|error| {
        format!("{prefix}-key-file {}: no unencrypted PEM key ({error})", key_file.display())
    })?;
    let identity = CertifiedKey::from_der(chain, key, provider)
        .map_err(|error| format!("{prefix}-cert-file and {prefix}-key-file must be an X.509 v3 certificate and its key: {error}"))?;
    Ok(Arc::new(identity.into()))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(format!("{}: no PEM certificate", path.display())),
        found => found.map_err(|error| format!("{}: {error}", path.display())),
    }
}

fn authorities(settings: &TlsSettings) -> Result<Vec<CertificateDer<'static>>, String> {
    let mut found = Vec::new();
    if is_set(&settings.ca_cert_file) {
        found = certificates(&settings.ca_cert_file)
            .map_err(|error| format!("tls-ca-cert-file {error}"))?;
    }
    if is_set(&settings.ca_cert_dir) {
        let entries = fs::read_dir(&settings.ca_cert_dir).map_err(|error| {
            format!("tls-ca-cert-dir {}: {error}", settings.ca_cert_dir.display())
        })?;
        // OpenSSL trusts only the files that `openssl rehash` named, whatever else lies beside them.
        let hashed =
            entries.flatten().map(|entry| entry.path()).filter(|path| has_hashed_name(path));
        found.extend(hashed.flat_map(|path| certificates(&path).unwrap_or_default()));
    }
    Ok(found)
}

/// Whether a file is named like `5ed36f99.0`.
fn has_hashed_name(path: &Path) -> bool {
    let parts = path.file_name().and_then(|name| name.to_str()?.split_once('.'));
    parts.is_some_and(|(hash, n)| {
        hash.len() == 8 && u32::from_str_radix(hash, 16).is_ok() && n.parse::<u32>().is_ok()
    })
}

/// Versions before 1.2 may be listed, and are never offered.
fn versions(protocols: &str) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    let mut versions = Vec::new();
    let protocols = if protocols.is_empty() { "TLSv1.2 TLSv1.3" } else { protocols };
    for name in protocols.split_whitespace() {
        match &name.to_ascii_lowercase()[..] {
            "tlsv1" | "tlsv1.1" => {
                tracing::warn!("tls-protocols: {name} is obsolete and is not offered");
            }
            "tlsv1.2" => versions.push(&version::TLS12),
            "tlsv1.3" => versions.push(&version::TLS13),
            _ => return Err(format!("tls-protocols: '{name}' is neither TLSv1.2 nor TLSv1.3")),
        }
    }
    Ok(versions)
}

/// `ciphersuites` lists TLS 1.3 suites by their standard names, such as `TLS_AES_256_GCM_SHA384`.
fn provider(ciphersuites: &str) -> Result<CryptoProvider, String> {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but builds with just a C compiler"
    )]
    let mut provider = ring::default_provider();
    if ciphersuites.is_empty() {
        return Ok(provider);
    }
    let is_named = |suite: &SupportedCipherSuite, name: &str| {
        suite
            .suite()
            .as_str()
            .and_then(|known| known.strip_prefix("TLS13_"))
            .is_some_and(|known| Some(known) == name.strip_prefix("TLS_"))
    };
    let find = |name| provider.cipher_suites.iter().find(|suite| is_named(suite, name)).copied();
    let mut suites: Vec<_> = ciphersuites.split(':').filter_map(find).collect();
    if suites.is_empty() {
        return Err("tls-ciphersuites names no supported TLS 1.3 suite".into());
    }
    suites.extend(provider.cipher_suites.iter().filter(|suite| suite.tls13().is_none()));
    provider.cipher_suites = suites;
    Ok(provider)
}
