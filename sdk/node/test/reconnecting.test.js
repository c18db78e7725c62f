import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import { ConnectError, ConnectionLostError } from "rpcd";

import { collect, hanging, next, range, refused, test, until } from "./support.js";

test("the daemon's death fails every call, and none is repeated", async (daemon) => {
  await daemon.start();
  const { hang, counts } = hanging();
  let back = false;
  const causes = [];
  const client = daemon.client({ onReconnect: () => (back = true), onDisconnect: (cause) => causes.push(cause.name) });
  await client.provide("t", { hang, deaf: { kind: "bidi-stream", handler: hang } });
  const stream = await client.stream("t/deaf");
  const flood = async () => {
    for (const n of range(10_000)) await stream.send(n);
  };
  const waits = [flood(), next(stream), ...range(20).map(() => client.call("t/hang"))];
  const failed = Promise.all(waits.map((wait) => assert.rejects(wait, ConnectionLostError)));
  await until(() => counts.started === 21);
  await daemon.kill();
  await failed;
  await until(() => counts.ended === 21);
  await assert.rejects(client.call("t/hang"), ConnectError);
  await daemon.start();
  await until(() => back);
  await client.call("system/ping");
  assert.equal(counts.started, 21);
  assert.deepEqual(causes, ["ConnectionLostError"]);
});

test("restoring waits out a rate limit", async (daemon) => {
  const token = daemon.run("token", "create", "ci", "--scope", "*");
  let back = false;
  const client = daemon.client({ address: await daemon.startTcp(), token, onReconnect: () => (back = true) });
  const feeds = await Promise.all(range(8).map(() => client.subscribe("x")));
  await daemon.kill();
  Object.assign(process.env, { RPCD_LIMITS_RATE: "20", RPCD_LIMITS_BURST: "2" });
  await daemon.start();
  await until(() => back);
  await daemon.client().publish("x", 1);
  for (const feed of feeds) assert.equal((await next(feed)).payload, 1);
});

test("login, name, subscriptions and namespaces come back", async (daemon) => {
  const token = daemon.run("token", "create", "ci", "--scope", "*");
  let reconnects = 0;
  const client = daemon.client({
    address: await daemon.startTcp(),
    token,
    name: "me",
    onReconnect: () => reconnects++,
  });
  await client.provide("t", { one: () => 1 });
  const events = await client.subscribe("x");
  for (const round of [1, 2]) {
    await daemon.kill();
    await daemon.start();
    await until(() => reconnects === round);
    const other = daemon.client();
    assert.deepEqual((await other.call("peer/list")).find(({ name }) => name === "me").namespaces, ["t"]);
    assert.equal(await other.call("t/one"), 1);
    for (const gap of [true, false]) {
      await other.publish("x");
      assert.equal((await next(events)).gap, gap);
    }
  }
});

test("a revoked token ends the retrying", async (daemon) => {
  const token = daemon.run("token", "create", "ci", "--scope", "*");
  const client = daemon.client({ address: await daemon.startTcp(), token });
  const events = await client.subscribe("x");
  daemon.run("token", "revoke", "ci");
  await Promise.all([refused("UNAUTHENTICATED", next(events)), refused("UNAUTHENTICATED", client.wait())]);
});

test("a refused namespace is offered again after the next loss", async (daemon) => {
  const token = daemon.run("token", "create", "ci", "--scope", "*");
  let back;
  const client = daemon.client({ address: await daemon.startTcp(), token, onReconnect: () => (back = true) });
  await client.provide("t", { one: () => 1 });
  const store = path.join(daemon.home, "data", "rpcd", "tokens.json");
  const original = readFileSync(store, "utf8");
  const restart = async (scope) => {
    back = false;
    await daemon.kill();
    writeFileSync(store, original.replace('"*"', `"${scope}"`));
    await daemon.start();
    await until(() => back);
  };
  await Promise.all([restart("system/*"), refused("PERMISSION_DENIED", client.wait())]);
  await restart("*");
  assert.equal(await client.call("t/one"), 1);
  await client.close();
  await client.wait();
});

// The test process would not exit if a timer or socket were left.
test("closing ends the retrying", async (daemon) => {
  await daemon.start();
  const client = daemon.client({ name: "me" });
  const events = await client.subscribe("x");
  await daemon.kill();
  await sleep(100);
  await client.close();
  assert.deepEqual(await collect(events), []);
  await assert.rejects(client.call("system/ping"), /closed/);
});

test("calls that find no daemon back off", async (daemon) => {
  const client = daemon.client();
  const began = performance.now();
  for (let n = 0; n < 6; n++) await assert.rejects(client.call("system/ping"), ConnectError);
  assert.ok(performance.now() - began > 350); // five pauses, with the most jitter
});

test("wait outlasts a missing daemon, but not a timeout, a signal or a close", async (daemon) => {
  const [client, closed] = [daemon.client({ wait: true }), daemon.client({ wait: true })];
  const providing = client.provide("t", { one: () => 1 });
  const connecting = assert.rejects(closed.connect(), /closed/);
  const error = await refused("TIMEOUT", client.call("system/ping", {}, { timeout: 500 }));
  assert.match(error.message, /no daemon listens/);
  await assert.rejects(client.subscribe("x", { signal: AbortSignal.timeout(10) }), { name: "TimeoutError" });
  await closed.close();
  await connecting;
  const address = await daemon.startTcp();
  await providing;
  await refused("UNAUTHENTICATED", daemon.client({ address, token: "x", wait: true }).connect());
});

test("a withdrawn namespace is not restored", async (daemon) => {
  await daemon.start();
  let back = false;
  const client = daemon.client({ onReconnect: () => (back = true) });
  await client.provide("t", { one: () => 1 });
  await client.provide("t", {});
  await daemon.kill();
  await daemon.start();
  await sleep(500);
  assert.equal(back, false);
});
