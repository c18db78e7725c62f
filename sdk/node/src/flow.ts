import { Condition } from "./condition.js";
import type { Connection } from "./connection.js";
import { ProtocolError, StreamClosedError } from "./errors.js";
import type { Progress } from "./types.js";
import { type Id, orNull } from "./wire.js";

/** The params of any `$/` message. */
export interface Control extends Progress {
  id: Id;
  seq: number;
  data: unknown;
  n: number;
}

/** One call in progress, in either direction: its items, its credit and its outcome. */
export class Flow {
  /** Runs once, as the call ends and before any later message is read. */
  onSettled: ((data: unknown) => void) | undefined;
  onProgress: ((progress: Progress) => void) | undefined;
  /** The result is not an ACK. */
  bare = false;
  error: Error | undefined;

  readonly #changed = new Condition();
  readonly #inbox: unknown[] = [];
  #settled = false;
  #data: unknown;
  #inboxEnded = false;
  #received = 0;
  #unpaid = 0; // items consumed since credit was last granted
  #credit: number;
  #sent = 0;
  #waitingSends = 0;
  #lastSend: Promise<unknown> | undefined;
  #sendingEnded = false;

  constructor(
    private readonly connection: Connection,
    readonly id: Id,
    private readonly window: number,
  ) {
    this.#credit = window;
  }

  control(method: string, { seq, data, n, done, total, message }: Control): void {
    if (method === "$/stream") this.#receive(seq, data);
    else if (method === "$/credit") this.#credit += n;
    else if (method === "$/end") this.#inboxEnded = true;
    else if (method === "$/cancelRequest") this.abort();
    else if (method === "$/progress") queueMicrotask(() => this.onProgress?.({ done, total, message }));
    this.#changed.notify();
  }

  #receive(seq: number, item: unknown): void {
    if (seq === this.#received && this.#inbox.length + this.#unpaid < this.window) {
      this.#received++;
      this.#inbox.push(item);
      return;
    }
    let problem = `the stream overran its window of ${this.window} items`;
    if (seq !== this.#received) problem = `stream item ${seq} came in place of item ${this.#received}`;
    if (this.window === 0) problem = "the method sends a stream: use stream() in place of call()";
    this.abort(new ProtocolError(-32600, problem, { reason: "INVALID_REQUEST" }));
  }

  settle(data: unknown, error?: Error): void {
    if (this.#settled) return;
    this.#settled = true;
    this.#data = data;
    this.error = error;
    this.connection.flows.delete(this.id);
    this.onSettled?.(data);
    this.#changed.notify();
  }

  /** Gives up on an unfinished call and, if it is one that we made, tells the daemon. */
  abort(error?: Error): void {
    if (this.#settled) return;
    if (typeof this.id === "number") this.connection.post("$/cancelRequest", { id: this.id });
    this.settle(undefined, error ?? new ProtocolError(-32800, "cancelled", { reason: "CANCELLED" }));
  }

  async result(): Promise<unknown> {
    while (!this.#settled) await this.#changed.wait();
    if (this.error) throw this.error;
    return this.#data;
  }

  async next(): Promise<IteratorResult<unknown, undefined>> {
    while (this.#inbox.length === 0) {
      if (this.error) throw this.error;
      if (this.#settled || this.#inboxEnded) return { done: true, value: undefined };
      await this.#changed.wait();
    }
    if (++this.#unpaid * 2 >= this.window && !this.#settled) {
      this.connection.post("$/credit", { id: this.id, n: this.#unpaid });
      this.#unpaid = 0;
    }
    return { done: false, value: this.#inbox.shift() };
  }

  /** Items go out in the order of the calls, awaited or not, and ahead of a later end(). */
  send(item: unknown): Promise<void> {
    if (this.#sendingEnded) return Promise.reject(this.#closed());
    const previous = this.#waitingSends++ > 0 ? this.#lastSend : undefined;
    const sending = this.#sendAfter(previous, item);
    this.#lastSend = sending.catch(() => undefined);
    return sending;
  }

  async #sendAfter(previous: Promise<unknown> | undefined, item: unknown): Promise<void> {
    try {
      if (previous) await previous;
      while (!this.#settled && (this.#credit <= 0 || this.connection.congested)) {
        if (this.#credit > 0) this.connection.whenDrained(this.#wake);
        await this.#changed.wait();
      }
      if (this.#settled) throw this.#closed();
      this.connection.post("$/stream", { id: this.id, seq: this.#sent, data: orNull(item) });
      this.#sent++;
      this.#credit--;
    } finally {
      this.#waitingSends--;
      this.#postEnd();
    }
  }

  readonly #wake = () => {
    this.#changed.notify();
  };

  #closed(): Error {
    return this.error ?? new StreamClosedError("the stream takes no more items");
  }

  end(): void {
    if (this.#sendingEnded) return;
    this.#sendingEnded = true;
    this.#postEnd();
  }

  #postEnd(): void {
    if (this.#sendingEnded && this.#waitingSends === 0 && !this.#settled)
      this.connection.post("$/end", { id: this.id });
  }

  /** Resolves when every item given to send has gone out or failed. */
  async flushed(): Promise<void> {
    await this.#lastSend;
  }
}
