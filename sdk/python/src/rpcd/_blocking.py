"""The client for scripts: AsyncClient on a thread of its own."""

import asyncio
import concurrent.futures
import contextlib
import os
import threading
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, Self, TypeVar, Unpack

from ._client import AsyncClient, OnProgress, Options
from ._errors import ConnectError, ConnectionLostError, log
from ._events import AsyncSubscription, Event, Overflow
from ._flow import DEFAULT_WINDOW, AsyncStream
from ._namespace import Namespace

T = TypeVar("T")


def _logged(callback: Callable[..., object], *args: object) -> None:
    try:
        callback(*args)
    except Exception:
        log.exception("a callback raised")


class _LoopThread:
    def __init__(self) -> None:
        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._loop = self._runner.get_loop()
        self._lock = threading.Lock()  # so that nothing is submitted once stopping has begun
        self._stopping = False
        self._thread = threading.Thread(target=self._main, name="rpcd", daemon=True)
        self._thread.start()

    def _main(self) -> None:
        with self._runner:
            self._loop.run_forever()

    def run(self, work: Callable[[], Awaitable[T]]) -> T:
        """Wait for work. An exception in the waiting thread, such as Ctrl-C, cancels it."""
        self._refuse_own_thread()

        async def wrapped() -> T:
            return await work()

        with self._lock:
            if self._stopping:
                raise ConnectError("the client is closed")
            future = asyncio.run_coroutine_threadsafe(wrapped(), self._loop)
        try:
            return future.result()
        except concurrent.futures.CancelledError:
            raise ConnectionLostError("the client was closed") from None
        finally:
            future.cancel()

    def _refuse_own_thread(self) -> None:
        if threading.current_thread() is self._thread:
            raise RuntimeError(
                "a blocking call from an async handler or on_progress would deadlock: "
                "make the handler a plain def, or use AsyncClient"
            )

    @contextlib.contextmanager
    def enter(self, manager: contextlib.AbstractAsyncContextManager[T]) -> Iterator[T]:
        value = self.run(manager.__aenter__)
        try:
            yield value
        finally:
            with contextlib.suppress(ConnectError, ConnectionLostError):  # closed already
                self.run(lambda: manager.__aexit__(None, None, None))

    def stop(self, last: Callable[[], Awaitable[None]]) -> None:
        with contextlib.suppress(ConnectError, ConnectionLostError):
            self.run(last)
        with self._lock:
            if not self._stopping:
                self._stopping = True
                self._loop.call_soon_threadsafe(self._loop.stop)
        # Not for ever: the loop waits for handlers' threads, and this may be one of them.
        self._thread.join(1)


class Stream:
    """The blocking form of AsyncStream."""

    def __init__(self, loop: _LoopThread, stream: AsyncStream) -> None:
        self._loop, self._stream = loop, stream

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        try:
            return self._loop.run(self._stream.__anext__)
        except StopAsyncIteration:
            raise StopIteration from None

    def send(self, item: object) -> None:
        """Send an item, waiting for credit. Raises the call's error if it has failed."""
        self._loop.run(lambda: self._stream.send(item))

    def end(self) -> None:
        """Tell the method that no more items will come."""
        self._loop.run(self._stream.end)

    def finish(self) -> Any:
        """End our side, discard any unread items, and return the call's data."""
        return self._loop.run(self._stream.finish)


class Subscription:
    """The blocking form of AsyncSubscription."""

    def __init__(self, loop: _LoopThread, subscription: AsyncSubscription) -> None:
        self._loop, self._subscription = loop, subscription

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Event:
        try:
            return self.get()
        except (StopAsyncIteration, ConnectError):
            raise StopIteration from None

    def get(self, timeout: float | None = None) -> Event:
        """Return the next event, or raise TimeoutError after timeout seconds."""

        async def take() -> Event:
            async with asyncio.timeout(timeout):
                return await anext(self._subscription)

        try:
            return self._loop.run(take)
        except StopAsyncIteration:
            raise ConnectError("the subscription has ended") from None


class Client:
    """The blocking form of AsyncClient, with the same methods. Threads may share one."""

    def __init__(self, address: str | os.PathLike[str] = "", **options: Unpack[Options]) -> None:
        # The callbacks share a thread of their own, so they keep their order and can use us.
        callbacks = concurrent.futures.ThreadPoolExecutor(1)
        if lost := options.get("on_disconnect"):
            options["on_disconnect"] = lambda cause: callbacks.submit(_logged, lost, cause)
        if back := options.get("on_reconnect"):
            options["on_reconnect"] = lambda: callbacks.submit(_logged, back)
        self._client = AsyncClient(address, **options)
        self._loop = _LoopThread()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def connect(self) -> None:
        """Connect now rather than on first use."""
        self._loop.run(self._client.connect)

    def close(self) -> None:
        """Cancel calls, end subscriptions and withdraw namespaces."""
        self._loop.stop(self._client.close)

    def call(
        self,
        method: str,
        params: object = None,
        *,
        timeout: float | None = None,
        on_progress: OnProgress | None = None,
    ) -> Any:
        """Return the method's data. Ctrl-C cancels the call in the daemon."""
        return self._loop.run(
            lambda: self._client.call(method, params, timeout=timeout, on_progress=on_progress)
        )

    def notify(self, method: str, params: object = None) -> None:
        """Send a call that gets no answer, not even an error."""
        self._loop.run(lambda: self._client.notify(method, params))

    @contextlib.contextmanager
    def stream(
        self,
        method: str,
        params: object = None,
        *,
        window: int = DEFAULT_WINDOW,
        timeout: float | None = None,
        on_progress: OnProgress | None = None,
    ) -> Iterator[Stream]:
        """Open a stream of any kind. Leaving the block cancels it if it has not ended."""
        opening = self._client.stream(
            method, params, window=window, timeout=timeout, on_progress=on_progress
        )
        with self._loop.enter(opening) as stream:
            yield Stream(self._loop, stream)

    def publish(self, topic: str, payload: object = None) -> str:
        """Publish an event and return its id."""
        return self._loop.run(lambda: self._client.publish(topic, payload))

    @contextlib.contextmanager
    def subscribe(
        self, topic: str, *, queue: int | None = None, overflow: Overflow = "drop_oldest"
    ) -> Iterator[Subscription]:
        """Receive the events of a topic, `prefix.*` or `*` until the block is left."""
        with self._loop.enter(self._client.subscribe(topic, queue=queue, overflow=overflow)) as s:
            yield Subscription(self._loop, s)

    def answer(self, namespace: Namespace) -> None:
        """Answer peer/call and peer/notify with these methods, without listing them."""

        async def answer() -> None:
            self._client.answer(namespace)

        self._loop.run(answer)

    def provide(self, namespace: Namespace) -> None:
        """Serve the namespace in the background until the client is closed."""
        self._loop.run(lambda: self._client.provide(namespace))

    def wait(self) -> None:
        """Wait until the client is closed, or raise if its session cannot be restored."""
        self._loop.run(self._client.wait)


def serve(
    *namespaces: Namespace, address: str | os.PathLike[str] = "", **options: Unpack[Options]
) -> None:
    """Provide the namespaces until Ctrl-C, through any restarts of the daemon."""
    with contextlib.suppress(KeyboardInterrupt), Client(address, **options) as client:
        for namespace in namespaces:
            client.provide(namespace)
        client.wait()
