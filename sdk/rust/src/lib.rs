//! Call and serve rpcd methods, on tokio and serde.
//!
//! A [`Client`] connects on first use, returns a call's data or an [`Error`], and never repeats a
//! call. After a lost connection it logs in again and restores its name, subscriptions and
//! namespaces. Dropping a future, a [`Stream`] or a [`Subscription`] cancels it in the daemon.
//!
//! ```no_run
//! use rpcd::{Client, Method, Namespace, json};
//!
//! #[derive(serde::Deserialize)]
//! struct Terms { a: i64, b: i64 }
//!
//! # async fn example() -> rpcd::Result<()> {
//! let client = Client::new()?;
//! let add = Method::new("add", |p: Terms, _| async move { Ok(p.a + p.b) });
//! client.provide(Namespace::new("calc").method(add)).await?;
//! let sum: i64 = client.call("calc/add", json!({"a": 1, "b": 2})).await?;
//! # Ok(())
//! # }
//! ```

mod address;
mod backoff;
mod builder;
mod client;
mod connection;
mod error;
mod events;
mod flow;
mod monitor;
mod namespace;
mod provider;
mod request;
mod session;
mod stream;
#[cfg(feature = "tls")]
mod tls;
mod wire;

pub use builder::Builder;
pub use client::Client;
pub use error::{Error, Failure, ProtocolError, Result};
pub use events::{Event, Overflow, SubscribeOptions, Subscription};
pub use namespace::{Call, Kind, Method, Namespace};
pub use request::{Progress, Request, StreamRequest};
pub use serde_json::{Value, json};
pub use stream::{Sender, Stream};
