use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll};

use serde_json::json;
use serde_json::value::RawValue;

use crate::connection::Connection;
use crate::monitor::Monitor;
use crate::wire::{Control, Id, Item, Raw};
use crate::{Error, Progress, Result};

pub(crate) type OnProgress = Box<dyn Fn(Progress) + Send + Sync>;
pub(crate) type OnData = Box<dyn Fn(&Arc<Connection>, &RawValue) + Send + Sync>;

/// What the reader does for a call besides handing over its items and outcome.
#[derive(Default)]
pub(crate) struct Hooks {
    pub on_progress: Option<OnProgress>,
    /// Runs on success, before any later message is read.
    pub on_data: Option<OnData>,
    /// The result is not an ACK.
    pub bare: bool,
}

/// One call in progress, in either direction: its items, its credit and its outcome.
pub(crate) struct Flow {
    pub connection: Arc<Connection>,
    pub id: Id,
    pub hooks: Hooks,
    window: usize,
    state: Monitor<State>, // taken before the connection's outbox, never after
}

#[derive(Default)]
struct State {
    outcome: Option<Result<Raw>>,
    inbox: VecDeque<Raw>,
    inbox_ended: bool,
    received: u64,
    /// Items consumed since credit was last granted.
    unpaid: usize,
    credit: u64,
    sent: u64,
    sending_ended: bool,
}

impl State {
    fn error(&self) -> Option<Error> {
        self.outcome.as_ref()?.as_ref().err().cloned()
    }
}

impl Flow {
    pub(crate) fn new(connection: Arc<Connection>, id: Id, window: u32, hooks: Hooks) -> Arc<Self> {
        let state = Monitor::new(State {
            credit: window.into(),
            ..State::default()
        });
        Arc::new(Self {
            connection,
            id,
            hooks,
            window: window as usize,
            state,
        })
    }

    /// Takes in a `$/` message that bears this call's id.
    pub(crate) fn control(&self, method: &str, control: Control) {
        match method {
            "$/stream" => self.receive(control.seq, control.data),
            "$/credit" => self
                .state
                .update(|s| s.credit = s.credit.saturating_add(control.n)),
            "$/end" => self.state.update(|s| s.inbox_ended = true),
            "$/cancelRequest" => self.cancel(),
            _ => {}
        }
    }

    fn receive(&self, seq: u64, item: Raw) {
        let problem = self.state.update(|s| {
            if self.window == 0 {
                return Some("the method sends a stream: use stream() in place of call()".into());
            }
            if seq != s.received {
                return Some(format!(
                    "stream item {seq} came in place of item {}",
                    s.received
                ));
            }
            if s.inbox.len() + s.unpaid >= self.window {
                return Some(format!(
                    "the stream overran its window of {} items",
                    self.window
                ));
            }
            s.received += 1;
            s.inbox.push_back(item);
            None
        });
        if let Some(problem) = problem {
            self.abort(Error::protocol(-32600, "INVALID_REQUEST", problem));
        }
    }

    /// Ends the call, and reports whether it was still going.
    pub(crate) fn settle(&self, outcome: Result<Raw>) -> bool {
        let first = self.state.update(|s| {
            let first = s.outcome.is_none();
            s.outcome.get_or_insert(outcome);
            first
        });
        if first {
            self.connection.forget(&self.id);
        }
        first
    }

    /// Gives up on an unfinished call and, if it is one that we made, tells the daemon.
    pub(crate) fn abort(&self, error: Error) {
        if self.settle(Err(error)) && matches!(self.id, Id::Ours(_)) {
            self.connection
                .control("$/cancelRequest", json!({"id": self.id}));
        }
    }

    pub(crate) fn cancel(&self) {
        if self.state.with(|s| s.outcome.is_none()) {
            self.abort(Error::protocol(-32800, "CANCELLED", "cancelled"));
        }
    }

    pub(crate) fn error(&self) -> Option<Error> {
        self.state.with(|s| s.error())
    }

    /// Waits for the outcome. Only the first to ask gets the data.
    pub(crate) async fn result(&self) -> Result<Raw> {
        self.state
            .until(|s| {
                Some(
                    s.outcome
                        .as_mut()?
                        .as_mut()
                        .map(std::mem::take)
                        .map_err(|e| e.clone()),
                )
            })
            .await
    }

    pub(crate) async fn settled(&self) {
        self.state.until(|s| s.outcome.as_ref().map(drop)).await;
    }

    pub(crate) fn poll_item(&self, cx: &Context<'_>) -> Poll<Result<Option<Raw>>> {
        self.state.poll(cx, |s| {
            let Some(item) = s.inbox.pop_front() else {
                return (s.outcome.is_some() || s.inbox_ended)
                    .then(|| s.error().map_or(Ok(None), Err));
            };
            s.unpaid += 1;
            if s.unpaid * 2 >= self.window && s.outcome.is_none() {
                self.connection
                    .control("$/credit", json!({"id": self.id, "n": s.unpaid}));
                s.unpaid = 0;
            }
            Some(Ok(Some(item)))
        })
    }

    pub(crate) async fn send(&self, item: Raw) -> Result<()> {
        tokio::select! {
            biased;
            () = self.connection.writable() => {}
            () = self.settled() => {}
        }
        let try_send = |s: &mut State| {
            if s.outcome.is_some() || s.sending_ended {
                return Some(Err(s.error().unwrap_or(Error::StreamClosed)));
            }
            (s.credit > 0).then(|| {
                self.connection.post(
                    "$/stream",
                    Item {
                        id: &self.id,
                        seq: s.sent,
                        data: &item,
                    },
                )?;
                s.sent += 1;
                s.credit -= 1;
                Ok(())
            })
        };
        self.state.until(try_send).await
    }

    pub(crate) fn end(&self) {
        self.state.update(|s| {
            if s.outcome.is_none() && !s.sending_ended {
                s.sending_ended = true;
                self.connection.control("$/end", json!({"id": self.id}));
            }
        });
    }
}

/// Cancels the call if it is dropped before the call has ended.
pub(crate) struct CancelOnDrop(pub Arc<Flow>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}
