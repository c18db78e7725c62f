use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore};

use crate::address::Socket;
use crate::{Error, Result};

pub(crate) struct Tls {
    connector: TlsConnector,
    server: ServerName<'static>,
}

impl Tls {
    pub(crate) fn new(
        host: &str,
        ca: Option<&Path>,
        identity: Option<&(PathBuf, PathBuf)>,
    ) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match ca {
            Some(path) => certificates(path)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but is far smaller to build"
        )]
        let ring = Arc::new(rustls::crypto::ring::default_provider());
        // The provider is named, since the process-wide default depends on other crates' features.
        let builder = ClientConfig::builder_with_provider(ring)
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(|error| Error::Config(error.to_string()))?
            .with_root_certificates(roots);
        let config = match identity {
            Some((cert, key)) => {
                let private = PrivateKeyDer::from_pem_slice(&read_pem(key)?)
                    .map_err(|error| unusable(key, error))?;
                builder
                    .with_client_auth_cert(certificates(cert)?, private)
                    .map_err(|error| unusable(key, error))?
            }
            None => builder.with_no_client_auth(),
        };
        let server = ServerName::try_from(host.to_owned())
            .map_err(|_| Error::Config(format!("{host:?} is not a host name")))?;
        Ok(Self {
            connector: Arc::new(config).into(),
            server,
        })
    }

    pub(crate) async fn wrap(&self, socket: Box<dyn Socket>) -> io::Result<Box<dyn Socket>> {
        Ok(Box::new(
            self.connector.connect(self.server.clone(), socket).await?,
        ))
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(&read_pem(path)?)
        .collect::<Result<_, _>>()
        .map_err(|error| unusable(path, error))?;
    if found.is_empty() {
        return Err(unusable(path, "it holds no PEM certificate"));
    }
    Ok(found)
}

/// Skips the byte-order mark that some editors add.
fn read_pem(path: &Path) -> Result<Vec<u8>> {
    let text = std::fs::read(path).map_err(|error| unusable(path, error))?;
    Ok(text
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(&text)
        .to_vec())
}

fn unusable(path: &Path, why: impl std::fmt::Display) -> Error {
    Error::Config(format!("cannot use {}: {why}", path.display()))
}
