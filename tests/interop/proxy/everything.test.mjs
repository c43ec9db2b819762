// server-everything gives the same results through Keyward as it does directly.
import assert from "node:assert/strict";
import { test } from "node:test";

import * as v2 from "@modelcontextprotocol/client";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import {
  CreateMessageRequestSchema,
  ElicitRequestSchema,
  ListRootsRequestSchema,
  ProgressNotificationSchema,
  ResourceUpdatedNotificationSchema,
} from "@modelcontextprotocol/sdk/types.js";

/** @type {Record<string, string>} */
const stack = JSON.parse(process.env.STACK ?? "");
const info = { name: "interop", version: "1.0.0" };
const withKey = { requestInit: { headers: { Authorization: `Bearer ${stack.user_key}` } } };
const guarded = (/** @type {string} */ agent) => new URL(`${stack.mcp}/${agent}/mcp`);

const direct = {
  stdio: () =>
    new StdioClientTransport({
      command: "node",
      args: [stack.everything_script, "stdio"],
      stderr: "ignore",
    }),
  http: () => new StreamableHTTPClientTransport(new URL(`${stack.everything}/mcp`)),
};

const plainCalls = [
  { name: "echo", arguments: { message: `line\nbreak \u2028 "é" 🗝 ${"x".repeat(80_000)}` } },
  { name: "get-sum", arguments: { a: 0.1, b: 0.2 } },
  { name: "get-sum", arguments: { a: "not a number" } },
  { name: "get-tiny-image", arguments: {} },
  { name: "get-structured-content", arguments: { location: "Chicago" } },
  { name: "no-such-tool", arguments: {} },
];
const interactiveCalls = [
  { name: "trigger-sampling-request", arguments: { prompt: "hello" } },
  { name: "trigger-elicitation-request", arguments: {} },
  { name: "get-roots-list", arguments: {} },
];
const longCall = { name: "trigger-long-running-operation", arguments: { duration: 0.4, steps: 4 } };

/**
 * Uses each part of the protocol once, and returns all that the client saw.
 * @param {import("@modelcontextprotocol/sdk/shared/transport.js").Transport} transport
 */
async function tour(transport) {
  const client = new Client(info, { capabilities: { sampling: {}, elicitation: {}, roots: {} } });
  client.setRequestHandler(CreateMessageRequestSchema, () => ({
    model: "test",
    role: "assistant",
    content: { type: "text", text: "a sampled reply" },
  }));
  client.setRequestHandler(ElicitRequestSchema, () => ({
    action: "accept",
    content: { name: "Ada" },
  }));
  client.setRequestHandler(ListRootsRequestSchema, () => ({ roots: [{ uri: "file:///notes" }] }));
  /** @type {unknown[]} */
  const progress = [];
  client.setNotificationHandler(
    ProgressNotificationSchema,
    ({ params }) => void progress.push(params),
  );
  const updated = new Promise((resolve) => {
    client.setNotificationHandler(ResourceUpdatedNotificationSchema, resolve);
  });

  await client.connect(transport);
  try {
    const calls = [];
    for (const call of [
      { ...longCall, _meta: { progressToken: "p" } },
      ...plainCalls,
      ...interactiveCalls,
    ]) {
      calls.push(await client.callTool(call));
    }
    const resources = await client.listResources();
    const { uri } = resources.resources[0];
    await client.subscribeResource({ uri });
    await client.callTool({ name: "toggle-subscriber-updates", arguments: {} });
    return {
      server: [client.getServerVersion(), client.getServerCapabilities(), client.getInstructions()],
      calls,
      progress,
      resources,
      updated: await updated,
      resource: await client.readResource({ uri }),
      missing: await client.readResource({ uri: "demo://missing" }).catch(String),
      templates: await client.listResourceTemplates(),
      tools: await client.listTools(),
      prompts: await client.listPrompts(),
      prompt: await client.getPrompt({ name: "args-prompt", arguments: { city: "Paris" } }),
    };
  } finally {
    await client.close();
  }
}

for (const [agent, transport] of Object.entries(direct)) {
  test(`over ${agent}, nothing differs from direct use`, { timeout: 90_000 }, async () => {
    const expected = await tour(transport());
    assert.equal(expected.progress.length, 4);
    assert.match(JSON.stringify(expected.calls), /a sampled reply.*Ada.*file:\/\/\/notes/);
    assert.deepEqual(
      await tour(new StreamableHTTPClientTransport(guarded(agent), withKey)),
      expected,
    );
  });

  test(`over ${agent}, a client that probes can still fall back to sampling`, async (t) => {
    const options = {
      capabilities: { sampling: {} },
      versionNegotiation: { mode: /** @type {const} */ ("auto") },
    };
    const client = new v2.Client(info, options);
    client.setRequestHandler("sampling/createMessage", () => ({
      model: "test",
      role: "assistant",
      content: { type: "text", text: "a sampled reply" },
    }));
    await client.connect(new v2.StreamableHTTPClientTransport(guarded(agent), withKey));
    t.after(() => client.close());
    assert.equal(client.getProtocolEra(), "legacy");
    assert.match(JSON.stringify(await client.callTool(interactiveCalls[0])), /a sampled reply/);
  });
}

test("a client of 2026 alone can use a stdio server of 2025", { timeout: 90_000 }, async (t) => {
  const old = new Client(info);
  await old.connect(direct.stdio());
  t.after(() => old.close());
  const client = new v2.Client(info, { versionNegotiation: { mode: { pin: "2026-07-28" } } });
  await client.connect(new v2.StreamableHTTPClientTransport(guarded("stdio"), withKey));
  t.after(() => client.close());
  assert.equal(client.getProtocolEra(), "modern");

  /** @type {number[]} */
  const steps = [];
  await client.callTool(longCall, { onprogress: ({ progress }) => steps.push(progress) });
  assert.deepEqual(steps.slice(0, 3), [1, 2, 3]);
  for (const call of plainCalls) {
    assert.deepEqual((await client.callTool(call)).content, (await old.callTool(call)).content);
  }
  const [tools, expected] = [await client.listTools(), await old.listTools()];
  assert.deepEqual(
    tools.tools.map(({ name }) => name),
    expected.tools.map(({ name }) => name),
  );

  const { uri } = (await client.listResources()).resources[0];
  const updated = new Promise((resolve) => {
    client.setNotificationHandler("notifications/resources/updated", ({ params }) =>
      resolve(params.uri),
    );
  });
  await client.listen({ resourceSubscriptions: [uri] });
  await client.callTool({ name: "toggle-subscriber-updates", arguments: {} });
  assert.equal(await updated, uri);
});
