import { setMaxListeners } from "node:events";

/** Lets any number of tasks wait for some state to change. They wake in the order that they came. */
export class Condition {
  #next: Promise<void> | undefined;
  #wake: (() => void) | undefined;

  wait(): Promise<void> {
    return (this.#next ??= new Promise((resolve) => (this.#wake = resolve)));
  }

  notify(): void {
    this.#wake?.();
    this.#next = this.#wake = undefined;
  }
}

/** Runs abort when the signal fires, and returns a function that stops watching. */
export function onAbort(signal: AbortSignal | undefined, abort: (reason: Error) => void): () => void {
  if (signal) setMaxListeners(0, signal); // one signal for many calls is no leak, but Node would warn of one
  const listener = () => {
    abort(signal?.reason as Error);
  };
  if (signal?.aborted) listener();
  signal?.addEventListener("abort", listener, { once: true });
  return () => signal?.removeEventListener("abort", listener);
}
