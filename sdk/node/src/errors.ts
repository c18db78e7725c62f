/** The base of every error that this library defines. */
export class RpcdError extends Error {
  override name = "RpcdError";
}

/** A failure ACK: the method ran and said no. Throw one in a handler to answer with it. */
export class Failure extends RpcdError {
  override name = "Failure";

  /** @param code Upper case, such as NOT_FOUND, or "" for a failure without one. */
  constructor(
    readonly code: string,
    message: string,
  ) {
    if (!/^([A-Z][A-Z0-9_]*)?$/.test(code)) {
      throw new TypeError(`${JSON.stringify(code)} is not a failure code: write it like NOT_FOUND`);
    }
    super(message);
  }
}

/** A JSON-RPC error, such as bad params, an unknown method, a denial, a timeout or a limit. */
export class ProtocolError extends RpcdError {
  override name = "ProtocolError";
  /** The code's name, such as INVALID_PARAMS or TIMEOUT. */
  readonly reason: string;

  constructor(
    readonly code: number,
    message: string,
    readonly data: Record<string, unknown>,
  ) {
    super(message);
    this.reason = typeof data.reason === "string" ? data.reason : "";
  }
}

/** There is no connection. The call was not sent, so it is safe to try again. */
export class ConnectError extends RpcdError {
  override name = "ConnectError";
}

/** The connection ended before the answer came. The call may have run. */
export class ConnectionLostError extends RpcdError {
  override name = "ConnectionLostError";
}

/** An item was sent on a stream that takes no more. */
export class StreamClosedError extends RpcdError {
  override name = "StreamClosedError";
}
