export const firstPause = 25;
const longestPause = 2000;
const lasting = 1000;

/**
 * The pauses between attempts to connect. They start over only once a connection has lasted, so a
 * daemon that accepts and hangs up is not hammered. The jitter spreads a crowd.
 */
export class Backoff {
  #longest = 0;
  #pause = 0;
  #ended = 0;
  #connected = false;

  /** How long the next attempt must wait. */
  remaining(): number {
    const since = performance.now() - this.#ended;
    if (this.#connected && since > lasting) this.#longest = this.#pause = 0;
    return Math.max(0, this.#pause - since);
  }

  record(connected: boolean): void {
    this.#longest = Math.min(this.#longest * 2 || firstPause, longestPause);
    this.#pause = this.#longest * (0.5 + Math.random() / 2);
    this.#ended = performance.now();
    this.#connected = connected;
  }
}
