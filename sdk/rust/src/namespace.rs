use std::future::poll_fn;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use crate::flow::Flow;
use crate::request::BoxFuture;
use crate::wire::{self, Meta, Raw};
use crate::{Error, Progress, Result};

pub(crate) type Handler = Arc<dyn Fn(Raw, Call) -> BoxFuture<Result<Raw>> + Send + Sync>;

/// A set of methods that a client can provide.
#[derive(Clone)]
pub struct Namespace {
    pub(crate) name: String,
    methods: Vec<Method>,
}

impl Namespace {
    /// An empty namespace.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            methods: Vec::new(),
        }
    }

    /// Adds a method.
    #[must_use]
    pub fn method(mut self, method: Method) -> Self {
        self.methods.push(method);
        self
    }

    pub(crate) fn handler(&self, full_name: &str) -> Option<Handler> {
        let name = full_name.strip_prefix(&self.name)?.strip_prefix('/')?;
        self.methods
            .iter()
            .find(|method| method.name == name)
            .map(|method| Arc::clone(&method.handler))
    }

    /// The params of `peer/provide`.
    pub(crate) fn announcement(&self) -> Value {
        json!({"namespace": self.name, "methods": self.methods.iter().map(|m| &m.entry).collect::<Vec<_>>()})
    }
}

/// Which ways a method's items travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    /// No items. This is the default.
    Call,
    /// The handler uses [`Call::send`].
    ServerStream,
    /// The handler uses [`Call::recv`].
    ClientStream,
    /// The handler uses both.
    BidiStream,
}

/// A handler, and what the daemon is told about it.
#[derive(Clone)]
#[must_use]
pub struct Method {
    name: String,
    entry: Map<String, Value>,
    handler: Handler,
}

impl Method {
    /// A method whose params decode as `P`; use `()` for none.
    ///
    /// Each call runs in its own task, which is dropped if the caller gives up. A returned error
    /// is a failure ACK, and a panic is the protocol error `INTERNAL`.
    pub fn new<P, R, F>(
        name: impl Into<String>,
        handler: impl Fn(P, Call) -> F + Send + Sync + 'static,
    ) -> Self
    where
        P: DeserializeOwned,
        R: Serialize,
        F: Future<Output = Result<R>> + Send + 'static,
    {
        let handler: Handler = Arc::new(move |params, call| {
            let flow = Arc::clone(&call.flow);
            let work = decode_params(&params).map(|params| handler(params, call));
            Box::pin(async move {
                match work?.await {
                    Ok(data) => wire::encode(data),
                    // A protocol error from a call that the handler made is not passed on as one:
                    // to our caller, 401 or 429 would claim that this method never ran.
                    Err(Error::Protocol(error)) => {
                        Err(flow.error().unwrap_or_else(|| Error::failure("", error)))
                    }
                    Err(error) => Err(error),
                }
            })
        });
        let name = name.into();
        Self {
            entry: Map::new(),
            name: name.clone(),
            handler,
        }
        .set("name", name)
    }

    fn set(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.entry.insert(key.to_owned(), value.into());
        self
    }

    /// Says what the method does, in listings and to MCP hosts.
    pub fn description(self, text: &str) -> Self {
        self.set("description", text)
    }

    /// Makes the method a stream.
    pub fn kind(self, kind: Kind) -> Self {
        self.set("kind", json!(kind))
    }

    /// The JSON Schema of the params, which the daemon enforces.
    pub fn params(self, schema: impl Into<Value>) -> Self {
        self.set("params", schema)
    }

    /// The JSON Schema of the data.
    pub fn result(self, schema: impl Into<Value>) -> Self {
        self.set("result", schema)
    }

    /// The JSON Schema of the caller's items.
    pub fn input(self, schema: impl Into<Value>) -> Self {
        self.set("input", schema)
    }

    /// The JSON Schema of the items that the handler sends.
    pub fn output(self, schema: impl Into<Value>) -> Self {
        self.set("output", schema)
    }

    /// Offers the method to MCP hosts.
    pub fn tool(self) -> Self {
        self.set("tool", true)
    }

    /// Tells MCP hosts that the method changes nothing.
    pub fn read_only(self) -> Self {
        self.set("read_only", true)
    }

    /// Tells MCP hosts that the method may destroy data.
    pub fn destructive(self) -> Self {
        self.set("destructive", true)
    }

    /// Tells MCP hosts that repeating the method does no more.
    pub fn idempotent(self) -> Self {
        self.set("idempotent", true)
    }
}

fn decode_params<P: DeserializeOwned>(params: &Raw) -> Result<P> {
    // Absent, null and {} are alike, but serde reads () only from one and a struct only from the other.
    let decoded = match params.get() {
        "null" | "{}" => serde_json::from_str("{}")
            .or_else(|error| serde_json::from_str("null").map_err(|_| error)),
        text => serde_json::from_str(text),
    };
    decoded.map_err(|error| Error::protocol(-32602, "INVALID_PARAMS", error.to_string()))
}

/// The call that a handler is answering.
#[derive(Clone)]
pub struct Call {
    pub(crate) flow: Arc<Flow>,
    caller: String,
    wants_progress: bool,
}

impl Call {
    pub(crate) fn new(flow: Arc<Flow>, meta: Meta) -> Self {
        Self {
            flow,
            caller: meta.caller,
            wants_progress: meta.progress,
        }
    }

    /// The name of the principal that made the call.
    pub fn caller(&self) -> &str {
        &self.caller
    }

    /// Sends an item, waiting for credit.
    pub async fn send(&self, item: impl Serialize) -> Result<()> {
        self.flow.send(wire::encode(item)?).await
    }

    /// The caller's next item, or `None` once it has ended its side.
    pub async fn recv<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        poll_fn(|cx| self.flow.poll_item(cx))
            .await?
            .map(|item| wire::decode(&item))
            .transpose()
    }

    /// Reports progress, if the caller asked for it.
    pub fn progress(&self, progress: Progress) {
        if self.wants_progress && self.flow.error().is_none() {
            let mut report = json!(progress);
            report["id"] = json!(self.flow.id);
            self.flow.connection.control("$/progress", report);
        }
    }
}
