// Calls the test daemon with vscode-jsonrpc: node lsp.mjs PORT
import assert from "node:assert/strict";
import net from "node:net";
import process from "node:process";
import { CancellationTokenSource, createMessageConnection } from "vscode-jsonrpc/node";

const socket = net.connect(Number(process.argv[2]), "127.0.0.1");
const rpc = createMessageConnection(socket, socket);
rpc.listen();
const ok = (data) => ({ success: true, data });

// Calls, with a length in bytes that is not the length in characters.
const text = "żółw 🐢\n".repeat(50_000);
assert.deepEqual(await rpc.sendRequest("system/echo", { text }), ok({ text }));
assert.deepEqual(await rpc.sendRequest("demo/div", 6, 2), ok(3));
assert.deepEqual(await rpc.sendRequest("demo/div", { a: 1, b: 0 }), { success: false, error: "DIVISION_BY_ZERO: b is 0" });
await assert.rejects(rpc.sendRequest("demo/div", { a: "1" }), { code: -32602 });
await assert.rejects(rpc.sendRequest("initialize", { capabilities: {} }), { code: -32601 });

// Cancellation.
const source = new CancellationTokenSource();
const waiting = rpc.sendRequest("demo/wait", source.token);
await rpc.sendRequest("system/ping");
source.cancel();
await assert.rejects(waiting, { code: -32800 });

// Notifications in both directions.
const event = new Promise((resolve) => rpc.onNotification("events/event", resolve));
await rpc.sendRequest("events/subscribe", { topic: "build.*" });
await rpc.sendNotification("events/publish", { topic: "build.done", payload: [1] });
assert.deepEqual((await event).payload, [1]);

const items = [];
rpc.onNotification("$/stream", ({ data }) => items.push(data));
const drained = new Promise((resolve) => rpc.onNotification("editor/drained", resolve));
await rpc.sendRequest("demo/count", { to: 3, fail: false });

// Being called.
rpc.onRequest("editor/open", ({ path }) => ok(`opened ${path}`));
await rpc.sendRequest("peer/hello", { name: "editor" });
assert.deepEqual(await rpc.sendRequest("peer/call", { peer: "editor", method: "editor/open", params: { path: "a.go" } }), ok("opened a.go"));

// The library queues notifications, so the items are certain only after a later one.
await rpc.sendRequest("peer/notify", { peer: "editor", method: "editor/drained" });
await drained;
assert.deepEqual(items, [1, 2, 3]);

rpc.dispose();
socket.destroy();
