// The shapes of messages, and their text.

import { Failure, ProtocolError } from "./errors.js";

export type Id = number | string;

export interface Meta {
  timeout_ms?: number;
  window?: number;
  progress?: boolean;
  caller?: string;
}

export interface Message {
  id?: Id | null;
  method?: string;
  params?: unknown;
  meta?: Meta;
  result?: unknown;
  error?: { code: number; message: string; data?: Record<string, unknown> };
}

export const defaultWindow = 256;
export const maxWindow = 1024;

const coded = /^([A-Z][A-Z0-9_]*): (.*)$/s;

// JSON.stringify escapes a surrogate only if it is alone.
const loneSurrogate = /(?<!\\)(?:\\\\)*\\ud[89a-f]/;

/** Throws for what the daemon would refuse, since a refused stream item could otherwise go unnoticed. */
export function encode(message: Message, limit: number): string {
  const line = JSON.stringify({ jsonrpc: "2.0", ...message });
  if (line.includes("\\ud") && loneSurrogate.test(line)) {
    throw new TypeError("a string holds half of a surrogate pair, which UTF-8 cannot carry");
  }
  if (line.length * 3 > limit && Buffer.byteLength(line) > limit) {
    throw new ProtocolError(
      413,
      `a message of ${Buffer.byteLength(line)} bytes is over the limit of ${limit}: raise maxMessage here and max_message in the daemon`,
      { reason: "MESSAGE_TOO_LARGE", limit },
    );
  }
  return line + "\n";
}

/** Keeps a member that JSON.stringify would leave out. */
export function orNull(value: unknown): unknown {
  return value === undefined || typeof value === "function" || typeof value === "symbol" ? null : value;
}

export function protocolError({ code, message, data }: NonNullable<Message["error"]>): ProtocolError {
  return new ProtocolError(code, message, data ?? {});
}

/** Returns the data of an ACK, or throws its failure. */
export function parseAck(result: unknown): unknown {
  const ack = (result ?? {}) as { success?: unknown; data?: unknown; error?: unknown };
  if (Object.keys(ack).length === 2) {
    if (ack.success === true && ack.data !== undefined) return ack.data;
    if (ack.success === false && typeof ack.error === "string") {
      const [, code = "", message = ack.error] = coded.exec(ack.error) ?? [];
      throw new Failure(code, message);
    }
  }
  throw new ProtocolError(-32603, "the result is not an ACK", { reason: "ACK_VIOLATION" });
}

export function failureAck({ code, message }: Failure): unknown {
  const prefix = code || (coded.test(message) ? "UNKNOWN" : "");
  const text = prefix ? `${prefix}: ${message}` : message || "failed";
  return { success: false, error: Buffer.from(text).toString() }; // mends a pair cut by slice()
}

/** Reports whether the same request could succeed later. */
export function isTransient(error: unknown): boolean {
  return error instanceof ProtocolError ? [408, 429, 503, -32800].includes(error.code) : !(error instanceof Failure);
}

/** Cuts bytes into lines. Only whole lines are decoded, so a read may end inside a character. */
export class LineSplitter {
  #parts: Buffer[] = [];
  #size = 0;

  constructor(private readonly limit: number) {}

  *split(chunk: Buffer): Generator<string> {
    for (let start = 0; start < chunk.length;) {
      const newline = chunk.indexOf(0x0a, start);
      const end = newline < 0 ? chunk.length : newline;
      this.#size += end - start;
      if (this.#size > this.limit) throw new RangeError("the daemon sent a message far over maxMessage");
      if (newline < 0) {
        this.#parts.push(chunk.subarray(start));
        return;
      }
      const line =
        this.#parts.length === 0
          ? chunk.toString("utf8", start, end)
          : Buffer.concat([...this.#parts.splice(0), chunk.subarray(start, end)]).toString();
      this.#size = 0;
      start = end + 1;
      yield line;
    }
  }
}
