// The official conformance suite's scenarios for an authorization server.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { allow, shared } from "./support/browser.ts";
import { freePort, until } from "./support/scope.ts";
import { Keyward } from "./support/server.ts";

const SUITE = join(import.meta.dirname, "node_modules/@modelcontextprotocol/conformance/dist/index.js");
const browser = await shared({ after });

// The client is public: the suite never sends a secret to a server that also lists the method `none`.
test("both conformance scenarios pass with no failure or warning", async (t) => {
  const server = await Keyward.start(t);
  const client = await server.addClient("Conformance", "--redirect-uri", "http://127.0.0.1/callback", "--public");
  const results = mkdtempSync(join(tmpdir(), "keyward-conformance-"));
  t.after(() => rmSync(results, { recursive: true }));

  const suite = spawn(process.execPath, [
    SUITE,
    "authorization",
    `--url=${server.url}`,
    `--resource=${server.mcpUrl}`,
    `--port=${await freePort()}`,
    `--output-dir=${results}`,
    `--client-id=${client.client_id}`,
  ]);
  t.after(() => suite.kill());
  const closed = once(suite, "close");
  let output = "";
  for (const stream of [suite.stdout, suite.stderr]) stream.on("data", (text) => (output += text));
  await allow(browser, await until("a URL to visit", () => /^(http\S+\/oauth\/authorize\?\S+)\n/m.exec(output)?.[1]));
  assert.equal((await closed)[0], 0, output);

  const checks: { id: string; status: string }[] = readdirSync(results, { recursive: true, encoding: "utf8" })
    .filter((file) => file.endsWith("checks.json"))
    .flatMap((file) => JSON.parse(readFileSync(join(results, file), "utf8")));
  for (const id of ["authorization-server-metadata", "authorization-code-grant"]) {
    assert(checks.some((check) => check.id === id), `${id} did not run: ${output}`);
  }
  assert.deepEqual(checks.filter((check) => check.status !== "SUCCESS"), []);
  t.diagnostic(`${checks.length} checks`);
});
