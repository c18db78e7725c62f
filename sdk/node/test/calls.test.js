import assert from "node:assert/strict";
import { once } from "node:events";
import { chmodSync } from "node:fs";
import net from "node:net";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import { Client, ConnectError, Failure } from "rpcd";

import { hanging, range, refused, test, until } from "./support.js";

test("finds the socket as the command line does", async (daemon) => {
  await daemon.start();
  for (const address of [undefined, daemon.socket, `unix://${daemon.socket}`]) {
    assert.equal(await daemon.client({ address }).call("system/ping"), "pong");
  }
  Object.assign(process.env, { XDG_RUNTIME_DIR: "/nowhere", RPCD_ADDR: daemon.socket });
  assert.equal(await daemon.client().call("system/ping"), "pong");
});

test("trusts the fallback folder only if it is private", async (daemon) => {
  delete process.env.XDG_RUNTIME_DIR;
  process.env.TMPDIR = daemon.home;
  daemon.socket = path.join(daemon.home, `rpcd-${process.geteuid()}`, "rpcd.sock");
  await daemon.start();
  assert.equal(await daemon.client().call("system/ping"), "pong");
  chmodSync(path.dirname(daemon.socket), 0o777);
  await assert.rejects(daemon.client().connect(), /only you can change/);
});

test("says how to start a daemon, and then finds it", async (daemon) => {
  const client = daemon.client();
  await assert.rejects(client.call("system/ping"), { name: "ConnectError", message: /rpcd serve/ });
  await daemon.start();
  assert.equal(await client.call("system/ping"), "pong");
});

test("refuses bad options", () => {
  for (const address of ["http://localhost:1", "localhost", "localhost:99999", "unix://"]) {
    assert.throws(() => new Client({ address }), /bad address/);
  }
  assert.throws(() => new Client({ address: "localhost:1", ca: "absent.pem" }), /absent\.pem/);
  assert.throws(() => new Client({ address: "localhost:1", ca: "/dev/null" }), /not a PEM file/);
  assert.throws(() => new Client("localhost:1"), /\{ address \}/);
});

test("logs in over TCP", async (daemon) => {
  const token = daemon.run("token", "create", "ci", "--scope", "system/echo");
  const address = await daemon.startTcp();
  const client = daemon.client({ address, token: ` ${token}\n` });
  assert.equal((await client.call("auth/whoami")).name, "ci");
  await refused("PERMISSION_DENIED", client.call("system/stats"));
  await refused("UNAUTHENTICATED", daemon.client({ address }).call("system/ping"));
  await refused("UNAUTHENTICATED", daemon.client({ address, token: "wrong" }).connect());
  process.env.RPCD_TOKEN = token;
  assert.equal(await daemon.client({ address: `tcp://${address}` }).call("system/ping"), "pong");
});

test("verifies TLS", async (daemon) => {
  const token = daemon.run("token", "create", "ci", "--scope", "*");
  daemon.run("cert", "127.0.0.1", "--out", daemon.home);
  const [ca, key] = ["cert.pem", "key.pem"].map((name) => path.join(daemon.home, name));
  Object.assign(process.env, { RPCD_TLS_CERT: ca, RPCD_TLS_KEY: key });
  const address = await daemon.startTcp();
  for (const form of [address, `tls://${address}`]) {
    assert.equal(await daemon.client({ address: form, token, ca }).call("system/ping"), "pong");
  }
  await assert.rejects(daemon.client({ address: `tls://${address}`, token }).connect(), /certificate/);

  await daemon.kill();
  process.env.RPCD_TLS_CLIENT_CA = ca;
  await daemon.start();
  await daemon.client({ address, token, ca, cert: ca, key }).connect();
  await assert.rejects(daemon.client({ address, token, ca }).connect(), ConnectError);
});

test("failures and protocol errors differ", async (daemon) => {
  await daemon.start();
  const client = daemon.client();
  const failure = await client.call("workspace/read", { path: "absent.md" }).catch((error) => error);
  assert.ok(failure instanceof Failure);
  assert.equal(failure.code, "NOT_FOUND");
  assert.doesNotMatch(failure.message, /NOT_FOUND/);
  await refused("METHOD_NOT_FOUND", client.call("system/pong"));
  const error = await refused("INVALID_PARAMS", client.call("system/echo", { text: 1 }));
  assert.deepEqual([error.code, error.data.field], [-32602, "text"]);
  assert.ok((await client.call("rpc.discover")).openrpc);
});

test("concurrent calls pass a slow one", async (daemon) => {
  const client = await daemon.serve({ hang: hanging().hang });
  const slow = assert.rejects(client.call("t/hang"), /the client was closed/);
  const params = range(1000).map((n) => ({ text: String(n) }));
  assert.deepEqual(await Promise.all(params.map((p) => client.call("system/echo", p))), params);
  await client.close();
  await slow;
});

test("aborting and timeouts reach the handler", async (daemon) => {
  const { hang, counts } = hanging();
  const client = await daemon.serve({ hang });
  await assert.rejects(client.call("t/hang", {}, { signal: AbortSignal.abort() }), { name: "AbortError" });
  const controller = new AbortController();
  const call = client.call("t/hang", {}, { signal: controller.signal });
  await until(() => counts.started === 1);
  controller.abort(new Error("enough"));
  await assert.rejects(call, /enough/);
  await until(() => counts.ended === 1);
  await refused("TIMEOUT", client.call("t/hang", {}, { timeout: 200 }));
  await refused("TIMEOUT", daemon.client({ timeout: 200 }).call("t/hang"));
  await until(() => counts.ended === counts.started);
});

test("times out on a silent daemon", async (daemon) => {
  const address = await daemon.standIn((socket) => socket.resume());
  await refused("TIMEOUT", daemon.client({ address, timeout: 100 }).call("system/ping"));
  await refused("TIMEOUT", daemon.client({ address, timeout: 100, token: "x" }).call("system/ping"));
});

test("carries a message of 16 MiB", async (daemon) => {
  await daemon.start();
  const client = daemon.client();
  const text = "é".repeat((8 << 20) - 50);
  assert.ok((await client.call("system/echo", { text })).text === text);
  await refused("MESSAGE_TOO_LARGE", client.call("system/echo", { text: "é".repeat(8 << 20) }));
  await assert.rejects(client.call("system/echo", { text: "\ud800" }), TypeError);
  assert.deepEqual(await client.call("system/echo", { text: "\\ud800" }), { text: "\\ud800" });
});

test("reads split characters and raw line separators", async (daemon) => {
  await daemon.start();
  const address = await daemon.standIn(async (socket) => {
    const [reply] = await once(socket.pipe(net.connect(daemon.socket)), "data");
    for (const byte of Buffer.from(JSON.stringify(JSON.parse(reply)) + "\n")) {
      socket.write(Buffer.of(byte));
      await sleep(1);
    }
  });
  const params = { text: "é\u2028😀\u2029\x85\n" };
  assert.deepEqual(await daemon.client({ address }).call("system/echo", params), params);
});
