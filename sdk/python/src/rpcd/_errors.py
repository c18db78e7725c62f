"""What can go wrong, and the forms that outcomes take on the wire."""

import logging
import re
from typing import Any

log = logging.getLogger("rpcd")

_CODED = re.compile(r"([A-Z][A-Z0-9_]*): (.*)", re.DOTALL)


class Error(Exception):
    """The base of every error that this library defines."""


class Failure(Error):
    """A failure ACK: the method ran and said no. Raise one in a handler to answer with it.

    The code is upper case, such as NOT_FOUND, or "" for a failure without one.
    """

    def __init__(self, code: str, message: str) -> None:
        if code and (":" in code or not _CODED.match(f"{code}: ")):
            raise ValueError(f"{code!r} is not a failure code: write it like NOT_FOUND")
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return f"{self.code}: {self.message}" if self.code else self.message


class ProtocolError(Error):
    """A JSON-RPC error, such as bad params, an unknown method, a denial or a limit."""

    def __init__(self, code: int, message: str, data: dict[str, Any]) -> None:
        self.args = (code, message, data)
        self.code = code
        self.message = message
        self.data = data
        self.reason: str = data.get("reason", "")

    def __str__(self) -> str:
        return f"{self.reason or self.code}: {self.message}"


class CallTimeoutError(ProtocolError, TimeoutError):
    """The call's time ran out, here or in the daemon. It may have run."""


class ConnectError(Error, ConnectionError):
    """There is no connection. The call was not sent, so it is safe to try again."""


class ConnectionLostError(Error, ConnectionError):
    """The connection ended before the answer came. The call may have run."""


class StreamClosedError(Error):
    """An item was sent on a stream that takes no more."""


def timed_out(method: str, seconds: float, obstacle: Error | None = None) -> CallTimeoutError:
    why = f": {obstacle}" if obstacle else ""
    return CallTimeoutError(408, f"{method} took over {seconds:g}s{why}", {"reason": "TIMEOUT"})


def is_transient(error: Error) -> bool:
    """Report whether the same request could succeed later."""
    if isinstance(error, ProtocolError):
        return error.code in (408, 429, 503, -32800)
    return not isinstance(error, Failure)


def parse_error(error: Any) -> ProtocolError:
    code, data = error["code"], error.get("data")
    kind = CallTimeoutError if code == 408 else ProtocolError
    return kind(code, error["message"], data if isinstance(data, dict) else {})


def parse_ack(result: Any) -> Any:
    """Return the data of an ACK, or raise its failure."""
    match result:
        case {"success": True, "data": data} if len(result) == 2:
            return data
        case {"success": False, "error": str(text)} if len(result) == 2:
            coded = _CODED.match(text)
            raise Failure(coded[1], coded[2]) if coded else Failure("", text)
    raise ProtocolError(-32603, "the result is not an ACK", {"reason": "ACK_VIOLATION"})


def failure_ack(failure: Failure) -> dict[str, Any]:
    text = str(failure) or "failed"
    if not failure.code and _CODED.match(text):
        text = f"UNKNOWN: {text}"
    # A message often quotes a file name, which Python may hold with lone surrogates.
    return {"success": False, "error": text.encode(errors="backslashreplace").decode()}
