//! TLS for a program that only makes connections.

use std::io;
use std::path::Path;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::pki_types::ServerName;

use super::trust::Trust;
use super::{certificates, identity, provider};
use crate::net::Stream;

/// Ready to make TLS connections. Cloning it is cheap.
#[derive(Clone, Debug)]
pub struct Connector(pub(super) Arc<ClientConfig>);

impl Connector {
    /// Trusts the authorities in one file, and presents a certificate and its key if given them.
    pub fn new(authorities: &Path, own: Option<(&Path, &Path)>) -> Result<Self, String> {
        let provider = Arc::new(provider("")?);
        let trust = Trust::new(certificates(authorities)?, false, provider.clone())?;
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(trust));
        Ok(Self(Arc::new(match own {
            Some((cert, key)) => {
                builder.with_client_cert_resolver(identity("tls", cert, key, &provider)?)
            }
            None => builder.with_no_client_auth(),
        })))
    }

    /// Takes the client's part in a handshake. The caller sets the time limit.
    pub async fn connect(&self, stream: TcpStream) -> io::Result<Stream> {
        let name = ServerName::from(stream.peer_addr()?.ip());
        let stream = TlsConnector::from(self.0.clone()).connect(name, stream).await?;
        Ok(Stream::Tls(Box::new(stream.into())))
    }
}
