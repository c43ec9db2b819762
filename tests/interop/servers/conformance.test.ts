// The official suite's server scenarios give the same results through Keyward as they do directly.

import assert from "node:assert/strict";
import { join } from "node:path";
import { type TestContext, test } from "node:test";
import { REVISIONS, type Revision } from "./support/client.ts";
import { withoutAuthentication } from "./support/keyward.ts";
import { freePort, start } from "./support/service.ts";
import { type Check, type Checks, runSuite } from "./support/suite.ts";

const SERVER = ["node", join(import.meta.dirname, "upstreams/conformance/main.ts")];
const PASSING_AT_LEAST: Record<Revision, number> = { "2025-11-25": 84, "2026-07-28": 152 };
/** These judge how a server opens and closes a session's event streams, which a stdio child does not have. */
const OF_STREAMS: Record<Revision, string[]> = {
  "2025-11-25": ["server-sse-polling", "server-sse-multiple-streams"],
  "2026-07-28": [],
};

function statusOf(check: Check | undefined): string {
  return check?.status ?? "absent";
}

function assertSame(direct: Checks, through: Checks): void {
  const differences: string[] = [];
  for (const key of new Set([...direct.keys(), ...through.keys()])) {
    const [before, after] = [statusOf(direct.get(key)), statusOf(through.get(key))];
    if (after !== before) {
      const { name = "", errorMessage = "" } = through.get(key) ?? {};
      differences.push(`${key}: ${before} directly, ${after} through Keyward. ${name} ${errorMessage}`);
    }
  }
  assert(differences.length === 0, differences.join("\n"));
}

async function serve(t: TestContext, mode: "http" | "json"): Promise<URL> {
  const port = await freePort();
  await start(t, { command: [...SERVER, mode, String(port)] }, port);
  return new URL(`http://127.0.0.1:${port}/mcp`);
}

/** `direct`, with the scenarios of streams as they go for the same server when it has none to open or close. */
async function withoutStreams(t: TestContext, direct: Checks, revision: Revision): Promise<Checks> {
  const [url, checks] = [await serve(t, "json"), new Map(direct)];
  for (const scenario of OF_STREAMS[revision]) {
    for (const key of direct.keys()) if (key.startsWith(`${scenario}/`)) checks.delete(key);
    for (const [key, check] of await runSuite(url, revision, scenario)) checks.set(key, check);
  }
  return checks;
}

for (const revision of REVISIONS) {
  test(`the scenarios of ${revision}`, async (t) => {
    const url = await serve(t, "http");
    const direct = await runSuite(url, revision);

    await t.test("pass directly", () => {
      const unmet = [...direct].filter(([, { status }]) => status === "FAILURE" || status === "WARNING");
      assert.deepEqual(
        unmet.map(([key, { errorMessage }]) => `${key}: ${errorMessage}`),
        [],
      );
      const passing = [...direct.values()].filter(({ status }) => status === "SUCCESS").length;
      assert(passing >= PASSING_AT_LEAST[revision], `only ${passing} checks pass`);
      t.diagnostic(`${passing} of ${direct.size} checks pass directly`);
    });

    await t.test("give the same results with the server as an HTTP upstream", async (inner) => {
      assertSame(direct, await runSuite(await withoutAuthentication(inner, url), revision));
    });

    await t.test("give the same results with the server as a stdio child", async (inner) => {
      const keyward = await withoutAuthentication(inner, { command: [...SERVER, "stdio"] });
      assertSame(await withoutStreams(inner, direct, revision), await runSuite(keyward, revision));
    });
  });
}
