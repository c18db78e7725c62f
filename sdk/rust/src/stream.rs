use std::future::poll_fn;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::flow::{CancelOnDrop, Flow};
use crate::{Client, Result, wire};

/// An open stream, whose method sends items of type `T`. Dropping it before its end cancels it.
pub struct Stream<T = Value> {
    call: CancelOnDrop,
    exhausted: bool,
    _client: Client,
    item: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned> Stream<T> {
    pub(crate) fn new(call: CancelOnDrop, client: Client) -> Self {
        Self {
            call,
            exhausted: false,
            _client: client,
            item: PhantomData,
        }
    }

    /// The next item; after the last one the call's error, if it failed; then `None`. Abandoning
    /// the wait loses nothing.
    pub async fn next(&mut self) -> Option<Result<T>> {
        poll_fn(|cx| futures_core::Stream::poll_next(Pin::new(self), cx)).await
    }

    /// Sends an item, waiting for credit. Gives the call's error if it has failed.
    pub async fn send(&self, item: impl Serialize) -> Result<()> {
        self.call.0.send(wire::encode(item)?).await
    }

    /// Tells the method that no more items will come.
    pub fn end(&self) {
        self.call.0.end();
    }

    /// A handle for sending while another task reads.
    pub fn sender(&self) -> Sender {
        Sender(Arc::clone(&self.call.0))
    }

    /// Ends our side, discards any unread items, and returns the call's data.
    pub async fn finish<R: DeserializeOwned>(self) -> Result<R> {
        let flow = &self.call.0;
        flow.end();
        while poll_fn(|cx| flow.poll_item(cx)).await?.is_some() {}
        wire::decode(&flow.result().await?)
    }
}

impl<T: DeserializeOwned> futures_core::Stream for Stream<T> {
    type Item = Result<T>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.exhausted {
            return Poll::Ready(None);
        }
        let next = ready!(self.call.0.poll_item(cx));
        self.exhausted = !matches!(next, Ok(Some(_)));
        Poll::Ready(next.transpose().map(|item| wire::decode(&item?)))
    }
}

/// The sending side of a [`Stream`].
#[derive(Clone)]
pub struct Sender(Arc<Flow>);

impl Sender {
    /// Sends an item, waiting for credit. Gives the call's error if it has failed.
    pub async fn send(&self, item: impl Serialize) -> Result<()> {
        self.0.send(wire::encode(item)?).await
    }

    /// Tells the method that no more items will come. Dropping a sender does not.
    pub fn end(&self) {
        self.0.end();
    }
}
