"""Serve the namespace `text` through rpcd, with nothing but a socket and JSON.

    rpcd serve &
    python3 provider.py "$XDG_RUNTIME_DIR/rpcd/rpcd.sock" &
    rpcd call text/reverse text=stressed

The daemon checks each call against the schema and the caller's scopes before it comes here.
For concurrency, streams and reconnecting, use the library in sdk/python.
"""

import json
import socket
import sys
from typing import Any

REVERSE = {
    "name": "reverse",
    "description": "Reverse a text.",
    "params": {"type": "object", "properties": {"text": {"type": "string"}}, "required": ["text"]},
    "tool": True,
}


def reverse(text: str) -> dict[str, Any]:
    """Every result is an ACK: success with data, or failure with an error."""
    if not text:
        return {"success": False, "error": "EMPTY: there is nothing to reverse"}
    return {"success": True, "data": text[::-1]}


def serve(daemon: socket.socket) -> None:
    def send(**message: object) -> None:
        line = json.dumps({"jsonrpc": "2.0", **message}, ensure_ascii=False)
        daemon.sendall(f"{line}\n".encode())

    send(id=1, method="peer/provide", params={"namespace": "text", "methods": [REVERSE]})
    for line in daemon.makefile("rb"):
        match json.loads(line):
            case {"id": 1, "result": {"success": True}}:
                print("providing text/reverse", flush=True)
            case {"id": 1 | None} as refusal:
                sys.exit(f"refused: {refusal}")
            case {"id": call, "method": "text/reverse", "params": params}:
                send(id=call, result=reverse(params["text"]))
            case _:
                pass  # a notification, such as $/cancelRequest, needs no answer


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: provider.py SOCKET")
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(sys.argv[1])
        except OSError as error:
            sys.exit(f"cannot connect to {sys.argv[1]}: {error.strerror}; is `rpcd serve` running?")
        serve(connection)
