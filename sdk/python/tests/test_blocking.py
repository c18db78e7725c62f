import os
import queue
import signal
import threading
import time
import unittest
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor

import rpcd
from support import PATIENCE, Daemon


class Blocking(unittest.TestCase):
    def setUp(self) -> None:
        self.daemon = Daemon(self)
        self.daemon.start()
        self.client = self.enterContext(rpcd.Client(timeout=PATIENCE))

    def test_threads_share_a_client(self) -> None:
        params = [{"text": str(n)} for n in range(200)]
        with ThreadPoolExecutor(8) as pool:
            echoes = list(pool.map(lambda p: self.client.call("system/echo", p), params))
        self.assertEqual(echoes, params)
        with self.assertRaises(rpcd.Failure):
            self.client.call("workspace/read", {"path": "absent.md"})

    def test_streams_and_handlers_that_call_back(self) -> None:
        ns = rpcd.Namespace("t")

        @ns.method
        def relay() -> object:
            return self.client.call("system/ping")

        @ns.method
        async def deadlock() -> object:
            return self.client.call("system/ping")

        @ns.method
        async def upper(words: AsyncIterator[str]) -> AsyncIterator[str]:
            async for word in words:
                yield word.upper()

        self.client.provide(ns)
        self.assertEqual(self.client.call("t/relay"), "pong")
        with self.assertLogs("rpcd") as logs, self.assertRaises(rpcd.ProtocolError):
            self.client.call("t/deadlock")
        self.assertIn("would deadlock", logs.output[0])
        with self.client.stream("t/upper") as stream:
            stream.send("a")
            stream.end()
            self.assertEqual(list(stream), ["A"])
            self.assertIsNone(stream.finish())

    def test_ctrl_c_cancels_the_call(self) -> None:
        ns, noticed = rpcd.Namespace("t"), threading.Event()
        self.addCleanup(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT))
        signal.signal(signal.SIGINT, signal.default_int_handler)

        @ns.method
        def grind(call: rpcd.Call) -> None:
            os.kill(os.getpid(), signal.SIGINT)
            while not call.cancelled:
                time.sleep(0.005)
            noticed.set()

        self.client.provide(ns)
        with self.assertRaises(KeyboardInterrupt):
            self.client.call("t/grind")
        self.assertTrue(noticed.wait(20))  # sooner than the daemon's own timeout

    def test_subscribes_across_a_restart_until_closed(self) -> None:
        caught_up = queue.Queue[str]()
        client: rpcd.Client = rpcd.Client(on_reconnect=lambda: caught_up.put(client.publish("x")))
        with client, client.subscribe("x") as events:
            with self.assertRaises(TimeoutError):
                events.get(timeout=0.01)
            self.daemon.kill()
            self.daemon.start()
            event = events.get(PATIENCE)
            self.assertEqual((event.id, event.gap), (caught_up.get(timeout=PATIENCE), True))
            threading.Timer(0.05, client.close).start()
            self.assertEqual(list(events), [])
        with self.assertRaisesRegex(rpcd.ConnectError, "closed"):
            client.call("system/ping")
