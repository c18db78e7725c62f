// Finding the daemon and opening a socket to it.

import { lstatSync, readFileSync } from "node:fs";
import net from "node:net";
import path from "node:path";
import tls from "node:tls";

import type { ClientOptions } from "./types.js";

export type Address = { path: string } | { host: string; port: number; tls?: tls.SecureContextOptions };

const hostPort = /^(?:(?:\[([^\]]+)\]|([^:/[\]]*)):)?(\d{1,5})\/?$/;

/** Reads the options and the environment as the command line does. */
export function resolveAddress(options: ClientOptions): Address {
  const text = (options.address || process.env.RPCD_ADDR || process.env.RPCD_LISTEN_SOCKET || "").trim();
  if (text === "") {
    const runtime = process.env.XDG_RUNTIME_DIR ?? "";
    return { path: path.join(path.isAbsolute(runtime) ? path.join(runtime, "rpcd") : fallbackFolder(), "rpcd.sock") };
  }
  const [, given, rest = text] = /^(.*?):\/\/(.*)$/.exec(text) ?? [];
  const looksLikeHost = !/[/\\]/.test(text) && (/:|^[\d.]+$/.test(text) || text === "localhost");
  const scheme = given?.toLowerCase() ?? (looksLikeHost ? "tcp" : "unix");
  if (scheme === "unix" && rest !== "") return { path: rest };
  const [, v6, host, port] = hostPort.exec(rest) ?? [];
  if ((scheme === "tcp" || scheme === "tls") && Number(port) < 65536) {
    const { RPCD_CA, RPCD_CERT, RPCD_KEY } = process.env;
    const files = [options.ca || RPCD_CA, options.cert || RPCD_CERT, options.key || RPCD_KEY];
    const [ca, cert, key] = files.map((file) => (file ? readPem(file) : undefined));
    const secure = scheme === "tls" || files.some(Boolean);
    return { host: v6 ?? (host || "127.0.0.1"), port: Number(port), tls: secure ? { ca, cert, key } : undefined };
  }
  throw new TypeError(`bad address ${JSON.stringify(text)}: use a socket path, host:port, unix://, tcp:// or tls://`);
}

/** Node would take any other file for an empty list, and later blame the daemon's certificate. */
function readPem(file: string): Buffer {
  const text = readFileSync(file);
  if (!text.includes("-----BEGIN ")) throw new TypeError(`${file} is not a PEM file in UTF-8`);
  return text;
}

export function formatAddress(address: Address): string {
  if ("path" in address) return `unix://${address.path}`;
  const host = address.host.includes(":") ? `[${address.host}]` : address.host;
  return `${address.tls ? "tls" : "tcp"}://${host}:${address.port}`;
}

function fallbackFolder(): string {
  return path.join(process.env.TMPDIR || "/tmp", `rpcd-${process.geteuid?.() ?? -1}`);
}

/** Anyone can create the fallback folder first, and would then receive our token. */
function checkFolder(folder: string): void {
  if (folder !== fallbackFolder()) return;
  const info = lstatSync(folder);
  if (!info.isDirectory() || info.uid !== process.geteuid?.() || (info.mode & 0o022) !== 0) {
    throw new Error(`${folder} is not a folder that only you can change: remove it, or set XDG_RUNTIME_DIR`);
  }
}

/** Starts to connect. Nothing may be written until the socket has emitted the event named by ready. */
export function dial(address: Address): { socket: net.Socket; ready: string } {
  if ("path" in address) {
    checkFolder(path.dirname(address.path));
    return { socket: net.connect({ path: address.path }), ready: "connect" };
  }
  const { host, port } = address;
  const servername = net.isIP(host) ? undefined : host;
  const socket = address.tls
    ? tls.connect({ host, port, servername, ...address.tls, minVersion: "TLSv1.3" })
    : net.connect({ host, port });
  // Without probes, a host that lost power would leave calls pending for ever.
  socket.setNoDelay(true).setKeepAlive(true, 15_000);
  return { socket, ready: address.tls ? "secureConnect" : "connect" };
}
