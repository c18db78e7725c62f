use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{env, io};

use crate::address::{Address, Socket};
use crate::provider::OnHandlerError;
use crate::session::Session;
use crate::{Client, Error, Result};

type OnDisconnect = Arc<dyn Fn(&str) + Send + Sync>;
type OnReconnect = Arc<dyn Fn() + Send + Sync>;

/// The options of a [`Client`].
#[derive(Clone, Default)]
#[must_use]
pub struct Builder {
    address: Option<String>,
    token: Option<String>,
    name: String,
    ca: Option<PathBuf>,
    identity: Option<(PathBuf, PathBuf)>,
    timeout: Option<Duration>,
    wait: bool,
    max_message: Option<usize>,
    on_disconnect: Option<OnDisconnect>,
    on_reconnect: Option<OnReconnect>,
    on_handler_error: Option<OnHandlerError>,
}

impl Builder {
    /// A socket path, `host:port`, `unix://`, `tcp://` or `tls://`. The default is `RPCD_ADDR`,
    /// else the daemon's default socket.
    pub fn address(self, address: impl Into<String>) -> Self {
        Self {
            address: Some(address.into()),
            ..self
        }
    }

    /// Logs in with this token. The default is `RPCD_TOKEN`.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self {
            token: Some(token.into()),
            ..self
        }
    }

    /// Makes the client known to other peers by this name.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            ..self
        }
    }

    /// Uses TLS, and trusts only the certificates in this PEM file instead of the system's.
    /// The default is `RPCD_CA`.
    pub fn ca(self, path: impl Into<PathBuf>) -> Self {
        Self {
            ca: Some(path.into()),
            ..self
        }
    }

    /// Uses TLS, and presents the client certificate in these PEM files. The default is `RPCD_CERT`
    /// and `RPCD_KEY`.
    pub fn identity(self, cert: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self {
            identity: Some((cert.into(), key.into())),
            ..self
        }
    }

    /// Waits for a daemon that is not there, rather than give [`Error::Connect`].
    pub fn wait(self, wait: bool) -> Self {
        Self { wait, ..self }
    }

    /// Limits each call that sets no timeout of its own. Streams have no default.
    pub fn timeout(self, limit: Duration) -> Self {
        Self {
            timeout: Some(limit),
            ..self
        }
    }

    /// Bytes in a message, by default 16 MiB. Raise it along with the daemon's `limits.max_message`.
    pub fn max_message(self, bytes: usize) -> Self {
        Self {
            max_message: Some(bytes),
            ..self
        }
    }

    /// Runs `callback` with the cause when the connection is lost.
    pub fn on_disconnect(self, callback: impl Fn(&str) + Send + Sync + 'static) -> Self {
        Self {
            on_disconnect: Some(Arc::new(callback)),
            ..self
        }
    }

    /// Runs `callback` when a lost connection has been restored. Events and calls were missed
    /// meanwhile.
    pub fn on_reconnect(self, callback: impl Fn() + Send + Sync + 'static) -> Self {
        Self {
            on_reconnect: Some(Arc::new(callback)),
            ..self
        }
    }

    /// Runs `callback` with the error and the method when a notification fails or is dropped, since
    /// its sender is never told. It must not block. The default writes to standard error.
    pub fn on_handler_error(self, callback: impl Fn(&Error, &str) + Send + Sync + 'static) -> Self {
        Self {
            on_handler_error: Some(Arc::new(callback)),
            ..self
        }
    }

    /// Checks the options and reads the files that they name. It does not connect.
    pub fn build(self) -> Result<Client> {
        let var = |name| env::var(name).ok().filter(|value| !value.is_empty());
        let file = |name| var(name).map(PathBuf::from);
        let ca = self.ca.or_else(|| file("RPCD_CA"));
        // One file may hold both. Ignoring half of the pair would send the token in the clear.
        let (cert, key) = (file("RPCD_CERT"), file("RPCD_KEY"));
        let identity = self
            .identity
            .or(cert.clone().or(key.clone()).zip(key.or(cert)));
        let address = self
            .address
            .or_else(|| var("RPCD_ADDR"))
            .or_else(|| var("RPCD_LISTEN_SOCKET"));
        let address = Address::parse(
            &address.unwrap_or_default(),
            ca.is_some() || identity.is_some(),
        )?;
        let token = self.token.or_else(|| var("RPCD_TOKEN")).unwrap_or_default();
        let tls_host = match &address {
            Address::Tcp {
                host, tls: true, ..
            } => Some(host),
            _ => None,
        };
        #[cfg(not(feature = "tls"))]
        if tls_host.is_some() {
            return Err(Error::Config(format!(
                "{address} needs this crate's feature \"tls\""
            )));
        }
        Ok(Client::from_session(Session::new(Settings {
            #[cfg(feature = "tls")]
            tls: tls_host
                .map(|host| crate::tls::Tls::new(host, ca.as_deref(), identity.as_ref()))
                .transpose()?,
            address,
            token: token.trim().to_owned(),
            name: self.name,
            timeout: self.timeout,
            wait: self.wait,
            max_message: self.max_message.unwrap_or(16 << 20),
            on_disconnect: self.on_disconnect,
            on_reconnect: self.on_reconnect,
            on_handler_error: self
                .on_handler_error
                .unwrap_or_else(|| Arc::new(log_handler_error)),
        })))
    }
}

fn log_handler_error(error: &Error, method: &str) {
    // Quoted, since it may repeat a caller's params. eprintln! would panic on a closed pipe.
    let _ = writeln!(io::stderr(), "rpcd: {method}: {:?}", error.to_string());
}

/// A builder's options, checked and with defaults filled in.
pub(crate) struct Settings {
    pub address: Address,
    #[cfg(feature = "tls")]
    tls: Option<crate::tls::Tls>,
    pub token: String,
    pub name: String,
    pub timeout: Option<Duration>,
    pub wait: bool,
    pub max_message: usize,
    pub on_disconnect: Option<OnDisconnect>,
    pub on_reconnect: Option<OnReconnect>,
    pub on_handler_error: OnHandlerError,
}

impl Settings {
    pub(crate) async fn dial(&self) -> io::Result<Box<dyn Socket>> {
        let socket = self.address.dial().await?;
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            return tls.wrap(socket).await;
        }
        Ok(socket)
    }
}
