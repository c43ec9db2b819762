// Signing in to the pages through a real OpenID provider.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import type { Page } from "playwright-core";
import { client } from "./apps/typescript.ts";
import { register } from "./support/app.ts";
import { heading, inTab, press, shared } from "./support/browser.ts";
import { withProvider } from "./support/provider.ts";

const browser = await shared({ after });
const server = await withProvider({ after });

async function signInAs(page: Page, url: string, subject: string): Promise<void> {
  await page.goto(url);
  await page.getByRole("link", { name: "Continue with Example ID" }).click();
  await page.getByRole("link", { name: subject }).click();
  await page.waitForURL(`${server.url}/**`);
}

test("an allowed person goes through the provider and consent to a tool call, as one account", async (t) => {
  const browse = (url: string) =>
    inTab(browser, async (page) => {
      await signInAs(page, url, "colleague");
      assert.equal(await heading(page), "Allow TypeScript client to connect?");
      await press(page, "Allow");
    });
  const whoami = async () => {
    const installed = await client({ scope: t, url: server.mcpUrl, protocol: "2026-07-28", browse });
    return JSON.parse(await (await installed.connect()).call("whoami"));
  };
  const [first, second] = [await whoami(), await whoami()];
  assert.equal(first.email, "grace@example.com");
  assert.equal(second.id, first.id);
});

for (const [what, subject, message] of [
  ["an email off the allow-list", "stranger", /not allowed on this server/],
  ["the owner's email, unverified,", "unverified", /has not verified your email/],
] as const) {
  test(`${what} is refused, and signs nobody in`, async (t) => {
    const flow = (await register(t, server)).begin();
    await inTab(browser, async (page) => {
      await signInAs(page, flow.url, subject);
      assert.match(await page.getByRole("alert").innerText(), message);
      await page.goto(flow.url);
      assert.equal(await heading(page), "Sign in");
    });
    assert.deepEqual(flow.answers(), []);
  });
}
