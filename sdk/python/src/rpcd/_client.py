"""The asyncio client."""

import asyncio
import contextlib
import math
import os
import ssl
from collections.abc import AsyncIterator, Callable
from dataclasses import replace
from typing import Any, Self, TypedDict, Unpack

from . import _address
from ._connection import Connection, Message
from ._errors import Error, timed_out
from ._events import AsyncSubscription, Feed, Overflow
from ._flow import DEFAULT_WINDOW, MAX_WINDOW, AsyncStream, Flow, Progress
from ._namespace import Namespace, methods_of
from ._session import Session, Settings

OnProgress = Callable[[Progress], object]


class Options(TypedDict, total=False):
    """The keyword arguments of a client."""

    token: str
    """Log in with this token. The default is RPCD_TOKEN."""
    name: str
    """Be known to other peers by this name."""
    ca: str | os.PathLike[str]
    """Use TLS, and trust only the certificates in this PEM file. The default is RPCD_CA."""
    cert: str | os.PathLike[str]
    """Use TLS, and present the client certificate in this file. The default is RPCD_CERT."""
    key: str | os.PathLike[str]
    """The file with that certificate's key. The default is RPCD_KEY."""
    wait: bool
    """Wait for a daemon that is not there, rather than raise ConnectError."""
    timeout: float
    """Seconds for a call that sets none. Streams have no default."""
    max_message: int
    """Bytes in a message. Raise it along with the daemon's limits.max_message."""
    on_disconnect: Callable[[Error], object]
    """Runs when the connection is lost, with the cause."""
    on_reconnect: Callable[[], object]
    """Runs when a lost connection has been restored. Events and calls were missed meanwhile."""


def _tls_context(where: _address.Address, options: Options) -> ssl.SSLContext | None:
    if where.scheme == "unix":
        return None
    ca = options.get("ca") or os.environ.get("RPCD_CA") or None
    cert = options.get("cert") or os.environ.get("RPCD_CERT") or None
    key = options.get("key") or os.environ.get("RPCD_KEY") or None
    if where.scheme == "tcp" and not (ca or cert or key):
        return None
    try:
        context = ssl.create_default_context(cafile=ca)
        if cert or key:
            context.load_cert_chain(cert or "", key)
    except OSError as error:
        raise ValueError(f"cannot use the PEM files {ca=}, {cert=}, {key=}: {error}") from error
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    return context


def _settings(address: str | os.PathLike[str], options: Options) -> Settings:
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"unknown option {min(unknown)!r}: use {list(Options.__annotations__)}")
    env = os.environ.get
    where = _address.parse(os.fspath(address) or env("RPCD_ADDR") or env("RPCD_LISTEN_SOCKET", ""))
    context = _tls_context(where, options)
    return Settings(
        address=replace(where, scheme="tls") if context else where,
        context=context,
        token=options.get("token", env("RPCD_TOKEN", "")).strip(),
        name=options.get("name", ""),
        wait=options.get("wait", False),
        max_message=options.get("max_message", 16 << 20),
        on_disconnect=options.get("on_disconnect"),
        on_reconnect=options.get("on_reconnect"),
    )


class AsyncClient:
    """A connection to the daemon, made on first use and shared by any number of tasks.

    The address is a socket path, host:port, unix://, tcp:// or tls://. The default is RPCD_ADDR,
    else the daemon's default socket.
    """

    def __init__(self, address: str | os.PathLike[str] = "", **options: Unpack[Options]) -> None:
        self._session = Session(_settings(address, options))
        self._timeout = options.get("timeout")

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def connect(self) -> None:
        """Connect now rather than on first use."""
        await self._session.connection()

    async def close(self) -> None:
        """Cancel calls, end subscriptions and withdraw namespaces."""
        await self._session.close()

    async def call(
        self,
        method: str,
        params: object = None,
        *,
        timeout: float | None = None,
        on_progress: OnProgress | None = None,
    ) -> Any:
        """Return the method's data. Cancelling the task cancels the call in the daemon."""
        timeout = self._timeout if timeout is None else timeout
        flow = await self._start(method, params, {}, timeout, on_progress)
        try:
            return await flow.result()
        finally:
            flow.abort()

    async def notify(self, method: str, params: object = None) -> None:
        """Send a call that gets no answer, not even an error."""
        connection = await self._ready(method, self._timeout)
        connection.post(method, params)

    @contextlib.asynccontextmanager
    async def stream(
        self,
        method: str,
        params: object = None,
        *,
        window: int = DEFAULT_WINDOW,
        timeout: float | None = None,
        on_progress: OnProgress | None = None,
    ) -> AsyncIterator[AsyncStream]:
        """Open a stream of any kind. Leaving the block cancels it if it has not ended.

        Neither side gets more than window items ahead of the other's reading.
        """
        if not 1 <= window <= MAX_WINDOW:
            raise ValueError(f"window must be from 1 to {MAX_WINDOW}, not {window}")
        flow = await self._start(method, params, {"window": window}, timeout, on_progress)
        try:
            yield AsyncStream(flow)
        finally:
            flow.abort()

    async def publish(self, topic: str, payload: object = None) -> str:
        """Publish an event and return its id."""
        return str((await self.call("events/publish", {"topic": topic, "payload": payload}))["id"])

    @contextlib.asynccontextmanager
    async def subscribe(
        self, topic: str, *, queue: int | None = None, overflow: Overflow = "drop_oldest"
    ) -> AsyncIterator[AsyncSubscription]:
        """Receive the events of a topic, `prefix.*` or `*` until the block is left."""
        feed = Feed(self._session.feeds, topic, queue, overflow)
        try:
            await feed.attach(await self._session.connection())
            yield AsyncSubscription(feed)
        finally:
            feed.end()

    def answer(self, namespace: Namespace) -> None:
        """Answer peer/call and peer/notify with these methods, without listing them."""
        self._session.namespaces[namespace.name] = methods_of(namespace)

    async def provide(self, namespace: Namespace) -> None:
        """Serve the namespace through the daemon until the client is closed.

        Providing it again replaces its methods.
        """
        connection = await self._session.connection()
        previous = self._session.namespaces.get(namespace.name, {})
        self.answer(namespace)  # first, since calls may arrive ahead of the reply
        try:
            await self._session.announce(connection, namespace.name)
        except Error:
            self._session.namespaces[namespace.name] = previous
            raise

    async def wait(self) -> None:
        """Wait until the client is closed.

        Raises if, after a reconnect, the daemon refuses the token or a namespace.
        """
        await self._session.wait()

    async def _ready(self, method: str, timeout: float | None) -> Connection:
        try:
            async with asyncio.timeout(timeout):
                connection = await self._session.connection()
                await connection.writable()
        except TimeoutError:
            raise timed_out(method, timeout or 0, self._session.obstacle) from None
        connection.check()
        return connection

    async def _start(
        self,
        method: str,
        params: object,
        meta: Message,
        timeout: float | None,
        on_progress: OnProgress | None,
    ) -> Flow:
        loop = asyncio.get_running_loop()
        began = loop.time()
        connection = await self._ready(method, timeout)
        if on_progress:
            meta["progress"] = True
        if timeout is not None:
            meta["timeout_ms"] = max(1, math.ceil((began + timeout - loop.time()) * 1000))
        flow = connection.start(method, params, meta)
        flow.on_progress = on_progress
        if timeout is not None:
            flow.timer = loop.call_at(began + timeout, flow.abort, timed_out(method, timeout))
        return flow
