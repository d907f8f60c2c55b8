use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, date_time_ymd};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::*;

/// Writes `NAME.crt` and `NAME.key` for two authorities, a node under each, and two that expired.
fn certificates() -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    let make = |name: &str, issuer: Option<&Issuer<'_, KeyPair>>| {
        let (mut params, key) = (
            CertificateParams::new(["elsewhere.example".into()]).unwrap(),
            KeyPair::generate().unwrap(),
        );
        params.distinguished_name.push(DnType::CommonName, name);
        if name.starts_with("expired") {
            params.not_after = date_time_ymd(2001, 1, 1);
        }
        params.is_ca =
            if issuer.is_some() { IsCa::NoCa } else { IsCa::Ca(BasicConstraints::Unconstrained) };
        let certificate = issuer
            .map_or_else(|| params.self_signed(&key), |issuer| params.signed_by(&key, issuer));
        fs::write(dir.path().join(format!("{name}.crt")), certificate.unwrap().pem()).unwrap();
        fs::write(dir.path().join(format!("{name}.key")), key.serialize_pem()).unwrap();
        Issuer::new(params, key)
    };
    let (ca, other_ca) = (make("ca", None), make("other-ca", None));
    make("node", Some(&ca));
    make("expired", Some(&ca));
    make("stranger", Some(&other_ca));
    make("expired-ca", None);
    dir
}

fn settings(dir: &TempDir, identity: &str, authority: &str) -> TlsSettings {
    TlsSettings {
        cert_file: dir.path().join(format!("{identity}.crt")),
        key_file: dir.path().join(format!("{identity}.key")),
        ca_cert_file: dir.path().join(format!("{authority}.crt")),
        ..TlsSettings::default()
    }
}

async fn can_talk(client: &TlsSettings, server: &TlsSettings) -> bool {
    let (client, server) = (Tls::new(client).unwrap(), Tls::new(server).unwrap());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let serve = async {
        let mut stream = server.accept(Stream::Tcp(listener.accept().await?.0)).await?;
        stream.write_u8(7).await?;
        stream.shutdown().await
    };
    let call = async {
        client.connect(TcpStream::connect(listener.local_addr()?).await?).await?.read_u8().await
    };
    matches!(tokio::join!(serve, call), (_, Ok(7)))
}

#[tokio::test]
async fn each_side_needs_a_current_certificate_from_the_others_authority() {
    let dir = certificates();
    for (client, server, authority, expected) in [
        ("node", "node", "ca", true),
        ("stranger", "node", "ca", false),
        ("node", "stranger", "ca", false),
        ("expired", "node", "ca", false),
        ("node", "expired", "ca", false),
        ("ca", "ca", "ca", true),
        ("other-ca", "ca", "ca", false),
        ("ca", "other-ca", "ca", false),
        ("expired-ca", "expired-ca", "expired-ca", false),
    ] {
        let talked =
            can_talk(&settings(&dir, client, authority), &settings(&dir, server, authority)).await;
        assert_eq!(talked, expected, "{client} calling {server}");
    }
}

#[tokio::test]
async fn directives_narrow_or_widen_what_is_accepted() {
    let dir = certificates();
    let with = |identity, name, value: &str| {
        let mut settings = settings(&dir, identity, "ca");
        settings.set(name, value.as_bytes()).unwrap();
        assert_eq!(settings.get(name).unwrap(), value);
        settings
    };
    let stranger = settings(&dir, "stranger", "ca");
    assert!(can_talk(&stranger, &with("node", "tls-auth-clients", "no")).await);
    assert!(!can_talk(&stranger, &with("node", "tls-auth-clients", "optional")).await);
    let (old, new) =
        (with("node", "tls-protocols", "TLSv1.2"), with("node", "tls-protocols", "TLSv1.3"));
    assert_eq!((can_talk(&old, &old).await, can_talk(&old, &new).await), (true, false));
    let [aes, chacha] = ["TLS_AES_128_GCM_SHA256", "TLS_CHACHA20_POLY1305_SHA256"]
        .map(|suite| with("node", "tls-ciphersuites", suite));
    assert_eq!((can_talk(&aes, &aes).await, can_talk(&aes, &chacha).await), (true, false));

    fs::copy(dir.path().join("other-ca.crt"), dir.path().join("0123abcd.0")).unwrap();
    assert!(
        can_talk(&stranger, &with("node", "tls-ca-cert-dir", dir.path().to_str().unwrap())).await
    );
}

#[test]
fn a_mistake_names_its_directive() {
    let dir = certificates();
    let good = settings(&dir, "node", "ca");
    for (settings, expected) in [
        (
            TlsSettings { key_file: dir.path().join("stranger.key"), ..good.clone() },
            "tls-cert-file and tls-key-file must be",
        ),
        (
            TlsSettings { cert_file: dir.path().join("node.key"), ..good.clone() },
            "node.key: no PEM certificate",
        ),
        (TlsSettings { ca_cert_file: "".into(), ..good.clone() }, "need tls-ca-cert-file"),
        (TlsSettings { protocols: "SSLv3".into(), ..good }, "tls-protocols: 'SSLv3'"),
    ] {
        let error = Tls::new(&settings).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}
