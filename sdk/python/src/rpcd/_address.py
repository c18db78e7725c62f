"""Finding the daemon and opening a socket to it."""

import asyncio
import os
import re
import socket
import ssl
import stat
from dataclasses import dataclass

_HOST_PORT = re.compile(r"(?:(?:\[([^\]]+)\]|([^:/\[\]]*)):)?([0-9]{1,5})/?")
_KEEPALIVE = {"TCP_KEEPIDLE": 15, "TCP_KEEPALIVE": 15, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}


@dataclass(frozen=True)
class Address:
    scheme: str  # unix, tcp or tls
    host: str  # for unix, the path
    port: int = 0

    def __str__(self) -> str:
        if self.scheme == "unix":
            return f"unix://{self.host}"
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


def parse(text: str) -> Address:
    """Read an address as the command line does. The empty one is the default socket."""
    text = text.strip()
    if not text:
        runtime = os.environ.get("XDG_RUNTIME_DIR", "")
        folder = os.path.join(runtime, "rpcd") if os.path.isabs(runtime) else _fallback_folder()
        return Address("unix", os.path.join(folder, "rpcd.sock"))
    names_host = "/" not in text and re.search(r":|^[0-9.]+$|^localhost$", text)
    scheme, rest = (
        text.split("://", 1) if "://" in text else ("tcp" if names_host else "unix", text)
    )
    scheme = scheme.lower()
    if scheme == "unix" and rest:
        return Address(scheme, rest)
    found = _HOST_PORT.fullmatch(rest)
    if found and scheme in ("tcp", "tls") and int(found[3]) < 65536:
        return Address(scheme, found[1] or found[2] or "127.0.0.1", int(found[3]))
    raise ValueError(
        f"bad address {text!r}: use a socket path, host:port, unix://, tcp:// or tls://"
    )


def _fallback_folder() -> str:
    return os.path.join(os.environ.get("TMPDIR") or "/tmp", f"rpcd-{os.geteuid()}")


def _check_folder(path: str) -> None:
    """Anyone can create the fallback folder first, and would then receive our token."""
    folder = os.path.dirname(path)
    if folder == _fallback_folder():
        info = os.lstat(folder)
        if info.st_uid != os.geteuid() or not stat.S_ISDIR(info.st_mode) or info.st_mode & 0o022:
            raise PermissionError(
                f"{folder} is not a folder that only you can change: "
                "remove it, or set XDG_RUNTIME_DIR"
            )


async def dial(
    address: Address, context: ssl.SSLContext | None, limit: int
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    if address.scheme == "unix":
        _check_folder(address.host)
        return await asyncio.open_unix_connection(address.host, limit=limit)
    reader, writer = await asyncio.open_connection(
        address.host, address.port, ssl=context, limit=limit
    )
    # Without probes, a host that lost power would leave calls pending for ever.
    sock = writer.get_extra_info("socket")
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEPALIVE.items():
        if hasattr(socket, name):
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return reader, writer
