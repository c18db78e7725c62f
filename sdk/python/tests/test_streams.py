import asyncio
import itertools
from collections.abc import AsyncIterator, Iterator

import rpcd
from support import Case, until


class Streams(Case):
    async def test_items_arrive_in_order_in_every_direction(self) -> None:
        ns = rpcd.Namespace("t")

        @ns.method
        def count(to: int) -> Iterator[int]:
            yield from range(to)

        @ns.method
        async def total(terms: AsyncIterator[int]) -> int:
            return sum([term async for term in terms])

        @ns.method
        async def double(terms: AsyncIterator[int]) -> AsyncIterator[int]:
            async for term in terms:
                yield term * 2

        client = await self.serve(ns)
        async with client.stream("t/count", {"to": 1000}) as stream:
            self.assertEqual([n async for n in stream], list(range(1000)))
        async with client.stream("t/count", {"to": 1000}) as stream:
            self.assertIsNone(await stream.finish())
        with self.assertRaisesRegex(rpcd.ProtocolError, "use stream"):
            await client.call("t/count", {"to": 1})
        async with client.stream("t/total") as stream:
            for n in range(5000):
                await stream.send(n)
            self.assertEqual(await stream.finish(), sum(range(5000)))
            with self.assertRaises(rpcd.StreamClosedError):
                await stream.send(1)
        async with client.stream("t/double", window=1) as stream:
            for n in range(50):
                await stream.send(n)
                self.assertEqual(await anext(stream), n * 2)
            await stream.end()
            self.assertEqual([n async for n in stream], [])

    async def test_an_unread_stream_stalls_only_itself_and_leaving_cancels_it(self) -> None:
        ns, made, ended = rpcd.Namespace("t"), [], asyncio.Event()

        @ns.method
        async def endless() -> AsyncIterator[int]:
            try:
                for n in itertools.count():
                    made.append(n)
                    yield n
            finally:
                ended.set()

        client = await self.serve(ns)
        async with client.stream("t/endless", window=8) as stream:
            await until(lambda: len(made) > 8)
            for _ in range(200):
                await client.call("system/ping")
            self.assertLess(len(made), 2100)  # at most a full window on each hop
            self.assertEqual(await anext(stream), 0)
        await ended.wait()

    async def test_a_failure_follows_the_items_before_it(self) -> None:
        ns = rpcd.Namespace("t")

        @ns.method
        async def broken(_items: AsyncIterator[int]) -> AsyncIterator[None]:
            yield None
            raise rpcd.Failure("HALFWAY", "gave up")

        client = await self.serve(ns)
        async with client.stream("t/broken") as stream:
            with self.assertRaisesRegex(rpcd.Failure, "HALFWAY"):
                for n in range(10_000):
                    await stream.send(n)
            self.assertIsNone(await anext(stream))
            with self.assertRaisesRegex(rpcd.Failure, "HALFWAY"):
                await anext(stream)


class Events(Case):
    async def test_a_subscriber_gets_its_topics_in_order(self) -> None:
        self.daemon.start()
        client = self.client()
        async with client.subscribe("build.*") as events:
            await client.publish("other", 0)
            ids = [await client.publish("build.done", n) for n in range(20)]
            for n in range(20):
                e = await anext(events)
                self.assertEqual(
                    (e.id, e.topic, e.payload, e.dropped, e.gap),
                    (ids[n], "build.done", n, 0, False),
                )
        self.assertEqual([e async for e in events], [])
        with self.assertRaises(rpcd.Error):
            await self.enterAsyncContext(client.subscribe("a..b"))

    async def test_leaving_frees_the_subscription_in_the_daemon(self) -> None:
        self.daemon.start()
        client = self.client()
        for _ in range(300):  # more than a connection may hold
            async with client.subscribe("x"):
                pass

    async def test_a_slow_subscriber_is_told_what_it_lost(self) -> None:
        self.daemon.start()
        client = self.client()
        async with (
            client.subscribe("n", queue=4) as latest,
            client.subscribe("n", queue=4, overflow="drop_newest") as earliest,
        ):
            for n in range(100):
                await client.publish("n", n)
            for events, kept in ((latest, 99), (earliest, 0)):
                seen, dropped = list[int](), 0
                while len(seen) + dropped < 100:
                    event = await anext(events)
                    seen.append(event.payload)
                    dropped += event.dropped
                self.assertEqual(len(seen) + dropped, 100)
                self.assertGreater(dropped, 0)
                self.assertIn(kept, seen)

    async def test_overflow_can_end_the_subscription(self) -> None:
        self.daemon.start()
        client = self.client()
        async with client.subscribe("n", queue=50, overflow="disconnect") as events:
            for n in range(100):
                await client.publish("n", n)
            self.assertEqual([(await anext(events)).payload for _ in range(50)], list(range(50)))
            await self.refused("BUSY", anext(events))
