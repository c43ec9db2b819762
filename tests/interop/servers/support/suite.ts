// Running the official conformance suite's server scenarios.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import type { Revision } from "./client.ts";
import { scratch } from "./service.ts";

export interface Check {
  id: string;
  status: string;
  errorMessage?: string;
  name: string;
}

/** Each check under `scenario/id`, with a number added where a scenario repeats an id. */
export type Checks = Map<string, Check>;

/** All the scenarios, or `only` that one. */
export async function runSuite(url: URL, revision: Revision, only?: string): Promise<Checks> {
  const results = scratch();
  const chosen = only ? `--scenario=${only}` : "--suite=all";
  const options = [`--url=${url}`, chosen, `--spec-version=${revision}`, `--output-dir=${results}`];
  await once(spawn("conformance", ["server", ...options], { stdio: ["ignore", "ignore", "inherit"] }), "close");

  const checks: Checks = new Map();
  for (const directory of readdirSync(results)) {
    const scenario = /^server-(.+)-\d{4}-\d\d-\d\dT/.exec(directory)?.[1] ?? assert.fail(`what is ${directory}?`);
    const listed: Check[] = JSON.parse(readFileSync(join(results, directory, "checks.json"), "utf8"));
    // INFO is a record of the traffic, and no verdict.
    for (const check of listed.filter(({ status }) => status !== "INFO")) {
      const name = `${scenario}/${check.id}`;
      let key = name;
      for (let repeat = 2; checks.has(key); repeat += 1) key = `${name}#${repeat}`;
      checks.set(key, check);
    }
  }
  return checks;
}
