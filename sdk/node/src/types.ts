/// <reference lib="esnext.disposable" preserve="true" />

// Nothing here names a type of Node's, so users can compile without @types/node.

export interface ClientOptions {
  /** A socket path, host:port, unix://, tcp:// or tls://. The default is RPCD_ADDR, else the default socket. */
  address?: string;
  /** Log in with this token. The default is RPCD_TOKEN. */
  token?: string;
  /** Be known to other peers by this name. */
  name?: string;
  /** Use TLS, and trust only the certificates in this PEM file. The default is RPCD_CA. */
  ca?: string;
  /** Use TLS, and present the client certificate in this file. The default is RPCD_CERT. */
  cert?: string;
  /** The file with that certificate's key. The default is RPCD_KEY. */
  key?: string;
  /** Wait for a daemon that is not there, rather than reject with ConnectError. */
  wait?: boolean;
  /** Milliseconds for a call that sets none. Streams have no default. */
  timeout?: number;
  /** Bytes in a message. Raise it along with the daemon's limits.max_message. */
  maxMessage?: number;
  /** Runs when the connection is lost. */
  onDisconnect?: (cause: Error) => void;
  /** Runs when a lost connection has been restored. Events and calls were missed meanwhile. */
  onReconnect?: () => void;
  /** Takes what a handler threw, other than a Failure. The default writes it to standard error. */
  onHandlerError?: (error: unknown, method: string) => void;
}

export interface CallOptions {
  /** Milliseconds, connecting included. */
  timeout?: number;
  /** Cancels the call in the daemon too. The call rejects with the signal's reason. */
  signal?: AbortSignal;
  onProgress?: (progress: Progress) => void;
}

export interface StreamOptions extends CallOptions {
  /** How many items either side may get ahead of the other's reading: 1 to 1024, by default 256. */
  window?: number;
}

export interface Progress {
  done: number;
  total?: number;
  message?: string;
}

/** An open stream. Iterating gives the method's items, then throws if the call failed. Leaving the loop early cancels it. */
export interface Stream<Item = unknown, Result = unknown> extends AsyncIterable<Item>, Disposable {
  /** Sends an item, waiting for credit. Rejects with the call's error if it has failed. */
  send(item: unknown): Promise<void>;
  /** Tells the method that no more items will come. */
  end(): void;
  /** Ends our side, discards any unread items, and resolves to the call's data. */
  finish(): Promise<Result>;
  /** Cancels the call if it has not ended. */
  close(): void;
}

export interface SubscribeOptions {
  /** How many unread events are kept, by default 1024. */
  queue?: number;
  /** What a full queue does, by default "drop_oldest". */
  overflow?: "drop_oldest" | "drop_newest" | "disconnect";
  /** Unsubscribes. Iterating then throws the signal's reason. */
  signal?: AbortSignal;
}

export interface BusEvent<Payload = unknown> {
  id: string;
  topic: string;
  /** Unix milliseconds. */
  ts: number;
  source: string;
  payload: Payload;
  /** How many events a full queue has lost since the last one was delivered. */
  dropped: number;
  /** The connection was down before this event, so an unknown number were missed. */
  gap: boolean;
}

/** The events of a topic. Iterating carries on across reconnects; leaving the loop unsubscribes. */
export interface Subscription<Payload = unknown> extends AsyncIterable<BusEvent<Payload>>, Disposable {
  close(): void;
}

/** The call that a handler is answering. */
export interface Call<Item = unknown> {
  /** The name of the principal that made the call. */
  readonly caller: string;
  /** Aborted when the caller gives up, time runs out or the connection ends. */
  readonly signal: AbortSignal;
  /** The caller's items, in a client-stream or bidi-stream. */
  readonly items: AsyncIterable<Item>;
  /** Sends an item, waiting for credit, in a server-stream or bidi-stream. */
  send(item: unknown): Promise<void>;
  /** Reports progress, if the caller asked for it. */
  progress(progress: Progress): void;
}

/**
 * Returns the call's data, or throws a Failure. A generator sends what it yields as a stream.
 * The params are typed by the handler's own annotation, and checked by the method's schema.
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- unknown would refuse an annotated handler
export type Handler = (params: any, call: Call<any>) => unknown;

export interface Method {
  handler: Handler;
  description?: string;
  /** By default "server-stream" for a generator, else "call". */
  kind?: "call" | "server-stream" | "client-stream" | "bidi-stream";
  /** The JSON Schema of the params, which the daemon enforces. */
  params?: object;
  /** JSON Schemas of the data, of the caller's items and of the items sent. */
  result?: object;
  input?: object;
  output?: object;
  /** Offer the method to MCP hosts. The three flags below are hints for them. */
  tool?: boolean;
  readOnly?: boolean;
  destructive?: boolean;
  idempotent?: boolean;
}

/** The methods of a namespace, by name. */
export type Methods = Record<string, Method | Handler>;
