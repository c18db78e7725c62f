"""The plugin's side of rpcd's plugin protocol. Copy it into a plugin of your own."""

import itertools
import json
import sys
import threading
import traceback
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

Json = dict[str, Any]
Action = Callable[[Json, Json], Any]  # takes the params and the user

_ids = itertools.count(1)
_pending: dict[str, Future[Json]] = {}
_writing = threading.Lock()


class PluginError(Exception):
    """A failure with a code: raised by an action, or by a service that it called."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


def send(**frame: Any) -> None:
    """Send a frame that wants no answer."""
    line = json.dumps(frame, allow_nan=False)
    with _writing:
        # The first newline ends any line that a print() has left open.
        sys.stdout.write(f"\nIPC:{line}\n")
        sys.stdout.flush()


def call(service: str, **arguments: Any) -> Any:
    """Call a service of the host from an action, and return its result."""
    call_id = str(next(_ids))
    waiting = _pending[call_id] = Future()
    send(type=service, id=call_id, **arguments)
    reply = waiting.result()
    if "error" in reply:
        raise PluginError(reply["error"]["code"], reply["error"]["message"])
    return reply.get("result")


def serve(actions: Mapping[str, Action]) -> None:
    """Answer requests until the input ends. Actions run on threads, so pings never wait."""
    workers = ThreadPoolExecutor(max_workers=8)
    send(type="ready")
    for line in sys.stdin.buffer:
        frame = json.loads(line)
        if frame["type"] == "ping":
            send(type="pong")
        elif frame["type"] == "request":
            workers.submit(_answer, actions, frame)
        elif frame["type"] in ("response", "event.ack"):
            _pending.pop(frame["id"]).set_result(frame)
    workers.shutdown(wait=False, cancel_futures=True)
    for waiting in list(_pending.values()):
        waiting.cancel()


def _answer(actions: Mapping[str, Action], request: Json) -> None:
    try:
        if request["action"] not in actions:
            raise PluginError("UNKNOWN_ACTION", request["action"])
        result = actions[request["action"]](request["params"], request["user"])
        send(type="response", id=request["id"], result=result)
    except Exception as error:
        code = "HANDLER_ERROR"
        if isinstance(error, PluginError):
            code = error.code
        else:
            traceback.print_exc()
        send(type="response", id=request["id"], error={"code": code, "message": str(error)})
