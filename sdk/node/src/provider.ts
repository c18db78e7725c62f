// Answering the calls that the daemon forwards.

import type { Connection } from "./connection.js";
import { Failure, ProtocolError } from "./errors.js";
import { Flow } from "./flow.js";
import type { Call, Handler, Methods } from "./types.js";
import { defaultWindow, failureAck, type Message, orNull } from "./wire.js";

const maxHandlers = 16384;

export interface Namespace {
  /** By full method name. */
  handlers: Map<string, Handler>;
  /** The params of peer/provide. */
  announcement: unknown;
}

export function defineNamespace(namespace: string, methods: Methods): Namespace {
  const handlers = new Map<string, Handler>();
  const entries = Object.entries(methods).map(([name, method]) => {
    const { handler, readOnly, ...entry } = typeof method === "function" ? { handler: method } : method;
    if (typeof handler !== "function") throw new TypeError(`${namespace}/${name} has no handler function`);
    handlers.set(`${namespace}/${name}`, handler);
    const yields = Object.prototype.toString.call(handler).endsWith("GeneratorFunction]");
    return { name, kind: yields ? "server-stream" : "call", read_only: readOnly, ...entry };
  });
  return { handlers, announcement: { namespace, methods: entries } };
}

function refusal(code: number, reason: string, message: string): Message {
  return { error: { code, message, data: { reason } } };
}

/** Runs the handlers of one connection. They run beside its reader, so they may call the daemon themselves. */
export class Provider {
  #running = 0;
  #notifications = Promise.resolve(); // chained, so that they run in order

  constructor(
    private readonly connection: Connection,
    private readonly report: (error: unknown, method: string) => void,
  ) {}

  dispatch(request: Message & { method: string }, handler: Handler | undefined): void {
    const { id, method, meta } = request;
    if (!handler) {
      this.#reply(request, refusal(-32601, "METHOD_NOT_FOUND", `no method ${method} here`));
      return;
    }
    if (this.#running >= maxHandlers) {
      this.report(new Error(`refused: ${maxHandlers} handlers have not finished`), method);
      this.#reply(request, refusal(503, "BUSY", "the provider has too many calls"));
      return;
    }
    const flow = new Flow(this.connection, id ?? `notification ${++notificationCount}`, meta?.window || defaultWindow);
    const call = newCall(this.connection, flow, request);
    this.connection.flows.set(flow.id, flow);
    this.#running++;
    const answer = async () => {
      this.#reply(request, await this.#run(handler, request, call, flow));
      flow.settle(null);
      this.#running--;
    };
    if (id === undefined) this.#notifications = this.#notifications.then(answer);
    else void answer();
  }

  async #run(handler: Handler, request: Message & { method: string }, call: Call, flow: Flow): Promise<Message> {
    try {
      let data = await handler(request.params ?? {}, call);
      if (Object.prototype.toString.call(data).endsWith("Generator]")) {
        data = await sendAll(data as AsyncGenerator<unknown, unknown>, flow);
      }
      await flow.flushed();
      if (!flow.error) return { result: { success: true, data: orNull(data) } };
    } catch (error) {
      if (error instanceof Failure) return { result: failureAck(error) };
      if (!flow.error) this.report(error, request.method);
    }
    // A protocol error from a call that the handler made is not passed on: to our caller,
    // 401 or 429 would claim that this method never ran.
    return flow.error instanceof ProtocolError
      ? refusal(flow.error.code, flow.error.reason, flow.error.message)
      : refusal(-32603, "INTERNAL", "the handler threw; see the provider's log");
  }

  #reply({ id, method }: Message & { method: string }, outcome: Message): void {
    if (id === undefined) return;
    try {
      this.connection.write({ id, ...outcome });
    } catch (error) {
      this.report(error, method);
      const substitute =
        error instanceof ProtocolError
          ? refusal(413, "RESPONSE_TOO_LARGE", error.message)
          : refusal(-32603, "INTERNAL", "the result has no JSON form; see the provider's log");
      this.connection.write({ id, ...substitute });
    }
  }
}

// A notification has no id, but needs a flow in the connection's table to learn of its loss.
let notificationCount = 0;

function newCall(connection: Connection, flow: Flow, { meta }: Message): Call {
  const controller = new AbortController();
  flow.onSettled = () => {
    if (flow.error) controller.abort(flow.error);
  };
  return {
    caller: meta?.caller ?? "",
    get signal() {
      return controller.signal; // Node makes it on demand, and most handlers never ask
    },
    items: { [Symbol.asyncIterator]: () => ({ next: () => flow.next() }) },
    send: (item) => flow.send(item),
    progress({ done, total, message }) {
      if (meta?.progress && !flow.error) connection.post("$/progress", { id: flow.id, done, total, message });
    },
  };
}

/** Sends what the generator yields, and resolves to what it returns. A plain generator works too. */
async function sendAll(items: AsyncGenerator<unknown, unknown>, flow: Flow): Promise<unknown> {
  try {
    for (;;) {
      const step = await items.next();
      if (step.done) return step.value;
      await flow.send(step.value);
    }
  } finally {
    await items.return(undefined);
  }
}
