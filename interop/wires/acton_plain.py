"""Calls the test daemon in acton's documented framing: acton_plain.py SOCKET."""

import json
import socket
import struct
import sys
from typing import Any

sock = socket.socket(socket.AF_UNIX)
sock.connect(sys.argv[1])
replies = sock.makefile("rb")


def send(target: str, message_type: str, payload: object, **more: object) -> None:
    envelope = {"target": target, "message_type": message_type, "payload": payload}
    body = json.dumps(envelope | more).encode()
    sock.sendall(struct.pack(">I", len(body)) + body)


def receive() -> Any:
    (length,) = struct.unpack(">I", replies.read(4))
    return json.loads(replies.read(length))


send("demo", "div", {"a": 6, "b": 2}, expects_reply=True, request_id="r1")
assert receive() == {"request_id": "r1", "success": True, "payload": 3, "error": None}

send("nobody", "div", {}, expects_reply=True)
assert receive()["error"].startswith("ActorNotFound: ")

send("demo", "count", {"to": 2, "fail": False}, expects_stream=True, request_id="s")
for want in [("s", 0, 1, False), ("s", 1, 2, False), ("s", 2, None, True)]:
    f = receive()
    assert (f["stream_id"], f["sequence"], f["payload"], f["is_final"]) == want, f

send("events", "subscribe", {"topic": "PriceUpdate"}, expects_reply=True)
assert receive()["success"]
send("events", "publish", {"topic": "PriceUpdate", "payload": {"price": 1.5}})
(push,) = [f for f in (receive(), receive()) if "notification_type" in f]
assert push.pop("timestamp") > 0
assert push == {
    "notification_type": "subscription",
    "message_type": "PriceUpdate",
    "payload": {"price": 1.5},
}
