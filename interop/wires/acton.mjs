// Calls the test daemon in acton's documented framing, with no ids, so that
// replies are paired by order: node acton.mjs SOCKET
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import net from "node:net";
import process from "node:process";
import { pack, unpack } from "msgpackr";

for (const [encode, decode] of [[(v) => Buffer.from(JSON.stringify(v)), JSON.parse], [pack, unpack]]) {
  const socket = net.connect(process.argv[2]);
  const waiting = [];
  let unread = Buffer.alloc(0);
  socket.on("data", (chunk) => {
    unread = Buffer.concat([unread, chunk]);
    while (unread.length >= 4 && unread.length >= 4 + unread.readUInt32BE()) {
      const end = 4 + unread.readUInt32BE();
      waiting.shift()(decode(unread.subarray(4, end)));
      unread = unread.subarray(end);
    }
  });
  const send = (target, type, payload, more) => {
    const body = encode({ target, message_type: type, payload, expects_reply: true, ...more });
    const length = Buffer.alloc(4);
    length.writeUInt32BE(body.length);
    socket.write(Buffer.concat([length, body]));
    return new Promise((resolve) => waiting.push(resolve));
  };

  const [slow, sent, quick, unknown] = await Promise.all([
    send("demo", "wait", {}, { response_timeout_ms: 50 }),
    send("demo", "note", { text: "hi" }, { expects_reply: false }),
    send("demo", "div", { a: 6, b: 2 }, { reply_to: "elsewhere" }),
    send("demo", "nothing", {}),
  ]);
  assert.match(slow.error, /^Timeout: /);
  assert.deepEqual(sent.payload, { status: "delivered" });
  assert.deepEqual(quick, { request_id: null, success: true, payload: 3, error: null });
  assert.match(unknown.error, /^UnknownMessageType: /);
  socket.destroy();
}
