// Usage: node client.mjs RPCD EVERYTHING
// Uses server-everything directly and through `rpcd mcp`, and checks that a client cannot tell.
import assert from "node:assert/strict";
import console from "node:console";
import process from "node:process";

import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";

/** @param {string} command @param {string[]} args */
async function connect(command, args) {
  const client = new Client({ name: "interop", version: "1" });
  const env = /** @type {Record<string, string>} */ (process.env);
  await client.connect(new StdioClientTransport({ command, args, env }));
  return client;
}

const [rpcd = "", everything = ""] = process.argv.slice(2);
const direct = await connect(process.execPath, [everything]);
const mounted = await connect(rpcd, ["mcp"]);

const { tools } = await mounted.listTools();
for (const tool of (await direct.listTools()).tools) {
  const ours = tools.find(({ name }) => name === `everything_${tool.name}`);
  assert.ok(ours, `${tool.name} is not mounted`);
  assert.equal(ours.description, tool.description);
  assert.deepEqual(ours.inputSchema.properties, tool.inputSchema.properties);
  assert.equal(ours.annotations?.readOnlyHint ?? false, tool.annotations?.readOnlyHint ?? false);
}

for (const [name, args] of Object.entries({
  echo: { message: "héllo \u2028 ☕" },
  "get-tiny-image": {},
  "get-annotated-message": { messageType: "error", includeImage: true },
  "get-resource-links": { count: 3 },
  "get-structured-content": { location: "Chicago" },
})) {
  const want = await direct.callTool({ name, arguments: args });
  const got = await mounted.callTool({ name: `everything_${name}`, arguments: args });
  assert.deepEqual(got.content, want.content);
  assert.deepEqual(got.structuredContent, { success: true, data: want.structuredContent ?? { content: want.content } });
}

const refused = await mounted.callTool({ name: "everything_get-sum", arguments: { a: 1 } });
assert.equal(refused.isError, true);

// Cancelled at its first report, the ten-minute call must leave the connection usable.
const cancel = new globalThis.AbortController();
await assert.rejects(
  mounted.callTool({ name: "everything_trigger-long-running-operation", arguments: { duration: 600, steps: 6000 } }, undefined, {
    signal: cancel.signal,
    onprogress: ({ total }) => cancel.abort(`progress towards ${total}`),
  }),
  /progress towards 6000/,
);
await mounted.callTool({ name: "everything_echo", arguments: { message: "still there" } });

await Promise.all([direct.close(), mounted.close()]);
console.log("ok");
