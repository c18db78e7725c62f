"""One call in progress, in either direction: its items, its credit and its outcome."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from ._errors import Error, ProtocolError, StreamClosedError

if TYPE_CHECKING:
    from ._connection import Connection

DEFAULT_WINDOW = 256
MAX_WINDOW = 1024


@dataclass(frozen=True)
class Progress:
    """A method's report of how far it has come."""

    done: float
    total: float | None = None
    message: str = ""


class Flow:
    def __init__(self, connection: "Connection", call_id: int | str, window: int) -> None:
        self.connection = connection
        self.id = call_id
        self.error: Error | None = None
        self.timer: asyncio.TimerHandle | None = None
        self.on_progress: Callable[[Progress], object] | None = None
        # Runs on success before any later message is read.
        self.on_data: Callable[[Any], object] | None = None
        self.bare = False  # the result is not an ACK
        self._window = window
        self._changed = asyncio.Event()
        self._settled = False
        self._data: Any = None
        self._inbox: deque[Any] = deque()
        self._inbox_ended = False
        self._received = 0
        self._unpaid = 0  # items consumed since credit was last granted
        self._credit = window
        self._sent = 0
        self._sending_ended = False

    def control(self, method: str, params: dict[str, Any]) -> None:
        """Take in a `$/` message that bears this call's id."""
        if method == "$/stream":
            self._receive(params["seq"], params.get("data"))
        elif method == "$/credit":
            self._credit += params["n"]
        elif method == "$/end":
            self._inbox_ended = True
        elif method == "$/progress" and self.on_progress:
            report = Progress(params.get("done", 0), params.get("total"), params.get("message", ""))
            asyncio.get_running_loop().call_soon(self.on_progress, report)
        self._changed.set()

    def _receive(self, seq: int, item: Any) -> None:
        if not self._window:
            problem = "the method sends a stream: use stream() in place of call()"
        elif seq != self._received:
            problem = f"stream item {seq} came in place of item {self._received}"
        elif len(self._inbox) + self._unpaid >= self._window:
            problem = f"the stream overran its window of {self._window} items"
        else:
            self._received += 1
            self._inbox.append(item)
            return
        self.abort(ProtocolError(-32600, problem, {"reason": "INVALID_REQUEST"}))

    def settle(self, data: Any = None, error: Error | None = None) -> None:
        if self._settled:
            return
        self._settled, self._data, self.error = True, data, error
        self.connection.flows.pop(self.id, None)
        if self.timer:
            self.timer.cancel()
        self._changed.set()

    def abort(self, error: Error | None = None) -> None:
        """Give up on an unfinished call and, if it is one that we made, tell the daemon."""
        if not self._settled:
            if isinstance(self.id, int):
                self.connection.post("$/cancelRequest", {"id": self.id})
            self.settle(error=error or ProtocolError(-32800, "cancelled", {"reason": "CANCELLED"}))

    async def _wait(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    async def result(self) -> Any:
        while not self._settled:
            await self._wait()
        if self.error:
            raise self.error
        return self._data

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        while not self._inbox:
            if self.error:
                raise self.error
            if self._settled or self._inbox_ended:
                raise StopAsyncIteration
            await self._wait()
        self._unpaid += 1
        if self._unpaid * 2 >= self._window and not self._settled:
            self.connection.post("$/credit", {"id": self.id, "n": self._unpaid})
            self._unpaid = 0
        return self._inbox.popleft()

    async def send(self, item: object) -> None:
        await self.connection.writable()
        while self._credit <= 0 and not (self._settled or self._sending_ended):
            await self._wait()
        if self._settled or self._sending_ended:
            raise self.error or StreamClosedError("the stream takes no more items")
        self.connection.post("$/stream", {"id": self.id, "seq": self._sent, "data": item})
        self._sent += 1
        self._credit -= 1

    def end(self) -> None:
        if not (self._settled or self._sending_ended):
            self._sending_ended = True
            self.connection.post("$/end", {"id": self.id})
            self._changed.set()


class AsyncStream:
    """An open stream. Iterating gives the method's items, then raises if the call failed."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        return await anext(self._flow)

    async def send(self, item: object) -> None:
        """Send an item, waiting for credit. Raises the call's error if it has failed."""
        await self._flow.send(item)

    async def end(self) -> None:
        """Tell the method that no more items will come."""
        self._flow.end()

    async def finish(self) -> Any:
        """End our side, discard any unread items, and return the call's data."""
        self._flow.end()
        async for _ in self._flow:
            pass
        return await self._flow.result()
