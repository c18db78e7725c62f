import asyncio
import logging
import os
from collections.abc import AsyncIterator

import rpcd
from support import Case, Hang, until

logging.getLogger("rpcd").addHandler(logging.NullHandler())


class Reconnecting(Case):
    async def test_the_daemons_death_fails_every_call_and_none_is_repeated(self) -> None:
        hang = Hang()

        @hang.namespace.method
        async def deaf(_items: AsyncIterator[int]) -> None:
            await asyncio.Event().wait()

        async def flood(stream: rpcd.AsyncStream) -> None:
            for n in range(10_000):
                await stream.send(n)

        self.daemon.start()
        back, causes = asyncio.Event(), list[rpcd.Error]()
        client = self.client(on_reconnect=back.set, on_disconnect=causes.append)
        await client.provide(hang.namespace)
        async with client.stream("t/deaf") as stream:
            waits = [flood(stream), anext(stream), *(client.call("t/hang") for _ in range(20))]
            pending = asyncio.gather(*waits, return_exceptions=True)
            await until(lambda: hang.started == 20)
            self.daemon.kill()
            self.assertEqual({type(error) for error in await pending}, {rpcd.ConnectionLostError})
        await until(lambda: hang.ended == 20)
        with self.assertRaises(rpcd.ConnectError):
            await client.call("t/hang")
        self.daemon.start()
        await back.wait()
        await client.call("system/ping")
        self.assertEqual(hang.started, 20)
        self.assertEqual([type(cause) for cause in causes], [rpcd.ConnectionLostError])

    async def test_restoring_waits_out_a_rate_limit(self) -> None:
        token, back = self.daemon.run("token", "create", "ci", "--scope", "*"), asyncio.Event()
        client = self.client(self.daemon.start_tcp(), token=token, on_reconnect=back.set)
        feeds = [await self.enterAsyncContext(client.subscribe("x")) for _ in range(8)]
        self.daemon.kill()
        os.environ |= {"RPCD_LIMITS_RATE": "20", "RPCD_LIMITS_BURST": "2"}
        self.daemon.start()
        await back.wait()
        await self.client().publish("x", 1)
        self.assertEqual([(await anext(feed)).payload for feed in feeds], [1] * 8)

    async def test_login_name_subscriptions_and_namespaces_come_back(self) -> None:
        token = self.daemon.run("token", "create", "ci", "--scope", "*")
        back = asyncio.Queue[None]()
        client = self.client(
            self.daemon.start_tcp(),
            token=token,
            name="me",
            on_reconnect=lambda: back.put_nowait(None),
        )
        await client.provide(Hang().namespace)
        async with client.subscribe("x") as events:
            for _ in range(2):
                self.daemon.kill()
                self.daemon.start()
                await back.get()
                other = self.client()
                self.assertIn({"name": "me", "namespaces": ["t"]}, await other.call("peer/list"))
                for gap in (True, False):
                    await other.publish("x")
                    self.assertEqual((await anext(events)).gap, gap)
        self.assertTrue(back.empty())

    async def test_a_revoked_token_ends_the_retrying(self) -> None:
        token = self.daemon.run("token", "create", "ci", "--scope", "*")
        client = self.client(self.daemon.start_tcp(), token=token)
        async with client.subscribe("x") as events:
            self.daemon.run("token", "revoke", "ci")
            await self.refused("UNAUTHENTICATED", anext(events))
        await self.refused("UNAUTHENTICATED", client.wait())

    async def test_a_refused_namespace_is_offered_again_after_the_next_loss(self) -> None:
        token, back = self.daemon.run("token", "create", "ci", "--scope", "*"), list[None]()
        address = self.daemon.start_tcp()
        client = self.client(address, token=token, on_reconnect=lambda: back.append(None))
        await client.provide(Hang().namespace)
        store = self.daemon.home / "data" / "rpcd" / "tokens.json"
        original = store.read_text()

        async def restart(scope: str) -> None:
            self.daemon.kill()
            store.write_text(original.replace('"*"', f'"{scope}"'))
            self.daemon.start()
            await until(lambda: back)
            back.clear()

        await restart("system/*")
        await self.refused("PERMISSION_DENIED", client.wait())
        await restart("*")
        self.assertEqual(len(await client.call("system/methods", {"namespace": "t"})), 1)
        await client.close()
        await client.wait()

    async def test_closing_ends_the_retrying(self) -> None:
        self.daemon.start()
        client = self.client()
        async with client.subscribe("x") as events:
            self.daemon.kill()
            await asyncio.sleep(0.1)
            await client.close()
            self.assertEqual([event async for event in events], [])
        self.assertEqual(asyncio.all_tasks(), {asyncio.current_task()})
        with self.assertRaisesRegex(rpcd.ConnectError, "closed"):
            await client.call("system/ping")

    async def test_calls_that_find_no_daemon_back_off(self) -> None:
        client, clock = self.client(), asyncio.get_running_loop().time
        began = clock()
        for _ in range(6):
            with self.assertRaises(rpcd.ConnectError):
                await client.call("system/ping")
        self.assertGreater(clock() - began, 0.35)  # five pauses, with the most jitter

    async def test_wait_outlasts_a_missing_daemon_but_not_a_timeout_or_a_close(self) -> None:
        client, closed = self.client(wait=True), self.client(wait=True)
        providing = asyncio.create_task(client.provide(Hang().namespace))
        connecting = asyncio.create_task(closed.connect())
        error = await self.refused("TIMEOUT", client.call("system/ping", timeout=0.5))
        self.assertIn("no daemon listens", error.message)
        await closed.close()
        with self.assertRaisesRegex(rpcd.ConnectError, "closed"):
            await connecting
        address = self.daemon.start_tcp()
        await providing
        await self.refused("UNAUTHENTICATED", self.client(address, token="x", wait=True).connect())

    async def test_a_withdrawn_namespace_is_not_restored(self) -> None:
        self.daemon.start()
        back = asyncio.Event()
        client = self.client(on_reconnect=back.set)
        await client.provide(Hang().namespace)
        await client.provide(rpcd.Namespace("t"))
        self.daemon.kill()
        self.daemon.start()
        await asyncio.sleep(0.5)
        self.assertFalse(back.is_set())
