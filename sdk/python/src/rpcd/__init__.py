"""Call and serve rpcd methods.

AsyncClient is for asyncio programs and Client for scripts. Both connect on first use, return a
call's data or raise, and never repeat a call. After a lost connection they log in again and
restore their name, subscriptions and namespaces.
"""

from ._blocking import Client, Stream, Subscription, serve
from ._client import AsyncClient, Options
from ._errors import (
    CallTimeoutError,
    ConnectError,
    ConnectionLostError,
    Error,
    Failure,
    ProtocolError,
    StreamClosedError,
)
from ._events import AsyncSubscription, Event
from ._flow import AsyncStream, Progress
from ._namespace import Call, Namespace

__all__ = [
    "AsyncClient",
    "AsyncStream",
    "AsyncSubscription",
    "Call",
    "CallTimeoutError",
    "Client",
    "ConnectError",
    "ConnectionLostError",
    "Error",
    "Event",
    "Failure",
    "Namespace",
    "Options",
    "Progress",
    "ProtocolError",
    "Stream",
    "StreamClosedError",
    "Subscription",
    "serve",
]
