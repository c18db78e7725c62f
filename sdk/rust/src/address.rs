//! Finding the daemon and opening a socket to it.

use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fmt, fs, io};

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};

use crate::{Error, Result};

pub(crate) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

pub(crate) enum Address {
    Unix(PathBuf),
    Tcp { host: String, port: u16, tls: bool },
}

impl Address {
    /// Reads an address as the command line does. The empty one is the default socket.
    pub(crate) fn parse(text: &str, wants_tls: bool) -> Result<Self> {
        let text = text.trim();
        if text.is_empty() {
            let runtime = env::var_os("XDG_RUNTIME_DIR")
                .map(PathBuf::from)
                .filter(|dir| dir.is_absolute());
            let folder = runtime.map_or_else(fallback_folder, |dir| dir.join("rpcd"));
            return Ok(Self::Unix(folder.join("rpcd.sock")));
        }
        let (scheme, rest) = text.split_once("://").unwrap_or((guess_scheme(text), text));
        let address = match scheme.to_ascii_lowercase().as_str() {
            "unix" if !rest.is_empty() => Some(Self::Unix(rest.into())),
            "tcp" => Self::tcp(rest, wants_tls),
            "tls" => Self::tcp(rest, true),
            _ => None,
        };
        address.ok_or_else(|| {
            Error::Config(format!(
                "bad address {text:?}: use a socket path, host:port, unix://, tcp:// or tls://"
            ))
        })
    }

    fn tcp(text: &str, tls: bool) -> Option<Self> {
        let text = text.trim_end_matches('/');
        let (host, port) = text.rsplit_once(':').unwrap_or(("", text));
        let host = match host.strip_prefix('[') {
            Some(bracketed) => bracketed.strip_suffix(']')?,
            None if host.contains(':') => return None,
            None if host.is_empty() => "127.0.0.1",
            None => host,
        };
        Some(Self::Tcp {
            host: host.to_owned(),
            port: port.parse().ok()?,
            tls,
        })
    }

    pub(crate) async fn dial(&self) -> io::Result<Box<dyn Socket>> {
        match self {
            Self::Unix(path) => {
                check_folder(path)?;
                Ok(Box::new(UnixStream::connect(path).await?))
            }
            Self::Tcp { host, port, .. } => {
                let stream = TcpStream::connect((host.as_str(), *port)).await?;
                stream.set_nodelay(true)?;
                // Without probes, a host that lost power would leave calls pending for ever.
                let probes = TcpKeepalive::new()
                    .with_time(Duration::from_secs(15))
                    .with_interval(Duration::from_secs(5))
                    .with_retries(3);
                SockRef::from(&stream).set_tcp_keepalive(&probes)?;
                Ok(Box::new(stream))
            }
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(f, "unix://{}", path.display()),
            Self::Tcp { host, port, tls } => {
                let scheme = if *tls { "tls" } else { "tcp" };
                if host.contains(':') {
                    write!(f, "{scheme}://[{host}]:{port}")
                } else {
                    write!(f, "{scheme}://{host}:{port}")
                }
            }
        }
    }
}

fn guess_scheme(text: &str) -> &'static str {
    let names_host = text.contains(':')
        || text == "localhost"
        || text.parse::<IpAddr>().is_ok()
        || text.bytes().all(|c| c.is_ascii_digit());
    if names_host && !text.contains('/') {
        "tcp"
    } else {
        "unix"
    }
}

#[allow(unsafe_code)]
fn uid() -> u32 {
    // SAFETY: geteuid takes nothing and cannot fail.
    unsafe { libc::geteuid() }
}

fn fallback_folder() -> PathBuf {
    let temp = env::var_os("TMPDIR")
        .filter(|dir| !dir.is_empty())
        .unwrap_or_else(|| "/tmp".into());
    Path::new(&temp).join(format!("rpcd-{}", uid()))
}

/// Anyone can create the fallback folder first, and would then receive our token.
fn check_folder(socket: &Path) -> io::Result<()> {
    let folder = fallback_folder();
    if socket.parent() != Some(&folder) {
        return Ok(());
    }
    let info = fs::symlink_metadata(&folder)?;
    if info.is_dir() && info.uid() == uid() && info.mode() & 0o022 == 0 {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "{} is not a folder that only you can change: remove it, or set XDG_RUNTIME_DIR",
        folder.display()
    )))
}
