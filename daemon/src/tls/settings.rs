//! The `tls-*` directives.

use std::path::PathBuf;

use crate::config::value;

/// Whether a client must present a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientAuth {
    /// It must.
    Required,
    /// It need not, but one that it presents must be valid.
    Optional,
    /// It is not asked for one.
    None,
}

/// The values of the `tls-*` directives. An empty path or text is one that is not set.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each field is the directive of the same name")]
pub struct TlsSettings {
    pub port: u16,
    /// Whether outgoing connections use TLS.
    pub replication: bool,
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    pub client_cert_file: PathBuf,
    pub client_key_file: PathBuf,
    pub ca_cert_file: PathBuf,
    pub ca_cert_dir: PathBuf,
    pub auth_clients: ClientAuth,
    pub protocols: String,
    pub ciphersuites: String,
    pub prefer_server_ciphers: bool,
    pub session_caching: bool,
    pub session_cache_size: usize,
}

impl Default for TlsSettings {
    fn default() -> Self {
        Self {
            port: 0,
            replication: false,
            cert_file: PathBuf::new(),
            key_file: PathBuf::new(),
            client_cert_file: PathBuf::new(),
            client_key_file: PathBuf::new(),
            ca_cert_file: PathBuf::new(),
            ca_cert_dir: PathBuf::new(),
            auth_clients: ClientAuth::Required,
            protocols: String::new(),
            ciphersuites: String::new(),
            prefer_server_ciphers: false,
            session_caching: true,
            session_cache_size: 20_480,
        }
    }
}

const CLIENT_AUTH: [(&str, ClientAuth); 3] =
    [("yes", ClientAuth::Required), ("optional", ClientAuth::Optional), ("no", ClientAuth::None)];

impl TlsSettings {
    /// The directives that [`set`](Self::set) and [`get`](Self::get) know.
    pub const DIRECTIVES: [&str; 16] = [
        "tls-port",
        "tls-replication",
        "tls-cert-file",
        "tls-key-file",
        "tls-key-file-pass",
        "tls-client-cert-file",
        "tls-client-key-file",
        "tls-client-key-file-pass",
        "tls-ca-cert-file",
        "tls-ca-cert-dir",
        "tls-auth-clients",
        "tls-protocols",
        "tls-ciphersuites",
        "tls-prefer-server-ciphers",
        "tls-session-caching",
        "tls-session-cache-size",
    ];

    /// Redis's other TLS directives, which a program should report as having no effect. rustls
    /// offers only forward-secret AEAD ciphers, and no finite-field key exchange.
    pub const WITHOUT_EFFECT: [&str; 4] =
        ["tls-ciphers", "tls-cluster", "tls-dh-params-file", "tls-session-cache-timeout"];

    /// Sets one directive, named in lower case. Files are not read until [`Tls::new`](super::Tls::new).
    pub fn set(&mut self, name: &str, word: &[u8]) -> Result<(), String> {
        let path = || value::text(word).map(PathBuf::from);
        match name {
            "tls-port" => self.port = value::integer(word, 0..=u16::MAX)?,
            "tls-replication" => self.replication = value::boolean(word)?,
            "tls-cert-file" => self.cert_file = path()?,
            "tls-key-file" => self.key_file = path()?,
            "tls-client-cert-file" => self.client_cert_file = path()?,
            "tls-client-key-file" => self.client_key_file = path()?,
            "tls-key-file-pass" | "tls-client-key-file-pass" if word.is_empty() => {}
            "tls-key-file-pass" | "tls-client-key-file-pass" => {
                return Err(
                    "encrypted keys are not supported; decrypt the key with `openssl pkey`".into(),
                );
            }
            "tls-ca-cert-file" => self.ca_cert_file = path()?,
            "tls-ca-cert-dir" => self.ca_cert_dir = path()?,
            "tls-auth-clients" => self.auth_clients = value::choice(word, &CLIENT_AUTH)?,
            "tls-protocols" => self.protocols = value::text(word)?,
            "tls-ciphersuites" => self.ciphersuites = value::text(word)?,
            "tls-prefer-server-ciphers" => self.prefer_server_ciphers = value::boolean(word)?,
            "tls-session-caching" => self.session_caching = value::boolean(word)?,
            "tls-session-cache-size" => {
                self.session_cache_size = value::integer(word, 0..=i32::MAX as usize)?;
            }
            _ => return Err("not a TLS directive".into()),
        }
        Ok(())
    }

    /// One directive's value, as `CONFIG GET` shows it.
    pub fn get(&self, name: &str) -> Option<String> {
        let flag = |on: bool| if on { "yes" } else { "no" }.to_owned();
        Some(match name {
            "tls-port" => self.port.to_string(),
            "tls-replication" => flag(self.replication),
            "tls-cert-file" => self.cert_file.display().to_string(),
            "tls-key-file" => self.key_file.display().to_string(),
            "tls-client-cert-file" => self.client_cert_file.display().to_string(),
            "tls-client-key-file" => self.client_key_file.display().to_string(),
            "tls-key-file-pass" | "tls-client-key-file-pass" => String::new(),
            "tls-ca-cert-file" => self.ca_cert_file.display().to_string(),
            "tls-ca-cert-dir" => self.ca_cert_dir.display().to_string(),
            "tls-auth-clients" => {
                CLIENT_AUTH.iter().find(|(_, auth)| *auth == self.auth_clients)?.0.to_owned()
            }
            "tls-protocols" => self.protocols.clone(),
            "tls-ciphersuites" => self.ciphersuites.clone(),
            "tls-prefer-server-ciphers" => flag(self.prefer_server_ciphers),
            "tls-session-caching" => flag(self.session_caching),
            "tls-session-cache-size" => self.session_cache_size.to_string(),
            _ => return None,
        })
    }

    /// Whether any connection, in or out, uses TLS.
    pub fn is_used(&self) -> bool {
        self.port != 0 || self.replication
    }
}
