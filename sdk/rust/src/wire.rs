//! The shapes of messages.

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::{Error, Failure, ProtocolError, Result};

pub(crate) const DEFAULT_WINDOW: u32 = 256;
pub(crate) const MAX_WINDOW: u32 = 1024;

/// JSON that is kept as text until its type is known.
pub(crate) type Raw = Box<RawValue>;

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Id {
    Ours(u64),
    Daemons(String),
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Meta {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub window: Option<u32>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub progress: bool,
    #[serde(skip_serializing)]
    pub caller: String,
}

#[derive(Serialize)]
pub(crate) struct Outgoing<'a, P> {
    pub jsonrpc: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<&'a Id>,
    pub method: &'a str,
    pub params: P,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meta: Option<&'a Meta>,
}

#[derive(Serialize)]
pub(crate) struct Response<'a> {
    pub jsonrpc: &'static str,
    pub id: &'a Id,
    #[serde(flatten)]
    pub outcome: Outcome,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Outcome {
    Result(Ack),
    Error(WireError),
}

impl Outcome {
    /// A protocol error stays one; any other error is a failure ACK.
    pub(crate) fn new(result: Result<Raw>) -> Self {
        let failure = match result {
            Ok(data) => {
                return Self::Result(Ack {
                    success: true,
                    data: Some(data),
                    error: None,
                });
            }
            Err(Error::Protocol(ProtocolError {
                code,
                message,
                data,
                ..
            })) => {
                return Self::Error(WireError {
                    code,
                    message,
                    data: data.into(),
                });
            }
            Err(Error::Failure(failure)) => failure,
            Err(other) => Failure {
                code: String::new(),
                message: other.to_string(),
            },
        };
        Self::Result(Ack {
            success: false,
            data: None,
            error: Some(failure.to_wire()),
        })
    }
}

#[derive(Deserialize)]
pub(crate) struct Incoming<'a> {
    pub id: Option<Id>,
    pub method: Option<String>,
    #[serde(borrow)]
    pub params: Option<&'a RawValue>,
    pub meta: Option<Meta>,
    #[serde(borrow)]
    pub result: Option<&'a RawValue>,
    pub error: Option<WireError>,
}

/// The params of any `$/` message that we act on, but for those of `$/progress`.
#[derive(Deserialize)]
pub(crate) struct Control {
    pub id: Id,
    #[serde(default)]
    pub seq: u64,
    #[serde(default)]
    pub data: Raw,
    #[serde(default)]
    pub n: u64,
}

#[derive(Serialize)]
pub(crate) struct Item<'a> {
    pub id: &'a Id,
    pub seq: u64,
    pub data: &'a RawValue,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct WireError {
    code: i64,
    message: String,
    #[serde(default)]
    data: Value,
}

impl From<WireError> for Error {
    fn from(
        WireError {
            code,
            message,
            data,
        }: WireError,
    ) -> Self {
        let reason = data["reason"].as_str().unwrap_or_default().to_owned();
        let data = data.as_object().cloned().unwrap_or_default();
        Self::Protocol(ProtocolError {
            code,
            reason,
            message,
            data,
        })
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Ack {
    success: bool,
    #[serde(
        default,
        deserialize_with = "present",
        skip_serializing_if = "Option::is_none"
    )]
    data: Option<Raw>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

/// Tells a null member from an absent one.
fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Raw>, D::Error> {
    Raw::deserialize(deserializer).map(Some)
}

pub(crate) fn parse_ack(result: &RawValue) -> Result<Raw> {
    match serde_json::from_str(result.get()) {
        Ok(Ack {
            success: true,
            data: Some(data),
            error: None,
        }) => Ok(data),
        Ok(Ack {
            success: false,
            data: None,
            error: Some(text),
        }) => Err(Error::Failure(Failure::parse(&text))),
        _ => Err(Error::protocol(
            -32603,
            "ACK_VIOLATION",
            "the result is not an ACK",
        )),
    }
}

pub(crate) fn encode(value: impl Serialize) -> Result<Raw> {
    Ok(serde_json::value::to_raw_value(&value)?)
}

pub(crate) fn decode<'a, T: Deserialize<'a>>(raw: &'a RawValue) -> Result<T> {
    Ok(serde_json::from_str(raw.get())?)
}
