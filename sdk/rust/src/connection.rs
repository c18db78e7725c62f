use std::collections::HashMap;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};

use crate::address::Socket;
use crate::events::{Arrival, Feed};
use crate::flow::{Flow, Hooks};
use crate::monitor::Monitor;
use crate::provider::Provider;
use crate::wire::{self, Control, Id, Incoming, Meta, Outgoing};
use crate::{Error, Result};

const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
const BUFFER: usize = 64 << 10;
const MESSAGES_PER_TURN: usize = 64;

/// One socket: framing, id matching, and routing of what the daemon sends.
pub(crate) struct Connection {
    max_message: usize,
    last_id: AtomicU64,
    table: Monitor<Table>,
    outbox: Monitor<Outbox>,
}

#[derive(Default)]
struct Table {
    flows: HashMap<Id, Arc<Flow>>,
    feeds: HashMap<String, Arc<Feed>>,
    /// Why the daemon is about to hang up.
    farewell: Option<Error>,
    lost: Option<String>,
    socket_closed: bool,
}

#[derive(Default)]
struct Outbox {
    lines: Vec<u8>,
    closed: bool,
}

impl Connection {
    pub(crate) fn open(
        socket: Box<dyn Socket>,
        max_message: usize,
        provider: Provider,
    ) -> Arc<Self> {
        let (table, outbox) = Default::default();
        let connection = Arc::new(Self {
            max_message,
            last_id: AtomicU64::new(0),
            table,
            outbox,
        });
        tokio::spawn(Arc::clone(&connection).run(socket, provider));
        connection
    }

    async fn run(self: Arc<Self>, socket: Box<dyn Socket>, provider: Provider) {
        let _guard = Closer(&self);
        let (reader, writer) = tokio::io::split(socket);
        let given_up = async {
            self.lost().await;
            tokio::time::sleep(CLOSE_TIMEOUT).await;
        };
        tokio::select! {
            biased; // so that a parting error is read before a write fails
            why = self.read(reader, &provider) => self.close(&why),
            Err(error) = self.write(writer) => self.close(&format!("the connection broke: {error}")),
            () = given_up => {}
        }
    }

    async fn write(&self, mut writer: impl AsyncWrite + Unpin) -> std::io::Result<()> {
        loop {
            self.outbox
                .until(|o| (o.closed || !o.lines.is_empty()).then_some(()))
                .await;
            let lines = self.outbox.update(|o| mem::take(&mut o.lines));
            if lines.is_empty() {
                return writer.shutdown().await;
            }
            writer.write_all(&lines).await?;
            writer.flush().await?;
        }
    }

    /// Reads until the connection ends, and returns why it did.
    async fn read(self: &Arc<Self>, reader: impl AsyncRead + Unpin, provider: &Provider) -> String {
        let mut reader = BufReader::with_capacity(BUFFER, reader);
        let limit = self.max_message.saturating_mul(4); // the daemon may allow more than we send
        let mut line = Vec::new();
        loop {
            for _ in 0..MESSAGES_PER_TURN {
                line.clear();
                line.shrink_to(BUFFER);
                match (&mut reader)
                    .take(limit as u64)
                    .read_until(b'\n', &mut line)
                    .await
                {
                    Err(error) => return format!("the connection broke: {error}"),
                    Ok(_) if line.ends_with(b"\n") => {}
                    Ok(size) if size == limit => {
                        return "the daemon sent a message far over max_message".into();
                    }
                    Ok(_) => return "the daemon closed the connection".into(),
                }
                if let Err(error) = self.route(&line, provider) {
                    return format!("the peer does not speak rpcd's protocol: {error}");
                }
            }
            // Buffered lines come without a pause: let subscribers keep up with a burst.
            tokio::task::yield_now().await;
        }
    }

    fn route(self: &Arc<Self>, line: &[u8], provider: &Provider) -> Result<()> {
        if line.trim_ascii().is_empty() || self.check().is_err() {
            return Ok(());
        }
        let Incoming {
            id,
            method,
            params,
            meta,
            result,
            error,
        } = serde_json::from_slice(line)?;
        let params = params.unwrap_or(RawValue::NULL);
        let error = error.map(Error::from);
        self.table
            .with(|t| t.farewell = error.clone().filter(|_| id.is_none()));
        match method.as_deref() {
            None => {
                if let Some(flow) = id.and_then(|id| self.flow(&id)) {
                    self.settle(
                        &flow,
                        error.map_or(Ok(result.unwrap_or(RawValue::NULL)), Err),
                    );
                }
            }
            Some("events/event") => {
                let arrival: Arrival = wire::decode(params)?;
                if let Some(feed) = self
                    .table
                    .with(|t| t.feeds.get(&arrival.subscription).cloned())
                {
                    feed.deliver(arrival);
                }
            }
            Some(
                method @ ("$/stream" | "$/credit" | "$/end" | "$/cancelRequest" | "$/progress"),
            ) => {
                let control: Control = wire::decode(params)?;
                let Some(flow) = self.flow(&control.id) else {
                    return Ok(());
                };
                if let ("$/progress", Some(report)) = (method, &flow.hooks.on_progress) {
                    let progress = wire::decode(params)?;
                    if catch_unwind(AssertUnwindSafe(|| report(progress))).is_err() {
                        flow.cancel();
                    }
                }
                flow.control(method, control);
            }
            Some(method) => provider.dispatch(self, id, method, params, meta.unwrap_or_default()),
        }
        Ok(())
    }

