// Checks URLs on a timer. Each is a key in the host's store, with its latest state as the value.
import { call, PluginError, send, serve } from "./host.mjs";

/** @typedef {{url: string, up: boolean, detail: string, since: string}} State */

const CHECKS_AT_ONCE = 32; // the host runs at most 64 fetches for a plugin

/** @param {string} url @returns {Promise<State>} */
async function probe(url) {
  const since = new Date().toISOString();
  try {
    const { status } = await call("http.fetch", { url, method: "HEAD" });
    return { url, up: status < 500, detail: `HTTP ${status}`, since };
  } catch (error) {
    // Any other error is about the request, such as a host that is not declared.
    if (!(error instanceof PluginError && error.code.startsWith("FETCH_"))) throw error;
    return { url, up: false, detail: error.message, since };
  }
}

/** @param {State} state */
async function store(state) {
  await call("data.kv", { method: "set", key: state.url, value: JSON.stringify(state) });
  send({ type: "events.publish", topic: state.up ? "uptime.up" : "uptime.down", payload: state });
  return state;
}

/** @returns {Promise<State[]>} */
async function status() {
  /** @type {{value: string}[]} */
  const pairs = await call("data.kv", { method: "list" });
  return pairs.map(({ value }) => JSON.parse(value));
}

/** @param {State} old */
async function check(old) {
  const state = await probe(old.url);
  // It may have been forgotten while we waited.
  if (state.up !== old.up && (await call("data.kv", { method: "get", key: old.url }))) await store(state);
}

async function checkAll() {
  for (const rest = await status(); rest.length > 0; ) {
    await Promise.all(rest.splice(0, CHECKS_AT_ONCE).map(check));
  }
}

async function setTimer() {
  const seconds = await call("data.config", { method: "get", key: "interval_seconds" });
  await call("schedule.register", { name: "check", interval_ms: seconds * 1000 });
}

serve(
  {
    watch: async ({ url }) => store(await probe(url)),
    forget: ({ url }) => call("data.kv", { method: "delete", key: url }),
    status,
    "schedule.tick": checkAll,
  },
  (frame) => frame.type === "core.plugin.config_changed" && setTimer(),
);
await setTimer();
