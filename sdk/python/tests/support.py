"""A real daemon for each test. RPCD_BIN names the program."""

import asyncio
import contextlib
import os
import socket
import subprocess
import tempfile
import time
import unittest
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Unpack
from unittest import mock

import rpcd

PATIENCE = 60


class Daemon:
    def __init__(self, test: unittest.TestCase) -> None:
        self.home = Path(test.enterContext(tempfile.TemporaryDirectory()))
        self.socket = str(self.home / "rpcd" / "rpcd.sock")
        (self.home / "root").mkdir()
        env = {k: v for k, v in os.environ.items() if not k.startswith("RPCD_")}
        env |= {"XDG_RUNTIME_DIR": str(self.home), "XDG_DATA_HOME": str(self.home / "data")}
        env |= {"XDG_CONFIG_HOME": str(self.home / "config")}
        self._program = os.environ["RPCD_BIN"]
        self._process: subprocess.Popen[bytes] | None = None
        self._args: tuple[str, ...] = ()
        test.enterContext(mock.patch.dict(os.environ, env, clear=True))
        test.addCleanup(self.kill)

    def run(self, *args: str) -> str:
        done = subprocess.run([self._program, *args], check=True, capture_output=True, text=True)
        return done.stdout.strip()

    def start(self, *args: str) -> None:
        """Start the daemon, by default as it last ran."""
        self._args = args or self._args
        with (self.home / "log").open("w") as log:
            command = [self._program, "serve", *self._args]
            self._process = subprocess.Popen(command, cwd=self.home / "root", stderr=log)
        deadline = time.monotonic() + PATIENCE
        while self._process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
                probe.connect(self.socket)
                probe.sendall(b'{"jsonrpc":"2.0","id":1,"method":"auth/whoami"}\n')
                if probe.recv(1):
                    return
            time.sleep(0.01)
        raise AssertionError((self.home / "log").read_text())

    def start_tcp(self) -> str:
        """Start with a TCP listener that demands a token, and return its address."""
        with socket.create_server(("127.0.0.1", 0)) as listener:
            address = f"127.0.0.1:{listener.getsockname()[1]}"
        self.start("--tcp", address, "--auth")
        return address

    def kill(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()


class Case(unittest.IsolatedAsyncioTestCase):
    def setUp(self) -> None:
        self.daemon = Daemon(self)

    async def asyncSetUp(self) -> None:
        asyncio.get_running_loop().set_debug(False)
        # A test that hangs is cancelled, and shows where it was.
        asyncio.get_running_loop().call_later(PATIENCE, _cancel_all)

    def client(self, address: str = "", **options: Unpack[rpcd.Options]) -> rpcd.AsyncClient:
        client = rpcd.AsyncClient(address, **options)
        self.addAsyncCleanup(client.close)
        return client

    async def serve(self, namespace: rpcd.Namespace) -> rpcd.AsyncClient:
        """Start the daemon and a provider, and return a second client."""
        self.daemon.start()
        await self.client().provide(namespace)
        return self.client()

    async def refused(self, reason: str, call: Awaitable[object]) -> rpcd.ProtocolError:
        with self.assertRaises(rpcd.ProtocolError) as caught:
            await call
        self.assertEqual(caught.exception.reason, reason, caught.exception)
        return caught.exception


def _cancel_all() -> None:
    for task in asyncio.all_tasks():
        task.cancel()


async def until(condition: Callable[[], object]) -> None:
    while not condition():
        await asyncio.sleep(0.005)


class Hang:
    """A namespace whose method t/hang waits until it is cancelled."""

    def __init__(self) -> None:
        self.namespace = rpcd.Namespace("t")
        self.started = self.ended = 0

        @self.namespace.method
        async def hang() -> None:
            self.started += 1
            try:
                await asyncio.Event().wait()
            finally:
                self.ended += 1
