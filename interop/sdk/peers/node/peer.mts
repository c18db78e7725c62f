// The Node peer of the four-language scenario. See scenario_test.go.

import { type Call, Client, Failure, ProtocolError } from "rpcd";

const client = new Client();
const events = await client.subscribe("roll.call");

async function survey({ target, text, items }: { target: string; text: string; items: number }) {
  const sum = await client.call<number>(`${target}/add`, { a: 40, b: 2 });
  const echoed = (await client.call<string>(`${target}/echo`, { text })) === text;
  const failure = await client.call(`${target}/echo`, { text: "" }).catch((error: unknown) => error);
  const refusal = await client.call(`${target}/add`, { a: "x", b: 2 }).catch((error: unknown) => error);
  if (!(failure instanceof Failure && refusal instanceof ProtocolError)) throw new Error("wrong kinds of error");

  const stream = await client.stream<number>(`${target}/double`);
  const doubled: number[] = [];
  async function feed() {
    for (let n = 0; n < items; n++) await stream.send(n);
    stream.end();
  }
  async function drain() {
    for await (const n of stream) doubled.push(n);
  }
  await Promise.all([feed(), drain()]);
  return { sum, echoed, code: failure.code, message: failure.message, reason: refusal.reason, doubled };
}

await client.provide("node", {
  add: {
    description: "Add two numbers.",
    params: { type: "object", properties: { a: { type: "integer" }, b: { type: "integer" } } },
    tool: true,
    handler: ({ a, b }: { a: number; b: number }) => a + b,
  },
  echo({ text }: { text: string }) {
    if (text === "") throw new Failure("EMPTY", "nothing to echo");
    return text;
  },
  double: {
    kind: "bidi-stream",
    async *handler(_, call: Call<number>) {
      for await (const term of call.items) yield term * 2;
    },
  },
  survey,
});
for await (const { gap } of events) await client.publish("roll.answer", { name: "node", gap });
