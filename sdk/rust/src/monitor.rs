use std::future::poll_fn;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

/// Shared state that tasks can wait on. Unlike a channel it can be changed from `Drop`, and a wait
/// that is abandoned takes nothing with it.
#[derive(Default)]
pub(crate) struct Monitor<T>(Mutex<(T, Vec<Waker>)>);

impl<T> Monitor<T> {
    pub(crate) fn new(state: T) -> Self {
        Self(Mutex::new((state, Vec::new())))
    }

    fn lock(&self) -> MutexGuard<'_, (T, Vec<Waker>)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Uses the state in a way that no waiter cares about.
    pub(crate) fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        f(&mut self.lock().0)
    }

    /// Changes the state and wakes every waiter.
    pub(crate) fn update<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        let mut guard = self.lock();
        let result = f(&mut guard.0);
        guard.1.drain(..).for_each(Waker::wake);
        result
    }

    pub(crate) fn poll<R>(
        &self,
        cx: &Context<'_>,
        ready: impl FnOnce(&mut T) -> Option<R>,
    ) -> Poll<R> {
        let mut guard = self.lock();
        if let Some(result) = ready(&mut guard.0) {
            return Poll::Ready(result);
        }
        // A task that polls again is among the latest; a crowd that polls once needs no search.
        if !guard
            .1
            .iter()
            .rev()
            .take(8)
            .any(|waker| waker.will_wake(cx.waker()))
        {
            guard.1.push(cx.waker().clone());
        }
        Poll::Pending
    }

    /// Waits until `ready` gives something.
    pub(crate) async fn until<R>(&self, mut ready: impl FnMut(&mut T) -> Option<R>) -> R {
        poll_fn(|cx| self.poll(cx, &mut ready)).await
    }
}
