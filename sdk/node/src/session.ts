import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";

import { type Address, dial, formatAddress, resolveAddress } from "./address.js";
import { Backoff, firstPause } from "./backoff.js";
import { Condition } from "./condition.js";
import { Connection } from "./connection.js";
import { ConnectError, Failure, ProtocolError } from "./errors.js";
import type { Feed } from "./feed.js";
import { type Namespace, Provider } from "./provider.js";
import type { ClientOptions, Handler } from "./types.js";
import { isTransient } from "./wire.js";

const connectTimeout = 10_000;

function logHandlerError(error: unknown, method: string): void {
  console.error("rpcd: %s:", method, error);
}

/** A Failure is our name being in use, most likely by our own dead connection. */
function worthRetrying(error: unknown): boolean {
  return isTransient(error) || error instanceof Failure;
}

/** The state that outlives a connection, and the reconnecting that restores it. */
export class Session {
  readonly feeds = new Set<Feed>();
  /** All that we answer. */
  readonly namespaces = new Map<string, Namespace>();
  /** Why the latest attempt failed. */
  obstacle: Error | undefined;

  readonly #provided = new Set<string>(); // those of the namespaces that the daemon forwards to us
  readonly #address: Address;
  readonly #token: string;
  readonly #options: ClientOptions;
  readonly #backoff = new Backoff();
  readonly #closing = new AbortController();
  readonly #stopped = new Condition();
  #current: Connection | undefined; // kept after its loss, until there is another
  #attempt: Promise<Connection> | undefined;
  #abandonAttempt: ((why: string) => void) | undefined;
  #retrying = false;
  #awaited = false;
  #fatal: Error | undefined;

  constructor(options: ClientOptions) {
    this.#options = options;
    this.#address = resolveAddress(options);
    this.#token = (options.token ?? process.env.RPCD_TOKEN ?? "").trim();
  }

  get live(): Connection | undefined {
    return this.#current?.lost ? undefined : this.#current;
  }