    fn settle(self: &Arc<Self>, flow: &Flow, result: Result<&RawValue>) {
        let data = result.and_then(|raw| {
            if flow.hooks.bare {
                Ok(raw.to_owned())
            } else {
                wire::parse_ack(raw)
            }
        });
        if let (Ok(data), Some(on_data)) = (&data, &flow.hooks.on_data) {
            on_data(self, data);
        }
        flow.settle(data);
    }

    fn flow(&self, id: &Id) -> Option<Arc<Flow>> {
        self.table.with(|t| t.flows.get(id).cloned())
    }

    /// Enters a call in the table, unless the connection is lost.
    pub(crate) fn track(&self, flow: &Arc<Flow>) -> Result<()> {
        self.table.with(|t| {
            t.check()
                .map(|()| drop(t.flows.insert(flow.id.clone(), Arc::clone(flow))))
        })
    }

    pub(crate) fn forget(&self, id: &Id) {
        self.table.with(|t| t.flows.remove(id));
    }

    pub(crate) fn listen(&self, subscription: String, feed: Arc<Feed>) {
        self.table
            .with(|t| t.lost.is_none().then(|| t.feeds.insert(subscription, feed)));
    }

    pub(crate) fn unlisten(&self, subscription: &str) {
        self.table.with(|t| t.feeds.remove(subscription));
        self.control("events/unsubscribe", json!({"subscription": subscription}));
    }

    /// Queues a message. Whoever sends data of the application's awaits `writable` first.
    pub(crate) fn enqueue(&self, message: impl Serialize) -> Result<()> {
        let mut line = serde_json::to_vec(&message)?;
        if line.len() > self.max_message {
            let (size, limit) = (line.len(), self.max_message);
            let why = format!(
                "a message of {size} bytes is over the limit of {limit}: raise max_message here and in the daemon"
            );
            return Err(Error::protocol(413, "MESSAGE_TOO_LARGE", why));
        }
        if line.contains(&b'\n') {
            line.retain(|&byte| byte != b'\n'); // from a pretty-printed RawValue
        }
        line.push(b'\n');
        self.outbox.update(|o| {
            if !o.closed {
                o.lines.extend_from_slice(&line);
            }
        });
        Ok(())
    }

    pub(crate) fn post(&self, method: &str, params: impl Serialize) -> Result<()> {
        self.enqueue(Outgoing {
            jsonrpc: "2.0",
            id: None,
            method,
            params,
            meta: None,
        })
    }

    /// Posts a message of our own, which is too small and plain to be refused.
    pub(crate) fn control(&self, method: &str, params: Value) {
        let _ = self.post(method, params);
    }

    /// Waits until the daemon has taken most of what is queued, or the connection is lost.
    pub(crate) async fn writable(&self) {
        self.outbox
            .until(|o| (o.closed || o.lines.len() < 4 * BUFFER).then_some(()))
            .await;
    }

    pub(crate) fn start(
        self: &Arc<Self>,
        method: &str,
        params: impl Serialize,
        meta: &Meta,
        hooks: Hooks,
    ) -> Result<Arc<Flow>> {
        let id = Id::Ours(self.last_id.fetch_add(1, Ordering::Relaxed) + 1);
        let flow = Flow::new(Arc::clone(self), id, meta.window.unwrap_or(0), hooks);
        self.track(&flow)?;
        let meta = Some(meta).filter(|meta| **meta != Meta::default());
        self.enqueue(Outgoing {
            jsonrpc: "2.0",
            id: Some(&flow.id),
            method,
            params,
            meta,
        })
        .inspect_err(|_| self.forget(&flow.id))?;
        Ok(flow)
    }

    pub(crate) fn check(&self) -> Result<()> {
        self.table.with(|t| t.check())
    }

    /// Waits until the connection is lost, and returns why.
    pub(crate) async fn lost(&self) -> String {
        self.table.until(|t| t.lost.clone()).await
    }

    pub(crate) async fn socket_closed(&self) {
        self.table.until(|t| t.socket_closed.then_some(())).await;
    }

    /// Fails every call at once, and gives the daemon a moment to read what was already sent.
    pub(crate) fn close(&self, why: &str) {
        let (why, flows, _feeds) = self.table.update(|t| {
            let why = t
                .farewell
                .take()
                .map_or_else(|| why.to_owned(), |error| format!("{why}: {error}"));
            (
                t.lost.get_or_insert(why).clone(),
                mem::take(&mut t.flows),
                mem::take(&mut t.feeds),
            )
        });
        for flow in flows.into_values() {
            flow.abort(Error::ConnectionLost(why.clone()));
        }
        self.outbox.update(|o| o.closed = true);
    }
}

impl Table {
    fn check(&self) -> Result<()> {
        self.lost.as_ref().map_or(Ok(()), |why| {
            Err(Error::Connect(format!("not sent: {why}")))
        })
    }
}

/// Leaves no call waiting, even if the runtime drops the connection's task.
struct Closer<'a>(&'a Connection);

impl Drop for Closer<'_> {
    fn drop(&mut self) {
        self.0.close("the runtime shut down");
        self.0.table.update(|t| t.socket_closed = true);
    }
}
