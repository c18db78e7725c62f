use std::collections::VecDeque;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::connection::Connection;
use crate::flow::Hooks;
use crate::monitor::Monitor;
use crate::wire::{self, Meta, Raw};
use crate::{Client, Error, Result};

const DEFAULT_QUEUE: usize = 1024;
const MAX_QUEUED_BYTES: usize = 64 << 20;

/// Something that was published.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Event<T = Value> {
    /// What `publish` returned.
    pub id: String,
    /// The topic that it was published on.
    pub topic: String,
    /// Unix milliseconds.
    pub ts: i64,
    /// Who published it, according to the daemon.
    pub source: String,
    /// What the publisher sent.
    pub payload: T,
    /// How many events a full queue has lost since the last one was delivered.
    pub dropped: u64,
    /// The connection was down before this event, so an unknown number were missed.
    pub gap: bool,
}

/// What a full queue does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Overflow {
    /// Make room for the new event.
    #[default]
    DropOldest,
    /// Lose the new event.
    DropNewest,
    /// End the subscription with an error.
    Disconnect,
}

/// How a subscription queues the events that have not been read.
#[derive(Clone, Copy, Debug)]
pub struct SubscribeOptions {
    /// How many are kept, by default 1,024.
    pub queue: usize,
    /// What happens past that.
    pub overflow: Overflow,
}

impl Default for SubscribeOptions {
    fn default() -> Self {
        Self {
            queue: DEFAULT_QUEUE,
            overflow: Overflow::default(),
        }
    }
}

/// The params of `events/event`.
#[derive(Deserialize)]
pub(crate) struct Arrival {
    pub subscription: String,
    id: String,
    topic: String,
    ts: i64,
    source: String,
    #[serde(default)]
    payload: Raw,
    #[serde(default)]
    dropped: u64,
    #[serde(skip)]
    gap: bool,
}

/// A bounded queue of events that outlives any one connection.
pub(crate) struct Feed {
    topic: String,
    options: SubscribeOptions,
    state: Monitor<State>,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Arrival>,
    bytes: usize,
    binding: Option<(Arc<Connection>, String)>,
    /// For the next event to arrive.
    gap: bool,
    /// For the next event to be taken.
    dropped: u64,
    dropped_gap: bool,
    ended: bool,
    error: Option<Error>,
}

impl State {
    fn pop(&mut self) -> Option<Arrival> {
        self.queue
            .pop_front()
            .inspect(|event| self.bytes -= event.payload.get().len())
    }
}

impl Feed {
    pub(crate) fn new(topic: &str, options: SubscribeOptions) -> Arc<Self> {
        Arc::new(Self {
            topic: topic.to_owned(),
            options,
            state: Monitor::default(),
        })
    }

    /// Subscribes, and runs `bound` on success. If the wait is abandoned the reply is still acted
    /// on, so nothing leaks.
    pub(crate) async fn attach(
        self: &Arc<Self>,
        connection: &Arc<Connection>,
        bound: impl Fn() + Send + Sync + 'static,
    ) -> Result<()> {
        let feed = Arc::clone(self);
        let on_data = move |connection: &Arc<Connection>, data: &RawValue| {
            feed.bind(connection, data);
            bound();
        };
        let params = json!({"topic": self.topic, "queue": self.options.queue, "overflow": self.options.overflow});
        let hooks = Hooks {
            on_data: Some(Box::new(on_data)),
            ..Hooks::default()
        };
        connection
            .start("events/subscribe", params, &Meta::default(), hooks)?
            .result()
            .await
            .map(drop)
    }

    fn bind(self: &Arc<Self>, connection: &Arc<Connection>, data: &RawValue) {
        #[derive(Deserialize)]
        struct Reply {
            subscription: String,
        }
        let subscription = match wire::decode::<Reply>(data) {
            Ok(reply) => reply.subscription,
            Err(error) => return self.end(Some(error)),
        };
        connection.listen(subscription.clone(), Arc::clone(self));
        let ended = self.state.with(|s| {
            s.gap = s
                .binding
                .replace((Arc::clone(connection), subscription))
                .is_some();
            s.ended
        });
        if ended {
            self.end(None);
        }
    }

    /// Unsubscribes. Events already queued can still be read; then comes the error, if any.
    pub(crate) fn end(&self, error: Option<Error>) {
        let binding = self.state.update(|s| {
            if !mem::replace(&mut s.ended, true) {
                s.error = error;
            }
            s.binding.take()
        });
        if let Some((connection, subscription)) = binding {
            connection.unlisten(&subscription);
        }
    }

    pub(crate) fn is_active(&self) -> bool {
        self.state.with(|s| !s.ended)
    }

    pub(crate) fn deliver(&self, mut event: Arrival) {
        let size = event.payload.get().len();
        let keeps_up = self.state.update(|s| {
            while !s.queue.is_empty()
                && (s.queue.len() >= self.options.queue || s.bytes + size > MAX_QUEUED_BYTES)
            {
                match self.options.overflow {
                    Overflow::Disconnect => return false,
                    Overflow::DropNewest => {
                        s.dropped += 1 + event.dropped;
                        return true;
                    }
                    Overflow::DropOldest => {
                        if let Some(oldest) = s.pop() {
                            s.dropped += 1 + oldest.dropped;
                            s.dropped_gap |= oldest.gap;
                        }
                    }
                }
            }
            event.gap = mem::take(&mut s.gap);
            s.bytes += size;
            s.queue.push_back(event);
            true
        });
        if !keeps_up {
            self.end(Some(Error::protocol(
                503,
                "BUSY",
                "the subscriber fell behind",
            )));
        }
    }

    fn poll_event(&self, cx: &Context<'_>) -> Poll<Option<Result<Arrival>>> {
        self.state.poll(cx, |s| match s.pop() {
            Some(mut event) => {
                event.dropped += mem::take(&mut s.dropped);
                event.gap |= mem::take(&mut s.dropped_gap);
                Some(Some(Ok(event)))
            }
            None => s.ended.then(|| s.error.take().map(Err)),
        })
    }
}

/// The events of a topic. It carries on across reconnects, and unsubscribes when dropped.
pub struct Subscription<T = Value> {
    feed: Arc<Feed>,
    _client: Client,
    payload: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned> Subscription<T> {
    pub(crate) fn new(feed: Arc<Feed>, client: Client) -> Self {
        Self {
            feed,
            _client: client,
            payload: PhantomData,
        }
    }

    /// The next event, or `None` once the subscription has ended. A payload that does not fit `T`
    /// gives [`Error::Json`], and later events still come. Abandoning the wait loses nothing.
    pub async fn next(&mut self) -> Option<Result<Event<T>>> {
        poll_fn(|cx| futures_core::Stream::poll_next(Pin::new(self), cx)).await
    }
}

impl<T: DeserializeOwned> futures_core::Stream for Subscription<T> {
    type Item = Result<Event<T>>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let typed = |Arrival {
                         id,
                         topic,
                         ts,
                         source,
                         payload,
                         dropped,
                         gap,
                         ..
                     }| {
            let payload = wire::decode(&payload).inspect_err(|_| {
                // What this event had to report goes with the next one.
                self.feed.state.with(|s| {
                    s.dropped += dropped;
                    s.dropped_gap |= gap;
                });
            })?;
            Ok(Event {
                id,
                topic,
                ts,
                source,
                payload,
                dropped,
                gap,
            })
        };
        self.feed
            .poll_event(cx)
            .map(|next| next.map(|arrival| arrival.and_then(typed)))
    }
}

impl<T> Drop for Subscription<T> {
    fn drop(&mut self) {
        self.feed.end(None);
    }
}
