// The official Python client, in `python_client.py`.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { callback, freePort, until } from "../support/scope.ts";
import type { Driver, Installed, Setup } from "./driver.ts";

/** With `BrowserAuth`, which listens for the redirect itself. */
export const python: Driver = (setup) => start(setup);

/** With the deprecated `OAuthClientProvider`, which existing programs use. */
export const olderPython: Driver = async (setup) => start(setup, await callback(setup.scope));

async function start(setup: Setup, redirect?: { uri: string; answers: URLSearchParams[] }): Promise<Installed> {
  const { scope, url, protocol, browse, document, machine } = setup;
  const settings = { url, protocol, port: await freePort(), document, machine, redirect: redirect?.uri };
  const child = spawn(
    join(import.meta.dirname, "../.venv/bin/python"),
    [join(import.meta.dirname, "python_client.py"), JSON.stringify(settings)],
    { env: {}, stdio: ["pipe", "pipe", "inherit"] },
  );
  scope.after(() => child.kill());
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  const tell = (message: object) => child.stdin.write(`${JSON.stringify(message)}\n`);

  async function ask(command: object): Promise<string> {
    tell(command);
    for (;;) {
      const { value, done } = await lines.next();
      assert(!done, "the Python client exited");
      const said = JSON.parse(value);
      if ("answer" in said) return said.answer;
      await browse(said.browse);
      if (redirect) tell(Object.fromEntries(await until("the redirect", () => redirect.answers.pop())));
    }
  }
  return {
    async connect() {
      assert.equal(await ask({ connect: true }), protocol);
      return {
        call: (tool, args = {}) => ask({ tool, args }),
        close: async () => assert.equal(await ask({ close: true }), "closed"),
      };
    },
  };
}
