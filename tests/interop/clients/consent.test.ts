// Set-up, sign-in and consent in Chromium. `inTab` also fails a test on any CSP violation.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { register, whoami } from "./support/app.ts";
import { heading, inTab, press, shared, signIn, tabTo, watchedTab } from "./support/browser.ts";
import { listen, until } from "./support/scope.ts";
import { Keyward, OWNER } from "./support/server.ts";

const browser = await shared({ after });
const server = await Keyward.start({ after });
const SIGNED_IN = { status: 200, email: OWNER.email };

test("the first-run link creates the owner, once", async (t) => {
  const fresh = await Keyward.start(t, { firstRun: true });
  const link = await fresh.setupLink();
  await inTab(browser, async (page) => {
    await page.goto(link);
    await page.getByLabel("Email").fill(OWNER.email);
    await page.getByLabel("Password").fill(OWNER.password);
    await press(page, "Create account");
    assert.equal(await heading(page), "Connect");
    assert((await page.locator("main").innerText()).includes(fresh.mcpUrl));

    await press(page, "Sign out");
    assert.equal((await page.goto(link))?.status(), 403);
    await page.getByRole("link", { name: "Sign in" }).click();
    await signIn(page);
    assert.equal(await heading(page), "Connect");
  });
});

test("a scope that the person unticks is not granted", async (t) => {
  const config = '[[agents]]\nid = "default"\nmcp = "builtin"\ntool_scopes = { echo = "write", whoami = "read" }';
  const flow = (await register(t, await Keyward.start(t, { config }))).begin({ scope: "mcp read write" });
  await inTab(browser, async (page) => {
    await page.goto(flow.url);
    await signIn(page);
    await page.getByRole("checkbox", { name: "Call echo" }).uncheck();
    await press(page, "Allow");
  });
  assert.equal((await flow.redeem()).scope, "mcp read");
});

for (const javaScriptEnabled of [true, false]) {
  test(`approving gives a code that works, with JavaScript ${javaScriptEnabled ? "on" : "off"}`, async (t) => {
    const flow = (await register(t, server)).begin();
    await inTab(
      browser,
      async (page) => {
        await page.goto(flow.url);
        await signIn(page, { ...OWNER, password: "not the password" });
        assert.match(await page.getByRole("alert").innerText(), /password/);
        await signIn(page);
        assert.equal(await heading(page), "Allow Notebook to connect?");
        assert.match(await page.locator("main").innerText(), /Unverified[^]*127\.0\.0\.1[^]*program on this computer/);
        assert.deepEqual(flow.answers(), []);
        await press(page, "Allow");
        assert.equal(await heading(page), "Back in the app");
      },
      { javaScriptEnabled },
    );
    assert.equal(flow.answers()[0].get("iss"), server.url);
    assert.deepEqual(await whoami(server, await flow.redeem()), SIGNED_IN);
  });
}

test("denying tells the app, and gives it no code", async (t) => {
  const flow = (await register(t, server)).begin();
  await inTab(browser, async (page) => {
    await page.goto(flow.url);
    await signIn(page);
    await press(page, "Deny");
  });
  const answers = flow.answers().map((answer) => ["error", "iss", "code"].map((name) => answer.get(name)));
  assert.deepEqual(answers, [["access_denied", server.url, null]]);
});

test("a double click posts twice, and yields one code and no error page", async (t) => {
  const flow = (await register(t, server)).begin();
  await inTab(browser, async (page) => {
    await page.goto(flow.url);
    await signIn(page);
    const box = await page.getByRole("button", { name: "Allow" }).boundingBox();
    assert(box);
    // The first answer is held back, as on a slow link, so that the second click always lands.
    const devtools = await page.context().newCDPSession(page);
    const held: string[] = [];
    devtools.on("Fetch.requestPaused", ({ requestId }) => held.push(requestId));
    await devtools.send("Fetch.enable", { patterns: [{ urlPattern: "*/oauth/consent", requestStage: "Response" }] });
    for (const clickCount of [1, 2]) {
      for (const type of ["mousePressed", "mouseReleased"] as const) {
        await devtools.send("Input.dispatchMouseEvent", { type, x: box.x + 9, y: box.y + 9, button: "left", clickCount });
      }
      await until(`answer ${clickCount}`, () => held.length === clickCount);
    }
    await devtools.send("Fetch.continueRequest", { requestId: held[1] });
    await page.getByRole("heading", { name: "Back in the app" }).waitFor();
  });
  assert.equal(flow.answers().length, 1);
  assert.deepEqual(await whoami(server, await flow.redeem()), SIGNED_IN);
});

