"""One socket: framing, id matching, and routing of what the daemon sends."""

import asyncio
import contextlib
import itertools
from collections.abc import Callable
from typing import Any

from . import _json
from ._errors import (
    ConnectError,
    ConnectionLostError,
    Error,
    ProtocolError,
    log,
    parse_ack,
    parse_error,
)
from ._flow import Flow

Message = dict[str, Any]

_CLOSE_TIMEOUT = 2.0
_MESSAGES_PER_TURN = 64

# The loop holds tasks weakly, and a provider must go on serving when nothing refers to its client.
_readers: set[asyncio.Task[None]] = set()


class Connection:
    def __init__(
        self,
        streams: tuple[asyncio.StreamReader, asyncio.StreamWriter],
        max_message: int,
        on_request: Callable[["Connection", Message], None],
        on_lost: Callable[["Connection"], None],
    ) -> None:
        self.flows: dict[int | str, Flow] = {}
        self.listeners: dict[str, Callable[[Message, int], None]] = {}  # by subscription id
        self.handlers: dict[object, asyncio.Task[None]] = {}  # by request id
        self.notification_order = asyncio.Lock()
        self.lost: ConnectionLostError | None = None
        self._reader, self._writer = streams
        self._max_message = max_message
        self._on_request = on_request
        self._on_lost = on_lost
        self._ids = itertools.count(1)
        self._farewell: ProtocolError | None = None  # why the daemon is about to hang up
        self._reading = asyncio.create_task(self._read())
        _readers.add(self._reading)
        self._reading.add_done_callback(_readers.discard)

    def write(self, message: Message) -> None:
        """Queue a message. Whoever sends data of the application's awaits writable first."""
        line = _json.encode({"jsonrpc": "2.0", **message})
        if len(line) > self._max_message:
            raise ProtocolError(
                413,
                f"a message of {len(line)} bytes is over the limit of {self._max_message}: "
                "raise max_message here and in the daemon",
                {"reason": "MESSAGE_TOO_LARGE", "limit": self._max_message},
            )
        if not self.lost and not self._writer.is_closing():
            self._writer.write(line + b"\n")

    def post(self, method: str, params: object) -> None:
        self.write({"method": method, "params": {} if params is None else params})

    async def writable(self) -> None:
        """Wait until the daemon has taken what is queued, or the connection is lost."""
        try:
            await self._writer.drain()
        except OSError as error:
            self.abort(str(error))

    def check(self) -> None:
        if self.lost:
            raise ConnectError(f"not sent: {self.lost}")

    def start(self, method: str, params: object, meta: Message) -> Flow:
        self.check()
        flow = Flow(self, next(self._ids), meta.get("window", 0))
        flow.bare = method == "rpc.discover"
        request = {"id": flow.id, "method": method, "params": {} if params is None else params}
        self.write(request | {"meta": meta} if meta else request)
        self.flows[flow.id] = flow
        return flow

    async def _read(self) -> None:
        try:
            for count in itertools.count(1):
                line = await self._reader.readuntil(b"\n")
                if not self.lost and not line.isspace():
                    self._route(_json.decode(line), len(line))
                if count % _MESSAGES_PER_TURN == 0:
                    # Buffered lines come without a pause: let subscribers keep up with a burst.
                    await asyncio.sleep(0)
        except asyncio.IncompleteReadError:
            cause = "the daemon closed the connection"
        except asyncio.LimitOverrunError:
            cause = "the daemon sent a message far over max_message"
        except OSError as error:
            cause = f"the connection broke: {error}"
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            cause = f"the peer does not speak rpcd's protocol: {error!r}"
        except asyncio.CancelledError:
            self._on_lost = lambda _: None  # the loop is shutting down: start nothing new on it
            cause = "the event loop stopped"
        self.abort(cause)

    def _route(self, message: Message, size: int) -> None:
        method, params = message.get("method"), message.get("params") or {}
        self._farewell = None
        if method is None:
            self._settle(message)
        elif method == "events/event":
            if listener := self.listeners.get(params["subscription"]):
                listener(params, size)
        elif method == "$/cancelRequest":
            if flow := self.flows.get(params["id"]):
                flow.abort()
            if handler := self.handlers.get(params["id"]):
                # A task cancelled before its first step would never get to answer.
                asyncio.get_running_loop().call_soon(handler.cancel)
        elif method.startswith("$/"):
            if flow := self.flows.get(params.get("id", "")):
                flow.control(method, params)
        else:
            self._on_request(self, message)

    def _settle(self, response: Message) -> None:
        if response["id"] is None:
            self._farewell = parse_error(response["error"])
            log.debug("the daemon reports: %r", self._farewell)
        elif flow := self.flows.get(response["id"]):
            try:
                if "error" in response:
                    raise parse_error(response["error"])
                data = response["result"] if flow.bare else parse_ack(response["result"])
            except Error as error:
                flow.settle(error=error)
            else:
                if flow.on_data:
                    flow.on_data(data)
                flow.settle(data)

    def _fail(self, cause: str) -> None:
        if self.lost:
            return
        self.lost = ConnectionLostError(f"{cause} ({self._farewell})" if self._farewell else cause)
        for flow in list(self.flows.values()):
            error = ConnectionLostError(f"{self.lost}; the call may have run")
            error.__cause__ = self._farewell
            flow.settle(error=error)
        for handler in self.handlers.values():
            handler.cancel()
        self._on_lost(self)

    def abort(self, cause: str) -> None:
        self._fail(cause)
        self._writer.transport.abort()

    async def close(self) -> None:
        """Cancel our calls, and give the daemon a moment to read what was already sent."""
        for call_id in self.flows:
            if isinstance(call_id, int):
                self.post("$/cancelRequest", {"id": call_id})
        self._fail("the client was closed")
        try:
            with contextlib.suppress(OSError):
                if self._writer.can_write_eof():
                    self._writer.write_eof()
                else:
                    self._writer.close()
            await asyncio.wait([self._reading], timeout=_CLOSE_TIMEOUT)
        finally:
            self._writer.transport.abort()
        await asyncio.wait([self._reading])
