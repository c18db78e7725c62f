// Calls the test daemon as @sofidev/ipc does, on the same msgpackr: node sofi.mjs PORT [TOKEN]
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { EventEmitter, once } from "node:events";
import net from "node:net";
import process from "node:process";
import { pack, unpack } from "msgpackr";

const [port, token] = process.argv.slice(2);

class Client extends EventEmitter {
  #socket = net.connect(Number(port), "127.0.0.1");
  #unread = Buffer.alloc(0);
  #counter = 0;

  static async connect(name) {
    const client = new Client();
    const [serverName, reply] = await once(client, "message");
    assert.equal(serverName, "rpcd");
    reply(name);
    if (token) assert.equal((await client.call("auth/login", { token })).success, true);
    return client;
  }

  constructor() {
    super();
    this.#socket.on("data", (chunk) => {
      this.#unread = Buffer.concat([this.#unread, chunk]);
      while (this.#unread.length >= 11 && this.#unread.length >= 11 + this.#unread.readUInt32BE(7)) {
        const end = 11 + this.#unread.readUInt32BE(7);
        const id = this.#unread.subarray(0, 6);
        const body = unpack(this.#unread.subarray(11, end));
        this.#unread = this.#unread.subarray(end);
        // Like the library, take any frame with an awaited id for the reply.
        if (body === "VCLOSE") this.emit("vclose");
        else if (!this.emit(id.toString("hex"), body)) this.emit("message", body, (reply) => this.#write(id, false, reply));
      }
    });
  }

  #write(id, receptive, value) {
    const body = pack(value);
    const header = Buffer.concat([id, Buffer.from([Number(receptive), 0, 0, 0, 0])]);
    header.writeUInt32BE(body.length, 7);
    this.#socket.write(Buffer.concat([header, body]));
  }

  send(method, params, receptive = false) {
    const id = Buffer.alloc(6);
    id.writeUInt32BE(Date.now() % 0xffffffff);
    id.writeUInt16BE(this.#counter++, 4);
    this.#write(id, receptive, { method, params });
    return id.toString("hex");
  }

  async call(method, params) {
    return (await once(this, this.send(method, params, true)))[0];
  }

  close() {
    this.#socket.destroy();
  }
}

const ok = (data) => ({ success: true, data });
const client = await Client.connect("caller");

// Numbers past 32 bits go as floats and come back as numbers; past 53, as BigInts.
assert.deepEqual(await client.call("demo/div", { a: 2 ** 41, b: 2, unset: undefined }), ok(2 ** 40));
assert.deepEqual(await client.call("demo/div", [2n ** 62n, 2]), ok(2n ** 61n));
assert.deepEqual(await client.call("system/echo", { text: new Date(1500) }), ok({ text: "1970-01-01T00:00:01.5Z" }));
assert.deepEqual(await client.call("system/echo", { text: Buffer.from("hi") }), ok({ text: "aGk=" }));
assert.deepEqual(await client.call("demo/div", [1, 0]), { success: false, error: "DIVISION_BY_ZERO: b is 0" });
assert.match((await client.call("demo/nothing")).error, /^METHOD_NOT_FOUND: /);

const many = Array.from({ length: 20 }, (_, i) => i);
assert.deepEqual(await Promise.all(many.map((i) => client.call("demo/div", [i, 1]))), many.map(ok));

// One-way messages, in both directions.
await client.call("events/subscribe", { topic: "build.*" });
client.send("events/publish", { topic: "build.done", payload: new Map([[1, "one"]]) });
const [event] = await once(client, "message");
assert.deepEqual([event.method, event.params.payload], ["events/event", { 1: "one" }]);

// The handshake's name makes a peer.
const worker = await Client.connect("worker");
await worker.call("system/ping");
worker.on("message", ({ method, params, meta }, reply) => reply(ok([method, params.n, meta.caller])));
assert.deepEqual(
  await client.call("peer/call", { peer: "worker", method: "job/run", params: { n: 7 } }),
  ok(["job/run", 7, token ? "node" : "anonymous"]),
);

if (!token) await once(await Client.connect("worker"), "vclose");
client.close();
worker.close();