  /** Resolves to a connection. A client that was told to wait keeps trying while wanted says so. */
  async connection(wanted = () => true): Promise<Connection> {
    for (;;) {
      try {
        return await this.#try();
      } catch (error) {
        if (this.#closing.signal.aborted || !(this.#options.wait && worthRetrying(error) && wanted())) throw error;
      }
    }
  }

  /** Resolves to the live connection. Callers that find none share one attempt to make it. */
  async #try(): Promise<Connection> {
    if (this.#closing.signal.aborted) throw new ConnectError("the client is closed");
    return this.live ?? (this.#attempt ??= this.#paced().finally(() => (this.#attempt = undefined)));
  }

  async #paced(): Promise<Connection> {
    const { signal } = this.#closing;
    const pause = this.#backoff.remaining();
    if (pause > 0) await sleep(pause, undefined, { signal }).catch(() => undefined);
    if (signal.aborted) throw new ConnectError("the client is closed");
    try {
      const connection = await this.#connect();
      this.obstacle = undefined;
      return connection;
    } catch (error) {
      this.obstacle = error as Error;
      throw error;
    } finally {
      this.#backoff.record(!this.obstacle);
    }
  }

  async #connect(): Promise<Connection> {
    const timer = setTimeout(() => this.#abandonAttempt?.("no answer in time"), connectTimeout);
    try {
      const { socket, ready } = dial(this.#address);
      this.#abandonAttempt = (why) => socket.destroy(new Error(why));
      await once(socket, ready);
      const connection: Connection = new Connection(socket, this.#options.maxMessage ?? 16 << 20, {
        onRequest: (request) => {
          provider.dispatch(request, this.#handler(request.method));
        },
        onLost: (cause) => {
          if (connection !== this.#current || this.#closing.signal.aborted) return;
          queueMicrotask(() => this.#options.onDisconnect?.(cause));
          void this.#retry();
        },
      });
      const provider = new Provider(connection, this.#options.onHandlerError ?? logHandlerError);
      await this.#restore(connection);
      connection.check();
      this.#closing.signal.throwIfAborted();
      if (this.#current && this.#options.onReconnect) queueMicrotask(this.#options.onReconnect);
      return (this.#current = connection);
    } catch (error) {
      this.#abandonAttempt?.("connecting failed");
      throw error instanceof ProtocolError || error instanceof Failure ? error : this.#unreachable(error as Error);
    } finally {
      clearTimeout(timer);
      this.#abandonAttempt = undefined;
    }
  }

  #unreachable(cause: NodeJS.ErrnoException): ConnectError {
    const where = formatAddress(this.#address);
    const message =
      cause.code === "ENOENT" || cause.code === "ECONNREFUSED"
        ? `no daemon listens on ${where}: run \`rpcd serve\`, or set RPCD_ADDR`
        : `cannot connect to ${where}: ${cause.message}`;
    return new ConnectError(message, { cause });
  }

  async #restore(connection: Connection): Promise<void> {
    const { name } = this.#options;
    if (this.#token) await connection.start("auth/login", { token: this.#token }).result();
    if (name) await this.#patiently(() => connection.start("peer/hello", { name }).result());
    for (const feed of [...this.feeds]) {
      await this.#patiently(() => feed.attach(connection)).catch((error: unknown) => {
        if (isTransient(error)) throw error;
        feed.end(error as Error);
      });
    }
    this.#fatal = undefined; // what was refused last time is being asked again
    for (const namespace of [...this.#provided]) {
      await this.#patiently(() => this.announce(connection, namespace)).catch((error: unknown) => {
        if (isTransient(error)) throw error;
        this.#stop(error as Error);
      });
    }
  }

  /** Waits out a rate limit: starting over would spend the allowance on the same first steps. */
  async #patiently(step: () => Promise<unknown>): Promise<unknown> {
    for (;;) {
      try {
        return await step();
      } catch (error) {
        if (!(error instanceof ProtocolError && error.code === 429)) throw error;
        const pause = Math.max(Number(error.data.retry_after_ms ?? 0), firstPause);
        await sleep(Math.min(pause, connectTimeout), undefined, { signal: this.#closing.signal });
      }
    }
  }

  async announce(connection: Connection, namespace: string): Promise<void> {
    const offer = this.namespaces.get(namespace);
    const flow = connection.start("peer/provide", offer?.announcement);
    flow.onSettled = () => {
      if (flow.error) return;
      if (offer?.handlers.size) this.#provided.add(namespace);
      else this.#provided.delete(namespace);
    };
    await flow.result();
  }

  #handler(method: string): Handler | undefined {
    for (const { handlers } of this.namespaces.values()) {
      if (handlers.has(method)) return handlers.get(method);
    }
    return undefined;
  }

  #needsConnection(): boolean {
    const hasState = Boolean(this.#options.name) || this.feeds.size > 0 || this.#provided.size > 0;
    return hasState && !this.live && !this.#closing.signal.aborted;
  }

  async #retry(): Promise<void> {
    if (this.#retrying) return;
    this.#retrying = true;
    while (this.#needsConnection()) {
      try {
        await this.#try();
      } catch (error) {
        if (worthRetrying(error)) continue;
        for (const feed of this.feeds) feed.end(error as Error);
        this.#stop(error as Error);
        break;
      }
    }
    this.#retrying = false;
  }

  #stop(error: Error): void {
    if (!this.#awaited) console.error("rpcd: cannot restore the session:", error);
    this.#fatal = error;
    this.#stopped.notify();
  }

  async wait(): Promise<void> {
    this.#awaited = true;
    while (!this.#fatal && !this.#closing.signal.aborted) await this.#stopped.wait();
    if (this.#fatal) throw this.#fatal;
  }

  async close(): Promise<void> {
    this.#closing.abort();
    this.#abandonAttempt?.("the client was closed");
    for (const feed of this.feeds) feed.end();
    await this.#current?.close();
    this.#stopped.notify();
  }
}
