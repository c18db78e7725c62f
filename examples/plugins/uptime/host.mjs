// The plugin's side of rpcd's plugin protocol, for Node and Bun. Copy it into a plugin of your own.
import process from "node:process";
import { createInterface } from "node:readline";

/** A failure with a code: thrown by an action, or by a service that it called. */
export class PluginError extends Error {
  /** @param {string} code @param {string} message */
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

/** @type {Map<string, (reply: any) => void>} */
const pending = new Map();
let lastId = 0;

/** Sends a frame that wants no answer. @param {object} frame */
export function send(frame) {
  process.stdout.write(`IPC:${JSON.stringify(frame)}\n`);
}

/**
 * Calls a service of the host.
 * @param {string} type @param {object} args @returns {Promise<any>}
 */
export async function call(type, args) {
  const id = String(++lastId);
  const reply = await new Promise((resolve) => {
    pending.set(id, resolve);
    send({ ...args, type, id });
  });
  if (reply.error) throw new PluginError(reply.error.code, reply.error.message);
  return reply.result;
}

/**
 * Answers requests until the input ends.
 * @param {Record<string, (params: any, user: any) => unknown>} actions
 * @param {(frame: any) => unknown} onFrame gets events, uploads and changed settings
 */
export function serve(actions, onFrame) {
  /** @param {any} request */
  async function answer({ id, action, params, user }) {
    try {
      const run = Object.hasOwn(actions, action) && actions[action];
      if (!run) throw new PluginError("UNKNOWN_ACTION", action);
      send({ type: "response", id, result: await run(params, user) });
    } catch (error) {
      const known = error instanceof PluginError;
      const message = known ? error.message : String(error);
      send({ type: "response", id, error: { code: known ? error.code : "HANDLER_ERROR", message } });
    }
  }

  createInterface({ input: process.stdin }).on("line", (line) => {
    const frame = JSON.parse(line);
    if (frame.type === "ping") {
      send({ type: "pong" });
    } else if (frame.type === "request") {
      void answer(frame);
    } else if (frame.type === "response" || frame.type === "event.ack") {
      pending.get(frame.id)?.(frame);
      pending.delete(frame.id);
    } else {
      onFrame(frame);
    }
  });
  send({ type: "ready" });
}
