use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use crate::backoff::{Backoff, FIRST_PAUSE};
use crate::builder::Settings;
use crate::connection::Connection;
use crate::events::Feed;
use crate::flow::Hooks;
use crate::monitor::Monitor;
use crate::provider::Provider;
use crate::wire::Meta;
use crate::{Error, Namespace, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const CLOSED: &str = "the client is closed";

type Attempt = Monitor<Option<Result<Arc<Connection>>>>;

/// The state that outlives a connection, and the reconnecting that restores it.
pub(crate) struct Session {
    pub settings: Settings,
    state: Monitor<State>,
}

#[derive(Default)]
struct State {
    /// Kept after its loss, until there is another.
    current: Option<Arc<Connection>>,
    attempt: Option<Arc<Attempt>>,
    backoff: Backoff,
    /// Why the latest attempt failed.
    obstacle: Option<Error>,
    feeds: Vec<Arc<Feed>>,
    /// All that we answer.
    namespaces: BTreeMap<String, Namespace>,
    /// Those of the namespaces that the daemon forwards to us.
    provided: BTreeSet<String>,
    closed: bool,
    fatal: Option<Error>,
}

impl Session {
    pub(crate) fn new(settings: Settings) -> Arc<Self> {
        Arc::new(Self {
            settings,
            state: Monitor::default(),
        })
    }

    /// Returns a connection, trying for as long as it takes if the client was told to wait.
    pub(crate) async fn connection(self: &Arc<Self>) -> Result<Arc<Connection>> {
        loop {
            match self.try_connection().await {
                Err(error)
                    if self.settings.wait
                        && worth_retrying(&error)
                        && !self.state.with(|s| s.closed) => {}
                outcome => return outcome,
            }
        }
    }

    pub(crate) fn obstacle(&self) -> Option<Error> {
        self.state.with(|s| s.obstacle.clone())
    }

    /// Returns the live connection. Callers that find none share one attempt to make it.
    async fn try_connection(self: &Arc<Self>) -> Result<Arc<Connection>> {
        let found = self.state.with(|s| match &s.current {
            _ if s.closed => Ok(Err(Error::Connect(CLOSED.into()))),
            Some(current) if current.check().is_ok() => Ok(Ok(Arc::clone(current))),
            _ => Err(Arc::clone(
                s.attempt.get_or_insert_with(|| self.spawn_attempt()),
            )),
        });
        match found {
            Ok(known) => known,
            Err(attempt) => attempt.until(|outcome| outcome.clone()).await,
        }
    }

    /// The attempt has a task of its own, so that no caller can abandon it halfway. If it succeeds,
    /// the same task goes on to see to the connection's loss.
    fn spawn_attempt(self: &Arc<Self>) -> Arc<Attempt> {
        let attempt = Arc::new(Attempt::default());
        let (session, shared) = (Arc::clone(self), Arc::clone(&attempt));
        tokio::spawn(async move {
            let outcome = session.connect().await;
            let (again, closed) = session.state.update(|s| {
                s.attempt = None;
                s.backoff.record(outcome.is_ok());
                s.obstacle = outcome.as_ref().err().cloned();
                (
                    outcome
                        .as_ref()
                        .is_ok_and(|made| s.current.replace(Arc::clone(made)).is_some()),
                    s.closed,
                )
            });
            shared.update(|slot| *slot = Some(outcome.clone()));
            let Ok(connection) = outcome else { return };
            if closed {
                return connection.close(CLOSED);
            }
            if let Some(callback) = session.settings.on_reconnect.clone().filter(|_| again) {
                let _ = spawn_blocking(move || callback()).await; // its panic is not ours
            }
            let why = connection.lost().await;
            if let Some(callback) = session.settings.on_disconnect.clone()
                && !session.state.with(|s| s.closed)
            {
                let _ = spawn_blocking(move || callback(&why)).await;
            }
            session.retry(&connection).await;
        });
        attempt
    }

    async fn connect(self: &Arc<Self>) -> Result<Arc<Connection>> {
        let pause = self.state.with(|s| s.backoff.remaining());
        if !pause.is_zero() && timeout(pause, self.closed()).await.is_ok() {
            return Err(Error::Connect(CLOSED.into()));
        }
        let mut opened = None;
        let steps = async {
            let socket = self
                .settings
                .dial()
                .await
                .map_err(|error| self.unreachable(&error))?;
            let session = Arc::clone(self);
            let provider = Provider::new(
                Arc::clone(&self.settings.on_handler_error),
                Box::new(move |method| {
                    session.state.with(|s| {
                        s.namespaces
                            .values()
                            .find_map(|namespace| namespace.handler(method))
                    })
                }),
            );
            let connection = opened.insert(Connection::open(
                socket,
                self.settings.max_message,
                provider,
            ));
            self.restore(connection)
                .await
                .map(|()| Arc::clone(connection))
        };
        let outcome = tokio::select! {
            outcome = timeout(CONNECT_TIMEOUT, steps) => outcome.unwrap_or_else(|_| Err(self.unreachable(&ErrorKind::TimedOut.into()))),
            () = self.closed() => Err(Error::Connect(CLOSED.into())),
        };
        outcome.map_err(|error| {
            if let Some(connection) = opened {
                connection.close("connecting failed");
            }
            match error {
                Error::ConnectionLost(why) => self.unreachable(&io::Error::other(why)),
                other => other,
            }
        })
    }

    fn unreachable(&self, error: &io::Error) -> Error {
        let address = &self.settings.address;
        Error::Connect(match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                format!("no daemon listens on {address}: run `rpcd serve`, or set RPCD_ADDR")
            }
            _ => format!("cannot connect to {address}: {error}"),
        })
    }

    async fn restore(self: &Arc<Self>, connection: &Arc<Connection>) -> Result<()> {
        let Settings { token, name, .. } = &self.settings;
        let call = |method, params| async move {
            connection
                .start(method, params, &Meta::default(), Hooks::default())?
                .result()
                .await
                .map(drop)
        };
        if !token.is_empty() {
            call("auth/login", json!({"token": token})).await?;
        }
        if !name.is_empty() {
            patiently(|| call("peer/hello", json!({"name": name}))).await?;
        }
        for feed in self.active_feeds() {
            match patiently(|| feed.attach(connection, || {})).await {
                Err(error) if !error.is_transient() => feed.end(Some(error)),
                other => other?,
            }
        }
        self.state.with(|s| s.fatal = None); // what was refused last time is being asked again
        for name in self.state.with(|s| s.provided.clone()) {
            match patiently(|| self.announce(connection, &name)).await {
                Err(error) if !error.is_transient() => self.state.update(|s| s.fatal = Some(error)),
                other => other?,
            }
        }
        Ok(())
    }

    /// Reconnects for as long as `lost` has no successor and there is something to restore.
    async fn retry(self: &Arc<Self>, lost: &Arc<Connection>) {
        loop {
            let (over, provides) = self.state.with(|s| {
                (
                    s.closed
                        || s.current
                            .as_ref()
                            .is_none_or(|current| !Arc::ptr_eq(current, lost)),
                    !s.provided.is_empty(),
                )
            });
            if over
                || !(provides || !self.settings.name.is_empty() || !self.active_feeds().is_empty())
            {
                return;
            }
            match self.try_connection().await {
                Ok(_) => return,
                Err(error) if worth_retrying(&error) => {}
                Err(error) => {
                    for feed in self.active_feeds() {
                        feed.end(Some(error.clone()));
                    }
                    return self.state.update(|s| s.fatal = Some(error));
                }
            }
        }
    }

    fn active_feeds(&self) -> Vec<Arc<Feed>> {
        self.state.with(|s| {
            s.feeds
                .iter()
                .filter(|feed| feed.is_active())
                .cloned()
                .collect()
        })
    }

    pub(crate) async fn subscribe(self: &Arc<Self>, feed: &Arc<Feed>) -> Result<()> {
        let (session, kept) = (Arc::clone(self), Arc::clone(feed));
        let keep = move || {
            let closed = session.state.with(|s| {
                s.feeds.retain(|feed| feed.is_active());
                s.feeds.push(Arc::clone(&kept));
                s.closed
            });
            if closed {
                kept.end(None);
            }
        };
        feed.attach(&self.connection().await?, keep).await
    }

    /// Returns the namespace that this one replaces.
    pub(crate) fn answer(&self, namespace: Namespace) -> Option<Namespace> {
        self.state
            .with(|s| s.namespaces.insert(namespace.name.clone(), namespace))
    }

    pub(crate) async fn provide(self: &Arc<Self>, namespace: Namespace) -> Result<()> {
        let connection = self.connection().await?;
        let name = namespace.name.clone();
        let previous = self.answer(namespace); // first, since calls may arrive ahead of the reply
        self.announce(&connection, &name).await.inspect_err(|_| {
            self.answer(previous.unwrap_or_else(|| Namespace::new(&name)));
        })
    }

    async fn announce(self: &Arc<Self>, connection: &Arc<Connection>, name: &str) -> Result<()> {
        let params = self
            .state
            .with(|s| s.namespaces.get(name).map(Namespace::announcement));
        let withdraws = params.as_ref().is_none_or(|p| p["methods"] == json!([]));
        let (session, name) = (Arc::clone(self), name.to_owned());
        let hooks = Hooks {
            on_data: Some(Box::new(move |_, _| {
                session.state.with(|s| {
                    if withdraws {
                        s.provided.remove(&name)
                    } else {
                        s.provided.insert(name.clone())
                    }
                });
            })),
            ..Hooks::default()
        };
        connection
            .start("peer/provide", params, &Meta::default(), hooks)?
            .result()
            .await
            .map(drop)
    }

    async fn closed(&self) {
        self.state.until(|s| s.closed.then_some(())).await;
    }

    pub(crate) async fn wait(&self) -> Result<()> {
        self.state
            .until(|s| s.fatal.clone().map(Err).or(s.closed.then_some(Ok(()))))
            .await
    }

    /// Returns the connection, which may still be sending what was queued.
    pub(crate) fn close(&self) -> Option<Arc<Connection>> {
        // Handlers may hold clients, so they are dropped outside the lock.
        let (current, feeds, _namespaces) = self.state.update(|s| {
            s.closed = true;
            (
                s.current.clone(),
                mem::take(&mut s.feeds),
                mem::take(&mut s.namespaces),
            )
        });
        for feed in feeds {
            feed.end(None);
        }
        current.inspect(|connection| connection.close("the client was closed"))
    }
}

/// A failure is our name being in use, most likely by our own dead connection.
fn worth_retrying(error: &Error) -> bool {
    error.is_transient() || matches!(error, Error::Failure(_))
}

/// Waits out a rate limit: starting over would spend the allowance on the same first steps.
async fn patiently<F: Future<Output = Result<()>>>(step: impl Fn() -> F) -> Result<()> {
    loop {
        match step().await {
            Err(Error::Protocol(error)) if error.code == 429 => {
                let asked = error.data.get("retry_after_ms").and_then(Value::as_u64);
                sleep(FIRST_PAUSE.max(Duration::from_millis(asked.unwrap_or(0)))).await;
            }
            other => return other,
        }
    }
}
