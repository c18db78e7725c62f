use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::connection::Connection;
use crate::events::Feed;
use crate::request::Draft;
use crate::session::Session;
use crate::{
    Builder, Namespace, Request, Result, StreamRequest, SubscribeOptions, Subscription, wire,
};

/// A connection to the daemon, made on first use. Clones share it.
///
/// It closes when the last clone, stream and subscription is dropped, or on [`Client::close`].
#[derive(Clone)]
pub struct Client(Arc<CloseOnDrop>);

struct CloseOnDrop(Arc<Session>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Client({})", self.session().settings.address)
    }
}

impl Client {
    /// A client that finds the daemon as the command line does.
    pub fn new() -> Result<Self> {
        Self::builder().build()
    }

    /// Starts on a client with options.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(crate) fn from_session(session: Arc<Session>) -> Self {
        Self(Arc::new(CloseOnDrop(session)))
    }

    pub(crate) fn session(&self) -> &Arc<Session> {
        &self.0.0
    }

    pub(crate) async fn ready(&self) -> Result<Arc<Connection>> {
        let connection = self.session().connection().await?;
        connection.writable().await;
        connection.check().map(|()| connection)
    }

    /// Connects now rather than on first use.
    pub async fn connect(&self) -> Result<()> {
        self.session().connection().await.map(drop)
    }

    /// Calls a method; await the result for its data. Use `()` for no params.
    pub fn call<R: DeserializeOwned>(&self, method: &str, params: impl Serialize) -> Request<R> {
        Request(
            Draft::new(self, method, params, self.session().settings.timeout),
            PhantomData,
        )
    }

    /// Queues a call that gets no answer, not even an error. Await [`Client::close`] before the
    /// program ends, or it may not be sent.
    pub async fn notify(&self, method: &str, params: impl Serialize) -> Result<()> {
        let params = wire::encode(params)?;
        self.ready().await?.post(method, params)
    }

    /// Opens a stream of any kind, whose method sends items of type `T`.
    pub fn stream<T: DeserializeOwned>(
        &self,
        method: &str,
        params: impl Serialize,
    ) -> StreamRequest<T> {
        StreamRequest::new(Draft::new(self, method, params, None))
    }

    /// Publishes an event and returns its id.
    pub async fn publish(&self, topic: &str, payload: impl Serialize) -> Result<String> {
        #[derive(Serialize)]
        struct Params<'a, T> {
            topic: &'a str,
            payload: T,
        }
        #[derive(Deserialize)]
        struct Published {
            id: String,
        }
        let request = self.call::<Published>("events/publish", Params { topic, payload });
        Ok(request.await?.id)
    }

    /// Subscribes to a topic, `prefix.*` or `*`, whose payloads decode as `T`.
    pub async fn subscribe<T: DeserializeOwned>(&self, topic: &str) -> Result<Subscription<T>> {
        self.subscribe_with(topic, SubscribeOptions::default())
            .await
    }

    /// [`Client::subscribe`] with a queue of your choosing.
    pub async fn subscribe_with<T: DeserializeOwned>(
        &self,
        topic: &str,
        options: SubscribeOptions,
    ) -> Result<Subscription<T>> {
        let feed = Feed::new(topic, options);
        // Made first, so that an error or an abandoned wait ends the feed.
        let subscription = Subscription::new(Arc::clone(&feed), self.clone());
        self.session().subscribe(&feed).await?;
        Ok(subscription)
    }

    /// Answers `peer/call` and `peer/notify` with these methods, without listing them.
    pub fn answer(&self, namespace: Namespace) {
        self.session().answer(namespace);
    }

    /// Serves the namespace through the daemon until the client is closed. Providing it again
    /// replaces its methods.
    pub async fn provide(&self, namespace: Namespace) -> Result<()> {
        self.session().provide(namespace).await
    }

    /// Waits until the client is closed. Gives an error if, after a reconnect, the daemon refuses
    /// the token or a namespace.
    pub async fn wait(&self) -> Result<()> {
        self.session().wait().await
    }

    /// Cancels calls, ends subscriptions and withdraws namespaces, for every clone, and gives the
    /// daemon a moment to read what was already sent.
    pub async fn close(&self) {
        if let Some(connection) = self.session().close() {
            connection.socket_closed().await;
        }
    }
}
