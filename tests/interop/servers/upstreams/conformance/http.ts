// Streamable HTTP: 2026-07-28, and sessions whose streams can be resumed.

import { randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { localhostHostValidation, localhostOriginValidation, toNodeHandler } from "@modelcontextprotocol/node";
import {
  createMcpHandler,
  type EventStore,
  isLegacyRequest,
  type JSONRPCMessage,
  type McpServerFactory,
  WebStandardStreamableHTTPServerTransport as SessionTransport,
} from "@modelcontextprotocol/server";
import type { Changes } from "./tools.ts";

/** An event's id is its place in the list. */
function eventStore(): EventStore {
  const events: { stream: string; message: JSONRPCMessage }[] = [];
  return {
    storeEvent: async (stream, message) => String(events.push({ stream, message }) - 1),
    async replayEventsAfter(last, { send }): Promise<string> {
      const { stream } = events[Number(last)];
      for (const [id, event] of events.entries()) {
        if (id > Number(last) && event.stream === stream) await send(String(id), event.message);
      }
      return stream;
    },
  };
}

export function serveHttp(factory: (changes?: Changes) => McpServerFactory, port: number, json: boolean): void {
  const stateless = createMcpHandler(
    factory({
      toolsChanged: (): void => stateless.notify.toolsChanged(),
      promptsChanged: (): void => stateless.notify.promptsChanged(),
    }),
    { legacy: "reject" },
  );
  const sessions = new Map<string, SessionTransport>();

  async function newSession(): Promise<SessionTransport> {
    const transport: SessionTransport = new SessionTransport({
      sessionIdGenerator: randomUUID,
      enableJsonResponse: json,
      eventStore: json ? undefined : eventStore(),
      retryInterval: 100,
      onsessioninitialized: (id) => void sessions.set(id, transport),
      onsessionclosed: (id) => void sessions.delete(id),
    });
    const server = await factory()({ era: "legacy" });
    await server.connect(transport);
    return transport;
  }

  async function fetch(request: Request): Promise<Response> {
    if (!(await isLegacyRequest(request))) return stateless.fetch(request);
    const id = request.headers.get("mcp-session-id");
    const transport = id === null ? await newSession() : sessions.get(id);
    return transport?.handleRequest(request) ?? new Response("Session not found", { status: 404 });
  }

  const [handle, checkHost, checkOrigin] = [
    toNodeHandler({ fetch }),
    localhostHostValidation(),
    localhostOriginValidation(),
  ];
  createServer((request, response) => {
    if (checkHost(request, response) && checkOrigin(request, response)) void handle(request, response);
  }).listen(port, "127.0.0.1");
}
