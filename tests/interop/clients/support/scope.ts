// Waiting, and things that last as long as one test.

import { once } from "node:events";
import { createServer, type RequestListener } from "node:http";
import type { AddressInfo } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

/** The part of a test's context that cleans up after it. */
export interface Scope {
  after(cleanUp: () => unknown): void;
}

/** Polls until `look` finds something. */
export async function until<T>(what: string, look: () => T | Promise<T>): Promise<NonNullable<T>> {
  for (const deadline = Date.now() + 30_000; Date.now() < deadline; await sleep(25)) {
    const found = await look();
    if (found) return found;
  }
  throw new Error(`gave up waiting for ${what}`);
}

/** Serves `handle` on a free loopback port, and gives its origin. */
export async function listen(scope: Scope, handle: RequestListener): Promise<string> {
  const server = createServer(handle).listen(0, "127.0.0.1");
  await once(server, "listening");
  scope.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** A loopback redirect URI, and the queries that browsers have brought to it. */
export async function callback(scope: Scope): Promise<{ uri: string; answers: URLSearchParams[] }> {
  const answers: URLSearchParams[] = [];
  const origin = await listen(scope, (request, response) => {
    const url = new URL(request.url ?? "", origin);
    if (url.pathname === "/callback") answers.push(url.searchParams);
    response.setHeader("content-type", "text/html").end("<h1>Back in the app</h1>");
  });
  return { uri: `${origin}/callback`, answers };
}

/** For a program that cannot choose a port itself. */
export async function freePort(): Promise<number> {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}
