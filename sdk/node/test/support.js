// A real daemon for each test. RPCD_BIN names the program.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import net from "node:net";
import { tmpdir } from "node:os";
import path from "node:path";
import nodeTest from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { Client, ProtocolError } from "rpcd";

const environment = { ...process.env };

class Daemon {
  home = mkdtempSync(path.join(tmpdir(), "rpcd"));
  socket = path.join(this.home, "rpcd", "rpcd.sock");
  #clients = [];
  #servers = [];
  #args = [];
  #process;

  constructor() {
    mkdirSync(path.join(this.home, "root"));
    process.env = Object.fromEntries(Object.entries(environment).filter(([name]) => !name.startsWith("RPCD_")));
    process.env.XDG_RUNTIME_DIR = this.home;
    process.env.XDG_DATA_HOME = path.join(this.home, "data");
    process.env.XDG_CONFIG_HOME = path.join(this.home, "config");
  }

  run(...args) {
    return execFileSync(environment.RPCD_BIN, args, { encoding: "utf8", stdio: "pipe" }).trim();
  }

  /** Starts the daemon, by default as it last ran. */
  async start(args = this.#args) {
    this.#args = args;
    let log = "";
    this.#process = spawn(environment.RPCD_BIN, ["serve", ...args], { cwd: path.join(this.home, "root") });
    this.#process.stderr.on("data", (text) => (log += text));
    await until(async () => {
      assert.equal(this.#process.exitCode, null, log);
      const probe = net.connect(this.socket).end('{"jsonrpc":"2.0","id":1,"method":"auth/whoami"}\n');
      return once(probe, "data").catch(() => false);
    });
  }

  /** Starts with a TCP listener that demands a token, and resolves to its address. */
  async startTcp() {
    const listener = net.createServer().listen(0, "127.0.0.1");
    await once(listener, "listening");
    const address = `127.0.0.1:${listener.address().port}`;
    await once(listener.close(), "close");
    await this.start(["--tcp", address, "--auth"]);
    return address;
  }

  async kill() {
    if (this.#process?.kill("SIGKILL")) await once(this.#process, "exit");
  }

  client(options) {
    const client = new Client(options);
    this.#clients.push(client);
    return client;
  }

  /** Starts the daemon and a provider of the namespace t, and resolves to a second client. */
  async serve(methods, options) {
    await this.start();
    await this.client(options).provide("t", methods);
    return this.client();
  }

  /** Resolves to the address of a stand-in for the daemon. */
  async standIn(onConnection) {
    const address = path.join(this.home, "stand-in");
    this.#servers.push(net.createServer(onConnection).listen(address));
    await once(this.#servers.at(-1), "listening");
    return address;
  }

  async cleanUp() {
    await Promise.all(this.#clients.map((client) => client.close()));
    for (const server of this.#servers) server.close();
    await this.kill();
    rmSync(this.home, { recursive: true });
  }
}

export function test(name, body) {
  nodeTest(name, { timeout: 60_000 }, async (t) => {
    const daemon = new Daemon();
    t.after(() => daemon.cleanUp());
    await body(daemon);
  });
}

export async function until(condition) {
  for (const deadline = Date.now() + 60_000; !(await condition()); await sleep(5)) {
    assert.ok(Date.now() < deadline, `gave up waiting for ${condition}`);
  }
}

export async function refused(reason, promise) {
  const error = await promise.then(
    () => assert.fail(`expected ${reason}`),
    (caught) => caught,
  );
  assert.ok(error instanceof ProtocolError, error);
  assert.equal(error.reason, reason, error);
  return error;
}

/** A handler that waits until it is cancelled. */
export function hanging() {
  const counts = { started: 0, ended: 0 };
  async function hang(_, call) {
    counts.started++;
    await once(call.signal, "abort");
    counts.ended++;
  }
  return { hang, counts };
}

export async function collect(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

export async function next(iterable) {
  return (await iterable[Symbol.asyncIterator]().next()).value;
}

export const range = (length) => Array.from({ length }, (_, n) => n);
