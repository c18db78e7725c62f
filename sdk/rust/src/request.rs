use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};

use crate::flow::{CancelOnDrop, Hooks, OnProgress};
use crate::wire::{self, DEFAULT_WINDOW, MAX_WINDOW, Meta, Raw};
use crate::{Client, Error, Result, Stream};

pub(crate) type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// A method's report of how far it has come.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    /// How much is done, in any unit.
    pub done: f64,
    /// How much there is to do, if that is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub total: Option<f64>,
    /// What is being done.
    pub message: String,
}

/// What calls and streams have in common until they are awaited.
pub(crate) struct Draft {
    client: Client,
    method: String,
    params: Result<Raw>,
    timeout: Option<Duration>,
    on_progress: Option<OnProgress>,
}

impl Draft {
    pub(crate) fn new(
        client: &Client,
        method: &str,
        params: impl Serialize,
        timeout: Option<Duration>,
    ) -> Self {
        Self {
            client: client.clone(),
            method: method.to_owned(),
            params: wire::encode(params),
            timeout,
            on_progress: None,
        }
    }

    async fn start(self, window: Option<u32>) -> Result<(CancelOnDrop, Client)> {
        let Self {
            client,
            method,
            params,
            timeout: limit,
            on_progress,
        } = self;
        let params = params?;
        let began = Instant::now();
        let expired = |limit| {
            let why = client
                .session()
                .obstacle()
                .map(|error| format!(": {error}"))
                .unwrap_or_default();
            Error::protocol(408, "TIMEOUT", format!("{method} took over {limit:?}{why}"))
        };
        let connection = match limit {
            Some(limit) => timeout(limit, client.ready())
                .await
                .map_err(|_| expired(limit))??,
            None => client.ready().await?,
        };
        let left = limit.map(|limit| limit.saturating_sub(began.elapsed()));
        let timeout_ms = left.map(|left| left.as_millis().min(u32::MAX.into()) as u64 + 1);
        let meta = Meta {
            timeout_ms,
            window,
            progress: on_progress.is_some(),
            ..Meta::default()
        };
        let hooks = Hooks {
            on_progress,
            on_data: None,
            bare: method == "rpc.discover",
        };
        let flow = connection.start(&method, &params, &meta, hooks)?;
        if let (Some(limit), Some(left)) = (limit, left) {
            let (flow, error) = (Arc::clone(&flow), expired(limit));
            tokio::spawn(async move {
                if timeout(left, flow.settled()).await.is_err() {
                    flow.abort(error);
                }
            });
        }
        Ok((CancelOnDrop(flow), client))
    }
}

/// A call that is sent when awaited, and gives the method's data.
#[must_use = "a call is not sent until it is awaited"]
pub struct Request<R>(pub(crate) Draft, pub(crate) PhantomData<fn() -> R>);

impl<R> Request<R> {
    /// Gives up after this long, connecting included, with the protocol error `TIMEOUT`.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.0.timeout = Some(limit);
        self
    }

    /// Asks for progress reports. `report` runs on the connection's reader, so it must not block.
    pub fn on_progress(mut self, report: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.0.on_progress = Some(Box::new(report));
        self
    }
}

impl<R: DeserializeOwned + 'static> IntoFuture for Request<R> {
    type Output = Result<R>;
    type IntoFuture = BoxFuture<Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let (call, _client) = self.0.start(None).await?;
            wire::decode(&call.0.result().await?)
        })
    }
}

/// A stream that is opened when awaited.
#[must_use = "a stream is not opened until it is awaited"]
pub struct StreamRequest<T> {
    request: Request<T>,
    window: u32,
}

impl<T> StreamRequest<T> {
    pub(crate) fn new(draft: Draft) -> Self {
        Self {
            request: Request(draft, PhantomData),
            window: DEFAULT_WINDOW,
        }
    }

    /// How many items either side may get ahead of the other's reading: 1 to 1,024, by default 256.
    pub fn window(self, window: u32) -> Self {
        Self { window, ..self }
    }

    /// As [`Request::timeout`], for the whole stream.
    pub fn timeout(self, limit: Duration) -> Self {
        Self {
            request: self.request.timeout(limit),
            ..self
        }
    }

    /// As [`Request::on_progress`].
    pub fn on_progress(self, report: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self {
            request: self.request.on_progress(report),
            ..self
        }
    }
}

impl<T: DeserializeOwned + 'static> IntoFuture for StreamRequest<T> {
    type Output = Result<Stream<T>>;
    type IntoFuture = BoxFuture<Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            if !(1..=MAX_WINDOW).contains(&self.window) {
                return Err(Error::Config(format!(
                    "window must be from 1 to {MAX_WINDOW}, not {}",
                    self.window
                )));
            }
            let (call, client) = self.request.0.start(Some(self.window)).await?;
            Ok(Stream::new(call, client))
        })
    }
}
