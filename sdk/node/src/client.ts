/// <reference lib="esnext.disposable" preserve="true" />

import { onAbort } from "./condition.js";
import type { Connection } from "./connection.js";
import { ProtocolError } from "./errors.js";
import { Feed } from "./feed.js";
import type { Flow } from "./flow.js";
import { defineNamespace } from "./provider.js";
import { Session } from "./session.js";
import type * as api from "./types.js";
import { defaultWindow, maxWindow, orNull } from "./wire.js";

const longestTimer = 2 ** 31 - 1; // setTimeout fires at once when given more

/** A connection to the daemon, made on first use and shared by any number of calls. */
export class Client implements AsyncDisposable {
  readonly #session: Session;
  readonly #timeout: number | undefined;

  constructor(options: api.ClientOptions = {}) {
    if (typeof options !== "object") throw new TypeError("pass options, as in new Client({ address })");
    this.#session = new Session(options);
    this.#timeout = options.timeout;
  }

  /** Connects now rather than on first use. */
  async connect(): Promise<void> {
    await this.#session.connection();
  }

  /** Resolves to the method's data. The type argument is taken on trust. */
  async call<Result = unknown>(method: string, params?: object, options: api.CallOptions = {}): Promise<Result> {
    const flow = await this.#start(method, params, { ...options, timeout: options.timeout ?? this.#timeout });
    return (await flow.result()) as Result;
  }

  /** Sends a call that gets no answer, not even an error. */
  async notify(method: string, params?: object): Promise<void> {
    const connection = await this.#ready();
    connection.check();
    connection.post(method, params);
  }

  /** Opens a stream of any kind. */
  async stream<Item = unknown, Result = unknown>(
    method: string,
    params?: object,
    options: api.StreamOptions = {},
  ): Promise<api.Stream<Item, Result>> {
    const { window = defaultWindow } = options;
    if (!Number.isInteger(window) || window < 1 || window > maxWindow) {
      throw new RangeError(`window must be from 1 to ${maxWindow}, not ${window}`);
    }
    const flow = await this.#start(method, params, options, window);
    return {
      ...closable<Item>(flow, () => {
        flow.abort();
      }),
      send: (item) => flow.send(item),
      end() {
        flow.end();
      },
      async finish() {
        flow.end();
        while (!(await flow.next()).done);
        return (await flow.result()) as Result;
      },
    };
  }

  /** Publishes an event and resolves to its id. */
  async publish(topic: string, payload?: unknown): Promise<string> {
    return (await this.call<{ id: string }>("events/publish", { topic, payload: orNull(payload) })).id;
  }

  /** Subscribes to a topic, `prefix.*` or `*`. */
  async subscribe<Payload = unknown>(
    topic: string,
    options: api.SubscribeOptions = {},
  ): Promise<api.Subscription<Payload>> {
    options.signal?.throwIfAborted();
    const feed = new Feed(this.#session.feeds, topic, options);
    const close = () => {
      feed.end();
    };
    let unwatch: (() => void) | undefined;
    try {
      const connection = await new Promise<Connection>((resolve, reject) => {
        unwatch = onAbort(options.signal, reject);
        this.#session.connection(() => !options.signal?.aborted).then(resolve, reject);
      });
      await feed.attach(connection);
    } catch (error) {
      close();
      throw error;
    } finally {
      unwatch?.();
    }
    return closable(feed, close);
  }

  /** Answers peer/call and peer/notify with these methods, without listing them. */
  answer(namespace: string, methods: api.Methods): void {
    this.#session.namespaces.set(namespace, defineNamespace(namespace, methods));
  }

  /** Serves the namespace through the daemon until the client is closed. Providing it again replaces its methods. */
  async provide(namespace: string, methods: api.Methods): Promise<void> {
    const { namespaces } = this.#session;
    const connection = await this.#session.connection();
    const previous = namespaces.get(namespace);
    this.answer(namespace, methods); // first, since calls may arrive ahead of the reply
    try {
      await this.#session.announce(connection, namespace);
    } catch (error) {
      if (previous) namespaces.set(namespace, previous);
      else namespaces.delete(namespace);
      throw error;
    }
  }

  /** Resolves when the client is closed. Rejects if, after a reconnect, the daemon refuses the token or a namespace. */
  wait(): Promise<void> {
    return this.#session.wait();
  }

  /** Cancels calls, ends subscriptions and withdraws namespaces. An open client keeps the process alive. */
  close(): Promise<void> {
    return this.#session.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #ready(wanted?: () => boolean): Promise<Connection> {
    const connection = await this.#session.connection(wanted);
    if (connection.congested) {
      await new Promise<void>((resolve) => {
        connection.whenDrained(resolve);
      });
    }
    return connection;
  }

  async #start(method: string, params: unknown, options: api.CallOptions, window?: number): Promise<Flow> {
    const { timeout = Infinity, signal, onProgress } = options;
    signal?.throwIfAborted();
    const deadline = timeout <= longestTimer ? performance.now() + timeout : undefined;

    // Giving up first stops the wait for a connection, and later cancels the call.
    let giveUp: (reason: Error) => void = () => undefined;
    const unwatch = onAbort(signal, (reason) => {
      giveUp(reason);
    });
    const expire = () => {
      const why = this.#session.obstacle ? `: ${this.#session.obstacle.message}` : "";
      giveUp(new ProtocolError(408, `${method} took over ${timeout} ms${why}`, { reason: "TIMEOUT" }));
    };
    const timer = deadline === undefined ? undefined : setTimeout(expire, timeout);
    let wanted = true;
    const release = () => {
      wanted = false;
      clearTimeout(timer);
      unwatch();
    };

    try {
      const connection = await new Promise<Connection>((resolve, reject) => {
        giveUp = reject;
        this.#ready(() => wanted).then(resolve, reject);
      });
      signal?.throwIfAborted();
      const timeout_ms = deadline === undefined ? undefined : Math.max(1, Math.ceil(deadline - performance.now()));
      const progress = onProgress ? true : undefined;
      const flow = connection.start(
        method,
        params,
        (timeout_ms ?? window ?? progress) ? { timeout_ms, window, progress } : undefined,
      );
      giveUp = flow.abort.bind(flow);
      flow.onProgress = onProgress;
      flow.onSettled = release;
      return flow;
    } catch (error) {
      release();
      throw error;
    }
  }
}

/** Iteration over source, which calls close when a loop is left early or a `using` block ends. */
function closable<T>(source: Flow | Feed, close: () => void): AsyncIterable<T> & Disposable & { close(): void } {
  const iterator: AsyncIterator<T, undefined> = {
    next: () => source.next() as Promise<IteratorResult<T, undefined>>,
    return() {
      close();
      return Promise.resolve({ done: true, value: undefined });
    },
  };
  return { close, [Symbol.dispose]: close, [Symbol.asyncIterator]: () => iterator };
}