test("two flows open in one browser each reach their own app", async (t) => {
  const flows = [(await register(t, server, "First")).begin(), (await register(t, server, "Second")).begin()];
  await inTab(browser, async (first) => {
    const second = await first.context().newPage();
    await Promise.all([first.goto(flows[0].url), second.goto(flows[1].url)]);
    await signIn(first);
    await signIn(second);
    assert.deepEqual([await heading(first), await heading(second)], ["Allow First to connect?", "Allow Second to connect?"]);
    await press(second, "Allow");
    await press(first, "Allow");
  });
  for (const flow of flows) assert.deepEqual(await whoami(server, await flow.redeem()), SIGNED_IN);
});

test("a client named with HTML stays text on every page that names it", async (t) => {
  const name = `"><img src=x onerror=alert(1)><script>alert(2)</script>`;
  const flow = (await register(t, server, name)).begin();
  await inTab(browser, async (page) => {
    const staysText = async () => {
      assert((await page.locator("main").innerText()).includes(name), page.url());
      assert.equal(await page.locator("main img, main script").count(), 0);
    };
    await page.goto(flow.url);
    await signIn(page);
    await staysText();
    await press(page, "Allow");
    await flow.redeem();
    for (const path of ["apps", "activity"]) {
      await page.goto(`${server.url}/account/${path}`);
      await staysText();
    }
  });
});

test("consent refuses to be framed, even by a site that shares its cookies", async (t) => {
  const flow = (await register(t, server)).begin();
  const framer = await listen(t, (_, response) => {
    response.setHeader("content-type", "text/html").end(`<iframe src="${flow.url.replaceAll("&", "&amp;")}"></iframe>`);
  });
  const { page, faults } = await watchedTab(browser);
  t.after(() => page.context().close());
  await page.goto(flow.url);
  await signIn(page);
  await page.goto(framer);
  assert.equal(page.frames()[1].url(), "chrome-error://chromewebdata/");
  // This also shows that the watcher which the other tests rely on does see violations.
  assert.match(await until("the violation", () => faults[0]), /frame-ancestors/);
});

test("the keyboard alone signs in, picks an agent and allows", async (t) => {
  const agents = ["notes", "default"].map((id) => `[[agents]]\nid = "${id}"\nmcp = "builtin"\n`);
  const several = await Keyward.start(t, { config: agents.join("") });
  const flow = (await register(t, several)).begin({ resource: "" });
  await inTab(browser, async (page) => {
    await page.goto(flow.url);
    await page.locator("[name=email]:focus").waitFor();
    await page.keyboard.type(OWNER.email);
    await page.keyboard.press("Tab");
    await page.keyboard.type(`${OWNER.password}\n`);
    await tabTo(page, page.getByRole("radio", { name: "notes" }));
    await page.keyboard.press("ArrowDown");
    await tabTo(page, page.getByRole("button", { name: "Allow" }));
    await page.keyboard.press("Enter");
    await page.getByRole("heading", { name: "Back in the app" }).waitFor();
  });
  assert.deepEqual(await whoami(several, await flow.redeem()), SIGNED_IN);
});

test("a flow that starts at localhost reaches a server that calls itself 127.0.0.1", async (t) => {
  const flow = (await register(t, server)).begin();
  await inTab(browser, async (page) => {
    await page.goto(flow.url.replace("127.0.0.1", "localhost"));
    await signIn(page);
    await press(page, "Allow");
  });
  assert.deepEqual(await whoami(server, await flow.redeem()), SIGNED_IN);
});
