/**
 * Call and serve rpcd methods.
 *
 * A {@link Client} connects on first use, resolves to a call's data or rejects, and never repeats a
 * call. After a lost connection it logs in again and restores its name, subscriptions and namespaces.
 *
 * @module
 */

export { Client } from "./client.js";
export { ConnectError, ConnectionLostError, Failure, ProtocolError, RpcdError, StreamClosedError } from "./errors.js";
export type * from "./types.js";
