use std::fmt;

use serde_json::{Map, Value};

/// The result of anything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call gave no data.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Error {
    /// The method ran and said no.
    Failure(Failure),
    /// Bad params, an unknown method, a denial, a timeout or a limit.
    Protocol(ProtocolError),
    /// There is no connection. The call was not sent, so it is safe to try again.
    Connect(String),
    /// The connection ended before the answer came. The call may have run.
    ConnectionLost(String),
    /// An item was sent on a stream that takes no more.
    StreamClosed,
    /// A value has no JSON form, or what came does not fit the type asked for.
    Json(String),
    /// An address, a certificate or an option is wrong.
    Config(String),
}

/// A failure ACK.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    /// Upper case, such as `NOT_FOUND`, or empty for a failure without one.
    pub code: String,
    /// The text after the code.
    pub message: String,
}

/// A JSON-RPC error.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ProtocolError {
    /// The number, such as -32602.
    pub code: i64,
    /// The number's name, such as `INVALID_PARAMS`.
    pub reason: String,
    /// What went wrong, for people.
    pub message: String,
    /// Details, such as `field` or `retry_after_ms`.
    pub data: Map<String, Value>,
}

impl Error {
    /// A failure for a handler to answer with.
    pub fn failure(code: impl Into<String>, message: impl fmt::Display) -> Self {
        Self::Failure(Failure {
            code: code.into(),
            message: message.to_string(),
        })
    }

    pub(crate) fn protocol(code: i64, reason: &str, message: impl Into<String>) -> Self {
        let data = Map::from_iter([("reason".to_owned(), reason.into())]);
        Self::Protocol(ProtocolError {
            code,
            reason: reason.to_owned(),
            message: message.into(),
            data,
        })
    }

    /// Whether the same request could succeed later.
    pub(crate) fn is_transient(&self) -> bool {
        match self {
            Self::Protocol(error) => matches!(error.code, 408 | 429 | 503 | -32800),
            other => matches!(other, Self::Connect(_) | Self::ConnectionLost(_)),
        }
    }
}

impl Failure {
    pub(crate) fn parse(text: &str) -> Self {
        let coded = text.split_once(": ").filter(|(code, _)| {
            code.starts_with(|c: char| c.is_ascii_uppercase())
                && code
                    .bytes()
                    .all(|c| matches!(c, b'A'..=b'Z' | b'0'..=b'9' | b'_'))
        });
        let (code, message) = coded.unwrap_or(("", text));
        Self {
            code: code.to_owned(),
            message: message.to_owned(),
        }
    }

    /// The text for an ACK, in which a message cannot pass for a code.
    pub(crate) fn to_wire(&self) -> String {
        match self.to_string() {
            text if text.is_empty() => "failed".to_owned(),
            text if Self::parse(&text).code == self.code => text,
            text => format!("UNKNOWN: {text}"),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.code.as_str() {
            "" => f.write_str(&self.message),
            code => write!(f, "{code}: {}", self.message),
        }
    }
}

impl fmt::Display for ProtocolError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({} {})", self.message, self.code, self.reason)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failure(failure) => failure.fmt(f),
            Self::Protocol(error) => error.fmt(f),
            Self::ConnectionLost(why) => write!(f, "{why}; the call may have run"),
            Self::StreamClosed => f.write_str("the stream takes no more items"),
            Self::Connect(why) | Self::Json(why) | Self::Config(why) => f.write_str(why),
        }
    }
}

impl std::error::Error for Error {}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Json(error.to_string())
    }
}
