import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";

import { Failure } from "rpcd";

import { hanging, range, refused, test, until } from "./support.js";

test("a method is listed, validated and a tool", async (daemon) => {
  const params = { type: "object", properties: { a: { type: "number" }, b: { type: "number" } }, required: ["a", "b"] };
  const add = { description: "Add.", params, tool: true, readOnly: true, handler: ({ a, b }) => a + b };
  const client = await daemon.serve({ add });
  const [entry] = await client.call("system/methods", { namespace: "t" });
  assert.deepEqual([entry.name, entry.description, entry.read_only], ["t/add", "Add.", true]);
  assert.equal(await client.call("t/add", [1, 2]), 3);
  await refused("INVALID_PARAMS", client.call("t/add", { a: 1 }));
  assert.equal(await client.call("tools/call", { name: "t_add", arguments: { a: 2, b: 3 } }), 5);
  await assert.rejects(client.provide("system", { add }), /system/);
  await assert.rejects(client.provide("u", { add: {} }), /u\/add has no handler/);
});

test("whatever a handler does, its call is answered", async (daemon) => {
  const logged = [];
  const methods = {
    fail: ({ code, message }) => Promise.reject(new Failure(code, message)),
    crash: () => assert.fail("secret"),
    nothing() {},
    opaque: () => 1n,
    huge: () => "x".repeat(16 << 20),
  };
  const client = await daemon.serve(methods, { onHandlerError: (error, method) => logged.push(`${method} ${error}`) });
  for (const [code, message, seen] of [
    ["GONE", "a\nb", "GONE"],
    ["", "no", ""],
    ["", "EOF: x", "UNKNOWN"],
  ]) {
    await assert.rejects(client.call("t/fail", { code, message }), { name: "Failure", code: seen, message });
  }
  assert.doesNotMatch((await refused("INTERNAL", client.call("t/crash"))).message, /secret/);
  assert.match(logged[0], /t\/crash .*secret/);
  assert.equal(await client.call("t/nothing"), null);
  await refused("INTERNAL", client.call("t/opaque"));
  await refused("RESPONSE_TOO_LARGE", client.call("t/huge"));
});

test("a handler knows its caller, reports progress and calls back", async (daemon) => {
  await daemon.start();
  const client = daemon.client();
  const half = { done: 1, total: 2, message: "half" };
  await client.provide("t", {
    async work(_, call) {
      call.progress(half);
      return [call.caller, await client.call("system/ping")];
    },
  });
  const reports = [];
  assert.deepEqual(await client.call("t/work", {}, { onProgress: (p) => reports.push(p) }), ["owner", "pong"]);
  assert.deepEqual(reports, [half]);
});

test("notifications run in order and survive closing", async (daemon) => {
  const seen = [];
  const client = await daemon.serve({ note: ({ n }) => sleep(n % 3).then(() => seen.push(n)) });
  for (const n of range(200)) await client.notify("t/note", { n });
  await client.close();
  await until(() => seen.length === 200);
  assert.deepEqual(seen, range(200));
});

test("a named peer answers privately", async (daemon) => {
  await daemon.start();
  const [editor, client] = [daemon.client({ name: "editor" }), daemon.client()];
  editor.answer("ui", { show: ({ line }) => line });
  await editor.connect();
  assert.equal(await client.call("peer/call", { peer: "editor", method: "ui/show", params: { line: 3 } }), 3);
  await refused("METHOD_NOT_FOUND", client.call("peer/call", { peer: "editor", method: "ui/toString" }));
  await refused("METHOD_NOT_FOUND", client.call("ui/show"));
});

test("closing a provider fails its calls", async (daemon) => {
  await daemon.start();
  const { hang, counts } = hanging();
  const provider = daemon.client();
  await provider.provide("t", { hang });
  const call = refused("UNAVAILABLE", daemon.client().call("t/hang"));
  await until(() => counts.started);
  await Promise.all([provider.wait(), provider.close(), call]);
  assert.equal(counts.ended, 1);
});
