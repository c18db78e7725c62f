import { Condition, onAbort } from "./condition.js";
import type { Connection } from "./connection.js";
import { ProtocolError } from "./errors.js";
import type { BusEvent, SubscribeOptions } from "./types.js";

const defaultQueue = 1024;
const maxQueuedBytes = 64 << 20;

/** A subscription: a bounded queue that outlives any one connection. */
export class Feed {
  readonly #queue: { event: BusEvent; size: number }[] = [];
  readonly #changed = new Condition();
  readonly #unwatch: (() => void) | undefined;
  #bytes = 0;
  #binding: { connection: Connection; subscription: string } | undefined;
  #gap = false; // for the next event to arrive
  #lost = { dropped: 0, gap: false }; // for the next event to be taken
  #ended = false;
  #error: Error | undefined;

  /** @param active The feeds that the client restores. */
  constructor(
    private readonly active: Set<Feed>,
    private readonly topic: string,
    private readonly options: SubscribeOptions,
  ) {
    this.#unwatch = onAbort(options.signal, (reason) => {
      this.#queue.length = 0;
      this.end(reason);
    });
  }

  async attach(connection: Connection): Promise<void> {
    const { queue, overflow } = this.options;
    const flow = connection.start("events/subscribe", { topic: this.topic, queue, overflow });
    flow.onSettled = (data) => {
      if (flow.error) return;
      const { subscription } = data as { subscription: string };
      this.#gap = this.#binding !== undefined;
      this.#binding = { connection, subscription };
      connection.listeners.set(subscription, (params, size) => {
        this.#deliver(params as BusEvent, size);
      });
      this.active.add(this);
      if (this.#ended) this.end();
    };
    await flow.result();
  }

  /** Unsubscribes. Events already queued can still be read; then comes the error, if any. */
  end(error?: Error): void {
    if (!this.#ended) this.#error = error;
    this.#ended = true;
    this.#unwatch?.();
    this.active.delete(this);
    if (this.#binding) {
      const { connection, subscription } = this.#binding;
      this.#binding = undefined;
      connection.listeners.delete(subscription);
      connection.post("events/unsubscribe", { subscription });
    }
    this.#changed.notify();
  }

  #deliver({ id, topic, ts, source, payload, dropped }: BusEvent, size: number): void {
    const event = { id, topic, ts, source, payload, dropped: dropped || 0, gap: this.#gap };
    const capacity = this.options.queue || defaultQueue;
    while (this.#queue.length > 0 && (this.#queue.length >= capacity || this.#bytes + size > maxQueuedBytes)) {
      if (this.options.overflow === "disconnect") {
        this.end(new ProtocolError(503, "the subscriber fell behind", { reason: "BUSY" }));
        return;
      }
      if (this.options.overflow === "drop_newest") {
        this.#lost.dropped += 1 + event.dropped;
        return;
      }
      const oldest = this.#shift();
      this.#lost.dropped += 1 + (oldest?.dropped ?? 0);
      this.#lost.gap ||= oldest?.gap ?? false;
    }
    this.#gap = false;
    this.#queue.push({ event, size });
    this.#bytes += size;
    this.#changed.notify();
  }

  #shift(): BusEvent | undefined {
    const first = this.#queue.shift();
    this.#bytes -= first?.size ?? 0;
    return first?.event;
  }

  async next(): Promise<IteratorResult<BusEvent, undefined>> {
    let event;
    while (!(event = this.#shift())) {
      if (this.#error) throw this.#error;
      if (this.#ended) return { done: true, value: undefined };
      await this.#changed.wait();
    }
    event.dropped += this.#lost.dropped;
    event.gap ||= this.#lost.gap;
    this.#lost = { dropped: 0, gap: false };
    return { done: false, value: event };
  }
}
