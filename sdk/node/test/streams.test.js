import assert from "node:assert/strict";

import { Failure, RpcdError, StreamClosedError } from "rpcd";

import { collect, next, range, refused, test, until } from "./support.js";

test("items arrive in order in every direction", async (daemon) => {
  const client = await daemon.serve({
    async *count({ to }) {
      yield* range(to);
      return "done";
    },
    gather: { kind: "client-stream", handler: (_, call) => collect(call.items) },
    double: {
      kind: "bidi-stream",
      async *handler(_, call) {
        for await (const n of call.items) yield n * 2;
      },
    },
  });
  assert.deepEqual(await collect(await client.stream("t/count", { to: 5000 })), range(5000));
  assert.equal(await (await client.stream("t/count", { to: 1000 })).finish(), "done");
  await assert.rejects(client.call("t/count", { to: 1 }), /use stream/);

  const gather = await client.stream("t/gather");
  const sends = range(2000).map((n) => gather.send(n)); // not awaited one by one
  assert.deepEqual(await gather.finish(), range(2000));
  await Promise.all(sends);
  await assert.rejects(gather.send(1), StreamClosedError);

  const double = await client.stream("t/double", {}, { window: 1 });
  for (const n of range(50)) {
    await double.send(n);
    assert.equal(await next(double), n * 2);
  }
  double.end();
  assert.deepEqual(await collect(double), []);
});

test("an unread stream stalls only itself, and leaving the loop cancels it", async (daemon) => {
  let made = 0;
  let ended = false;
  const client = await daemon.serve({
    async *endless() {
      try {
        for (;;) yield made++;
      } finally {
        ended = true;
      }
    },
  });
  const stream = await client.stream("t/endless", {}, { window: 8 });
  await until(() => made > 8);
  for (let n = 0; n < 200; n++) await client.call("system/ping");
  assert.ok(made < 2100, "at most a full window on each hop");
  for await (const n of stream) if (n === 3) break;
  await until(() => ended);
});

test("a failure follows the items before it", async (daemon) => {
  async function* handler() {
    yield undefined;
    throw new Failure("HALFWAY", "gave up");
  }
  const stream = await (await daemon.serve({ broken: { kind: "bidi-stream", handler } })).stream("t/broken");
  await assert.rejects(
    async () => {
      for (const n of range(10_000)) await stream.send(n);
    },
    { code: "HALFWAY" },
  );
  assert.equal(await next(stream), null);
  await assert.rejects(next(stream), { code: "HALFWAY" });
});

test("a subscriber gets its topics in order", async (daemon) => {
  await daemon.start();
  const client = daemon.client();
  const controller = new AbortController();
  const events = await client.subscribe("build.*", { signal: controller.signal });
  await client.publish("other");
  for (const n of range(20)) {
    const id = await client.publish("build.done", n);
    const event = await next(events);
    assert.deepEqual(event, { ...event, id, topic: "build.done", payload: n, dropped: 0, gap: false });
  }
  const waiting = next(events);
  controller.abort();
  await assert.rejects(waiting, { name: "AbortError" });
  await assert.rejects(client.subscribe("a..b"), RpcdError);
});

test("closing frees the subscription in the daemon", async (daemon) => {
  await daemon.start();
  const client = daemon.client();
  // More than a connection may hold.
  for (let n = 0; n < 300; n++) (await client.subscribe("x")).close();
});

test("a slow subscriber is told what it lost", async (daemon) => {
  await daemon.start();
  const client = daemon.client();
  const latest = await client.subscribe("n", { queue: 4 });
  const earliest = await client.subscribe("n", { queue: 4, overflow: "drop_newest" });
  const strict = await client.subscribe("n", { queue: 50, overflow: "disconnect" });
  for (const n of range(100)) await client.publish("n", n);
  for (const [events, kept] of [
    [latest, 99],
    [earliest, 0],
  ]) {
    const seen = [];
    let dropped = 0;
    for await (const event of events) {
      dropped += event.dropped;
      if (seen.push(event.payload) + dropped >= 100) break;
    }
    assert.equal(seen.length + dropped, 100);
    assert.ok(dropped > 0 && seen.includes(kept));
  }
  for (const n of range(50)) assert.equal((await next(strict)).payload, n);
  await refused("BUSY", next(strict));
});

test("a plain generator is a stream too", async (daemon) => {
  const client = await daemon.serve({
    *count() {
      yield* range(3);
    },
  });
  assert.deepEqual(await collect(await client.stream("t/count")), [0, 1, 2]);
});
