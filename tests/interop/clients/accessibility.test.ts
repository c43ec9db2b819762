// Every page, in light and dark, on a desktop and a phone.

import axe from "axe-core";
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { inTab, LOOKS, shared } from "./support/browser.ts";
import { tour } from "./support/tour.ts";

const browser = await shared({ after });

test("no page has an axe-core violation, a CSP violation or a sideways scroll", async (t) => {
  const faults: string[] = [];
  let pages = 0;
  await inTab(browser, (page) =>
    tour(t, page, async (name) => {
      pages += 1;
      await page.evaluate(axe.source);
      for (const look of LOOKS) {
        await look.apply(page);
        const { violations, passes, overflows } = await page.evaluate(async () => {
          const results = await (window as unknown as { axe: typeof axe }).axe.run({ resultTypes: ["violations"] });
          const { scrollWidth, clientWidth } = document.documentElement;
          return { violations: results.violations, passes: results.passes.map(({ id }) => id), overflows: scrollWidth > clientWidth };
        });
        assert(passes.includes("color-contrast"), `axe-core measured nothing on ${name}`);
        if (overflows) faults.push(`${name}, ${look.name}: wider than the screen`);
        for (const { id, nodes } of violations) faults.push(`${name}, ${look.name}: ${id} at ${nodes[0].html}`);
      }
    }),
  );
  assert.deepEqual(faults, []);
  t.diagnostic(`${pages} pages`);
});
