// Plays a plan (see plan_test.go) with an official TypeScript client and prints
// what that client saw.
//
//   node client.mjs sdk|client PLAN
import process from "node:process";
import { URL } from "node:url";

const [library, planText] = process.argv.slice(2);
const plan = JSON.parse(planText);

async function load() {
  if (library === "client") {
    return {
      ...(await import("@modelcontextprotocol/client")),
      ...(await import("@modelcontextprotocol/client/stdio")),
      elicit: "elicitation/create",
    };
  }
  return {
    ...(await import("@modelcontextprotocol/sdk/client/index.js")),
    ...(await import("@modelcontextprotocol/sdk/client/stdio.js")),
    ...(await import("@modelcontextprotocol/sdk/client/streamableHttp.js")),
    elicit: (await import("@modelcontextprotocol/sdk/types.js")).ElicitRequestSchema,
  };
}

const sdk = await load();
const transport = plan.url
  ? new sdk.StreamableHTTPClientTransport(new URL(plan.url), {
      requestInit: { headers: plan.token ? { Authorization: `Bearer ${plan.token}` } : {} },
    })
  : new sdk.StdioClientTransport({ command: plan.command[0], args: plan.command.slice(1), env: process.env });

// The older library does not say which revision it settled on, except to its transport.
let version;
const tellTransport = transport.setProtocolVersion?.bind(transport);
transport.setProtocolVersion = (v) => {
  version = v;
  tellTransport?.(v);
};

const client = new sdk.Client(
  { name: "interop", version: "1" },
  { capabilities: { elicitation: {} }, versionNegotiation: { mode: plan.stateless ? "auto" : "legacy" } },
);
client.setRequestHandler(sdk.elicit, () => ({ action: "accept", content: plan.answer }));
const errors = [];
client.onerror = (error) => errors.push(String(error));
await client.connect(transport);

// Listing first makes the client check each result against the tool's outputSchema.
const { tools } = await client.listTools();
const results = [];
for (const call of plan.calls) {
  const result = await client.callTool(call);
  results.push({ isError: result.isError, structured: result.structuredContent, text: result.content[0].text });
}
version = client.getNegotiatedProtocolVersion?.() ?? version;
process.stdout.write(JSON.stringify({ version, tools: tools.map((tool) => tool.name), results, errors }));
await client.close();
