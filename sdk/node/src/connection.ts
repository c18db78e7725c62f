import type { Socket } from "node:net";

import { ConnectError, ConnectionLostError, type ProtocolError } from "./errors.js";
import { type Control, Flow } from "./flow.js";
import { encode, type Id, LineSplitter, type Message, type Meta, parseAck, protocolError } from "./wire.js";

const closeTimeout = 2000;

export interface Hooks {
  onRequest(request: Message & { method: string }): void;
  onLost(cause: ConnectionLostError): void;
}

/** One socket: framing, id matching, and routing of what the daemon sends. */
export class Connection {
  readonly flows = new Map<Id, Flow>();
  /** By subscription id. */
  readonly listeners = new Map<string, (params: unknown, size: number) => void>();
  lost: ConnectionLostError | undefined;

  readonly #drainWaiters = new Set<() => void>();
  #lastId = 0;
  #farewell: ProtocolError | undefined; // why the daemon is about to hang up

  constructor(
    private readonly socket: Socket,
    private readonly maxMessage: number,
    private readonly hooks: Hooks,
  ) {
    const lines = new LineSplitter(4 * maxMessage); // the daemon may allow more than we send
    socket.on("data", (chunk: Buffer) => {
      try {
        for (const line of lines.split(chunk)) {
          if (!this.lost && line.trim() !== "") this.#route(JSON.parse(line) as Message, line.length);
        }
      } catch (error) {
        this.abort(`cannot read what the peer sent: ${String(error)}`);
      }
    });
    socket.on("drain", () => {
      this.#drained();
    });
    socket.on("error", (error) => {
      this.abort(`the connection broke: ${error.message}`);
    });
    for (const event of ["end", "close"]) {
      socket.on(event, () => {
        this.abort("the daemon closed the connection");
      });
    }
  }

  /** Whether the daemon has yet to take what is queued. The application's data waits while it is so. */
  get congested(): boolean {
    return this.socket.writableNeedDrain && !this.lost;
  }

  /** Calls wake once, when the congestion clears or the connection is lost. */
  whenDrained(wake: () => void): void {
    this.#drainWaiters.add(wake);
  }

  #drained(): void {
    const waiters = [...this.#drainWaiters];
    this.#drainWaiters.clear();
    for (const wake of waiters) wake();
  }

  /** Queues a message. Those of one tick leave in one write. */
  write(message: Message): void {
    const line = encode(message, this.maxMessage);
    if (this.lost) return;
    if (!this.socket.writableCorked) {
      this.socket.cork();
      process.nextTick(() => {
        this.socket.uncork();
      });
    }
    this.socket.write(line);
  }

  post(method: string, params: unknown): void {
    this.write({ method, params: params ?? {} });
  }

  check(): void {
    if (this.lost) throw new ConnectError(`not sent: ${this.lost.message}`);
  }

  start(method: string, params: unknown, meta?: Meta): Flow {
    this.check();
    const flow = new Flow(this, ++this.#lastId, meta?.window ?? 0);
    flow.bare = method === "rpc.discover";
    this.write({ id: flow.id, method, params: params ?? {}, meta });
    this.flows.set(flow.id, flow);
    return flow;
  }

  #route(message: Message, size: number): void {
    const { method, params } = message;
    this.#farewell = undefined;
    if (method === undefined) {
      this.#settle(message);
    } else if (method === "events/event") {
      this.listeners.get((params as { subscription: string }).subscription)?.(params, size);
    } else if (method.startsWith("$/")) {
      const control = (params ?? {}) as Control;
      this.flows.get(control.id)?.control(method, control);
    } else {
      this.hooks.onRequest({ ...message, method });
    }
  }

  #settle({ id, result, error }: Message): void {
    if (id === null || id === undefined) {
      this.#farewell = error && protocolError(error);
      return;
    }
    const flow = this.flows.get(id);
    try {
      if (error) throw protocolError(error);
      flow?.settle(flow.bare ? result : parseAck(result));
    } catch (failure) {
      flow?.settle(undefined, failure as Error);
    }
  }

  #fail(why: string): void {
    if (this.lost) return;
    const cause = this.#farewell;
    this.lost = new ConnectionLostError(cause ? `${why} (${cause.reason}: ${cause.message})` : why);
    for (const flow of this.flows.values()) {
      flow.settle(
        undefined,
        new ConnectionLostError(`${this.lost.message}; the call may have run`, cause && { cause }),
      );
    }
    this.#drained();
    this.hooks.onLost(this.lost);
  }

  abort(why: string): void {
    this.#fail(why);
    this.socket.destroy();
  }

  /** Cancels our calls, and gives the daemon a moment to read what was already sent. */
  async close(): Promise<void> {
    for (const id of this.flows.keys()) {
      if (typeof id === "number") this.post("$/cancelRequest", { id });
    }
    this.#fail("the client was closed");
    if (this.socket.destroyed) return;
    const timer = setTimeout(() => this.socket.destroy(), closeTimeout);
    await new Promise((resolve) => this.socket.once("close", resolve).end());
    clearTimeout(timer);
  }
}
