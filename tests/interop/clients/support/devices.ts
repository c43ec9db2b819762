// The part of the tour on which a person answers devices.

import type { Page } from "playwright-core";
import { press, signIn } from "./browser.ts";
import type { Scope } from "./scope.ts";
import { Keyward } from "./server.ts";
import type { Stop } from "./team.ts";

const GRANT = "urn:ietf:params:oauth:grant-type:device_code";

export async function devices(scope: Scope, page: Page, stop: Stop): Promise<void> {
  const server = await Keyward.start(scope, { config: "[oauth]\ndevice_flow = true" });
  async function post(path: string, body: object): Promise<Record<string, string>> {
    const headers = { "content-type": "application/json", "user-agent": "keyward-sdk/0.1.0" };
    return (await fetch(server.url + path, { method: "POST", headers, body: JSON.stringify(body) })).json();
  }
  async function enter(code: string): Promise<void> {
    await page.getByLabel("Code").fill(code);
    await press(page, "Continue");
  }

  const login = await post("/api/v1/auth/device", {});
  await page.goto(login.verification_uri);
  await signIn(page);
  await stop("device-code", "Connect a device");
  await enter("BBBB-BBBB");
  await stop("device-code-wrong", "Connect a device");
  await enter(login.user_code.toLowerCase());
  await stop("device-login", "Sign in on a device");
  await press(page, "Deny");
  await stop("device-denied", "Denied");

  // Allowed in another tab, and collected, before this one denies it.
  const regretted = await post("/api/v1/auth/device", {});
  await page.goto(regretted.verification_uri_complete);
  const other = await page.context().newPage();
  await other.goto(regretted.verification_uri_complete);
  await press(other, "Allow");
  await other.close();
  await post("/api/v1/auth/device/token", { device_code: regretted.device_code });
  await press(page, "Deny");
  await page.getByText("is now signed out").waitFor();
  await stop("device-signed-out", "Denied");

  const metadata = { client_name: "Notebook", grant_types: [GRANT], token_endpoint_auth_method: "none" };
  const { client_id } = await post("/oauth/register", metadata);
  await page.goto((await post("/oauth/device_authorization", { client_id })).verification_uri_complete);
  await stop("device-consent", "Allow Notebook");
  await press(page, "Allow");
  await stop("device-allowed", "Allowed");
}
