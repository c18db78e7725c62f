use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use serde_json::value::RawValue;
use tokio::sync::{Semaphore, mpsc};

use crate::connection::Connection;
use crate::flow::{Flow, Hooks};
use crate::namespace::Handler;
use crate::request::BoxFuture;
use crate::wire::{DEFAULT_WINDOW, Id, Meta, Outcome, Raw, Response};
use crate::{Call, Error, Result};

const MAX_HANDLERS: usize = 16384;

pub(crate) type OnHandlerError = Arc<dyn Fn(&Error, &str) + Send + Sync>;
type Lookup = Box<dyn Fn(&str) -> Option<Handler> + Send + Sync>;

/// Runs the handlers of one connection. They run beside its reader, so they may call the daemon.
pub(crate) struct Provider {
    report: OnHandlerError,
    lookup: Lookup,
    slots: Arc<Semaphore>,
    notifications: mpsc::Sender<BoxFuture<()>>,
}

impl Provider {
    pub(crate) fn new(report: OnHandlerError, lookup: Lookup) -> Self {
        let (notifications, mut queue) = mpsc::channel::<BoxFuture<()>>(MAX_HANDLERS);
        tokio::spawn(async move {
            while let Some(notification) = queue.recv().await {
                let _ = tokio::spawn(notification).await; // a panic costs that notification only
            }
        });
        Self {
            report,
            lookup,
            slots: Arc::new(Semaphore::new(MAX_HANDLERS)),
            notifications,
        }
    }

    pub(crate) fn dispatch(
        &self,
        connection: &Arc<Connection>,
        id: Option<Id>,
        method: &str,
        params: &RawValue,
        meta: Meta,
    ) {
        let Some(handler) = (self.lookup)(method) else {
            if let Some(id) = id {
                reply(
                    connection,
                    &id,
                    Err(Error::protocol(
                        -32601,
                        "METHOD_NOT_FOUND",
                        format!("no method {method} here"),
                    )),
                );
            }
            return;
        };
        let is_notification = id.is_none();
        let id = id.unwrap_or(Id::Daemons(String::new()));
        let flow = Flow::new(
            Arc::clone(connection),
            id,
            meta.window.unwrap_or(DEFAULT_WINDOW),
            Hooks::default(),
        );
        let (params, call) = (params.to_owned(), Call::new(Arc::clone(&flow), meta));
        let work = async move { handler(params, call).await };

        if is_notification {
            flow.settle(Ok(Raw::default())); // it has no stream to wait on
            return self.notify(method, Box::pin(work));
        }
        let Ok(slot) = Arc::clone(&self.slots).try_acquire_owned() else {
            return reply(
                connection,
                &flow.id,
                Err(Error::protocol(
                    503,
                    "BUSY",
                    "the provider has too many calls",
                )),
            );
        };
        if connection.track(&flow).is_err() {
            return;
        }
        let mut task = tokio::spawn(work);
        tokio::spawn(async move {
            let result = tokio::select! {
                joined = &mut task => joined.unwrap_or_else(|_| Err(Error::protocol(-32603, "INTERNAL", "the handler panicked"))),
                cancelled = flow.result() => cancelled,
            };
            task.abort();
            flow.settle(Ok(Raw::default()));
            flow.connection.writable().await;
            reply(&flow.connection, &flow.id, result);
            drop(slot);
        });
    }

    /// Queues a notification's work. Its sender cannot be told of a fault, so the application is.
    fn notify(&self, method: &str, work: BoxFuture<Result<Raw>>) {
        let (report, name) = (Arc::clone(&self.report), method.to_owned());
        let queued = self.notifications.try_send(Box::pin(async move {
            if let Err(error) = work.await {
                report(&error, &name);
            }
        }));
        if queued.is_err() {
            let why = format!("dropped: {MAX_HANDLERS} notifications are waiting");
            let error = Error::protocol(503, "BUSY", why);
            let _ = catch_unwind(AssertUnwindSafe(|| (self.report)(&error, method)));
        }
    }
}

fn reply(connection: &Connection, id: &Id, result: Result<Raw>) {
    let respond = |result| {
        connection.enqueue(Response {
            jsonrpc: "2.0",
            id,
            outcome: Outcome::new(result),
        })
    };
    if let Err(Error::Protocol(error)) = respond(result) {
        let _ = respond(Err(Error::protocol(
            413,
            "RESPONSE_TOO_LARGE",
            error.message,
        ))); // this one fits
    }
}
