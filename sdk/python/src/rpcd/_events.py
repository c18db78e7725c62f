"""Subscriptions: a bounded queue that outlives any one connection."""

import asyncio
from collections import deque
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from ._connection import Connection, Message
from ._errors import Error, ProtocolError

Overflow = Literal["drop_oldest", "drop_newest", "disconnect"]

_DEFAULT_QUEUE = 1024
_MAX_QUEUED_BYTES = 64 << 20


@dataclass(frozen=True)
class Event:
    id: str
    topic: str
    ts: int
    """Unix milliseconds."""
    source: str
    payload: Any
    dropped: int
    """How many events a full queue has lost since the last one was delivered."""
    gap: bool
    """The connection was down before this event, so an unknown number were missed."""


class Feed:
    def __init__(
        self, active: set["Feed"], topic: str, queue: int | None, overflow: Overflow
    ) -> None:
        self._active = active  # the feeds that the client restores
        self._params = {"topic": topic, "overflow": overflow} | ({"queue": queue} if queue else {})
        self._capacity = queue or _DEFAULT_QUEUE
        self._overflow = overflow
        self._queue: deque[tuple[Event, int]] = deque()
        self._bytes = 0
        self._changed = asyncio.Event()
        self._binding: tuple[Connection, str] | None = None
        self._gap = False  # for the next event to arrive
        self._dropped = 0  # for the next event to be taken
        self._dropped_gap = False
        self._ended = False
        self._error: Error | None = None

    async def attach(self, connection: Connection) -> None:
        """Subscribe. If the wait is cancelled the reply is still acted on, so nothing leaks."""

        def bind(data: Any) -> None:
            self._gap = self._binding is not None
            self._binding = (connection, data["subscription"])
            connection.listeners[data["subscription"]] = self._deliver
            self._active.add(self)
            if self._ended:
                self.end()

        flow = connection.start("events/subscribe", self._params, {})
        flow.on_data = bind
        await flow.result()

    def end(self, error: Error | None = None) -> None:
        """Unsubscribe. Events already queued can still be read; then comes the error, if any."""
        if not self._ended:
            self._ended, self._error = True, error
        self._active.discard(self)
        if self._binding:
            (connection, subscription), self._binding = self._binding, None
            del connection.listeners[subscription]
            connection.post("events/unsubscribe", {"subscription": subscription})
        self._changed.set()

    def _deliver(self, params: Message, size: int) -> None:
        event = Event(
            id=params["id"],
            topic=params["topic"],
            ts=params["ts"],
            source=params["source"],
            payload=params.get("payload"),
            dropped=params.get("dropped", 0),
            gap=self._gap,
        )
        self._gap = False
        while self._queue and (
            len(self._queue) >= self._capacity or self._bytes + size > _MAX_QUEUED_BYTES
        ):
            if self._overflow == "disconnect":
                self.end(ProtocolError(503, "the subscriber fell behind", {"reason": "BUSY"}))
                return
            if self._overflow == "drop_newest":
                self._dropped += 1 + event.dropped
                self._gap = event.gap
                return
            oldest = self._pop()
            self._dropped += 1 + oldest.dropped
            self._dropped_gap |= oldest.gap
        self._queue.append((event, size))
        self._bytes += size
        self._changed.set()

    def _pop(self) -> Event:
        event, size = self._queue.popleft()
        self._bytes -= size
        return event

    async def take(self) -> Event:
        while not self._queue:
            if self._ended:
                raise self._error or StopAsyncIteration
            self._changed.clear()
            await self._changed.wait()
        event = self._pop()
        if self._dropped:
            gap = event.gap or self._dropped_gap
            event = replace(event, dropped=event.dropped + self._dropped, gap=gap)
            self._dropped, self._dropped_gap = 0, False
        return event


class AsyncSubscription:
    """The events of a topic. Iterating carries on across reconnects."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        return await self._feed.take()
