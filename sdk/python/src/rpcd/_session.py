"""The state that outlives a connection, and the reconnecting that restores it."""

import asyncio
import ssl
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial

from . import _address, _answer
from ._backoff import FIRST_PAUSE, Backoff
from ._connection import Connection, Message
from ._errors import ConnectError, Error, Failure, ProtocolError, is_transient, log
from ._events import Feed
from ._namespace import Method

_CONNECT_TIMEOUT = 10.0


@dataclass(frozen=True)
class Settings:
    address: _address.Address
    context: ssl.SSLContext | None
    token: str = field(repr=False)
    name: str
    wait: bool
    max_message: int
    on_disconnect: Callable[[Error], object] | None
    on_reconnect: Callable[[], object] | None


async def _patiently(step: Callable[[], Awaitable[object]]) -> None:
    """Wait out a rate limit: starting over would spend the allowance on the same first steps."""
    while True:
        try:
            await step()
            return
        except ProtocolError as error:
            if error.code != 429:
                raise
            await asyncio.sleep(max(error.data.get("retry_after_ms", 0) / 1000, FIRST_PAUSE))


def _worth_retrying(error: Error) -> bool:
    # A Failure is our name being in use, most likely by our own dead connection.
    return is_transient(error) or isinstance(error, Failure)


class Session:
    def __init__(self, settings: Settings) -> None:
        self.feeds: set[Feed] = set()
        self.namespaces: dict[str, dict[str, Method]] = {}  # all that we answer
        self.provided: set[str] = set()  # those of them that the daemon forwards to us
        self.obstacle: Error | None = None  # why the latest attempt failed
        self._settings = settings
        self._backoff = Backoff()
        self._current: Connection | None = None  # kept after its loss, until there is another
        self._attempt: asyncio.Task[Connection] | None = None
        self._retrying: asyncio.Task[None] | None = None
        self._closed = False
        self._stopped = asyncio.Event()
        self._fatal: Error | None = None

    async def connection(self) -> Connection:
        """Return a connection, trying for as long as it takes if the client was told to wait."""
        while True:
            try:
                return await self._try()
            except Error as error:
                if self._closed or not (self._settings.wait and _worth_retrying(error)):
                    raise

    async def _try(self) -> Connection:
        """Return the live connection. Callers that find none share one attempt to make it."""
        if self._closed:
            raise ConnectError("the client is closed")
        if self._current and not self._current.lost:
            return self._current
        if not self._attempt or self._attempt.done():
            self._attempt = asyncio.create_task(self._paced())
            # Every waiter may have left by the time that it fails.
            self._attempt.add_done_callback(lambda task: task.cancelled() or task.exception())
        attempt = self._attempt
        await asyncio.wait([attempt])
        if attempt.cancelled():
            raise ConnectError("the client is closed")
        return attempt.result()

    async def _paced(self) -> Connection:
        await asyncio.sleep(self._backoff.remaining())
        try:
            connection = await self._connect()
        except Error as error:
            self.obstacle = error
            self._backoff.record(connected=False)
            raise
        self.obstacle = None
        self._backoff.record(connected=True)
        return connection

    async def _connect(self) -> Connection:
        settings, connection = self._settings, None
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                limit = 4 * settings.max_message  # the daemon may allow more than we send
                streams = await _address.dial(settings.address, settings.context, limit)
                connection = Connection(streams, settings.max_message, self._dispatch, self._lost)
                await self._restore(connection)
                connection.check()
        except BaseException as error:
            if connection:
                connection.abort("connecting failed")
            if isinstance(error, OSError):
                raise self._unreachable(error) from error
            raise
        if self._current and settings.on_reconnect:
            asyncio.get_running_loop().call_soon(settings.on_reconnect)
        self._current = connection
        return connection

    def _unreachable(self, error: OSError) -> ConnectError:
        address = self._settings.address
        if isinstance(error, FileNotFoundError | ConnectionRefusedError):
            return ConnectError(
                f"no daemon listens on {address}: run `rpcd serve`, or set RPCD_ADDR"
            )
        return ConnectError(f"cannot connect to {address}: {str(error) or type(error).__name__}")

    async def _restore(self, connection: Connection) -> None:
        if self._settings.token:
            await connection.start("auth/login", {"token": self._settings.token}, {}).result()
        if self._settings.name:
            hello = {"name": self._settings.name}
            await _patiently(lambda: connection.start("peer/hello", hello, {}).result())
        for feed in list(self.feeds):
            try:
                await _patiently(partial(feed.attach, connection))
            except Error as error:
                if is_transient(error):
                    raise
                feed.end(error)
        self._fatal = None  # what was refused last time is being asked again
        self._stopped.clear()
        for name in list(self.provided):
            try:
                await _patiently(partial(self.announce, connection, name))
            except Error as error:
                if is_transient(error):
                    raise
                self._stop(error)

    async def announce(self, connection: Connection, name: str) -> None:
        methods = [method.entry for method in self.namespaces[name].values()]
        flow = connection.start("peer/provide", {"namespace": name, "methods": methods}, {})
        flow.on_data = lambda _: self.provided.add(name) if methods else self.provided.discard(name)
        await flow.result()

    def _dispatch(self, connection: Connection, request: Message) -> None:
        name = request["method"]
        found = (methods[name] for methods in self.namespaces.values() if name in methods)
        _answer.dispatch(connection, request, next(found, None))

    def _has_state(self) -> bool:
        return bool(self._settings.name or self.feeds or self.provided) and not self._closed

    def _lost(self, connection: Connection) -> None:
        if connection is not self._current or self._closed:
            return
        if self._settings.on_disconnect and connection.lost:
            asyncio.get_running_loop().call_soon(self._settings.on_disconnect, connection.lost)
        if self._has_state():
            log.warning("%s; reconnecting", connection.lost)
            if self._retrying:
                self._retrying.cancel()
            self._retrying = asyncio.create_task(self._retry())

    async def _retry(self) -> None:
        while self._has_state():
            try:
                await self._try()
                return
            except Error as error:
                if not _worth_retrying(error):
                    for feed in list(self.feeds):
                        feed.end(error)
                    self._stop(error)
                    return

    def _stop(self, error: Error) -> None:
        log.error("cannot restore the session: %s", error)
        self._fatal = error
        self._stopped.set()

    async def wait(self) -> None:
        while not (self._fatal or self._closed):
            await self._stopped.wait()
        if self._fatal:
            raise self._fatal

    async def close(self) -> None:
        self._closed = True
        self._stopped.set()
        for task in (self._retrying, self._attempt):
            if task and task.cancel():
                await asyncio.wait([task])
        for feed in list(self.feeds):
            feed.end()
        if self._current:
            await self._current.close()
