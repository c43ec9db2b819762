// A server on the TypeScript SDK with what the conformance suite's scenarios describe, in both revisions.
//
// Usage: node main.ts stdio, node main.ts http PORT, or node main.ts json PORT for no streams in a session

import { McpServer, type McpServerFactory } from "@modelcontextprotocol/server";
import { serveStdio } from "@modelcontextprotocol/server/stdio";
import { addPrompts, addResources } from "./content.ts";
import { addQuestions } from "./questions.ts";
import { addRounds, requestState } from "./rounds.ts";
import { addTools, type Changes } from "./tools.ts";

/** Over HTTP a server lasts for one request, so its `changes` have to be told by something else. */
function factory(changes?: Changes): McpServerFactory {
  return () => {
    const server = new McpServer(
      { name: "conformance", version: "1.0.0" },
      { capabilities: { logging: {}, resources: { subscribe: true } }, requestState },
    );
    addTools(
      server,
      changes ?? {
        toolsChanged: () => server.sendToolListChanged(),
        promptsChanged: () => server.sendPromptListChanged(),
      },
    );
    addQuestions(server);
    addRounds(server);
    addResources(server);
    addPrompts(server);
    return server;
  };
}

const [transport, port] = process.argv.slice(2);
if (transport === "stdio") {
  serveStdio(factory());
} else {
  // Imported late, since a child is started for each session.
  const { serveHttp } = await import("./http.ts");
  serveHttp(factory, Number(port), transport === "json");
}
