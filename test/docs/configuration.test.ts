import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, it } from "node:test";
import { z } from "zod";
import { VARIABLES } from "../../src/config/environment.ts";
import { configSchema } from "../../src/config/schema/config.ts";
import { queueConfig, ROOT } from "../support/basics.ts";

const PAGE = "docs/reference/configuration.md";

describe(PAGE, () => {
  const configuration = readFileSync(join(ROOT, PAGE), "utf8");
  const rows = new Map(
    [...configuration.matchAll(/^\| `([\w.]+)` \|([^|]*)\|/gm)].map(([, key, value]) => [key, value.trim()]),
  );

  it("names every config key and variable, and no other", () => {
    const { properties } = z.toJSONSchema(configSchema, { io: "input", unrepresentable: "any" });
    const ownPage = ["alerts", "history"];
    const keysOf = (shape) =>
      Object.entries(shape).flatMap(([key, { properties }]) =>
        properties && !ownPage.includes(key) ? Object.keys(properties).map((inner) => `${key}.${inner}`) : [key],
      );
    const queue = properties.queues.additionalProperties.anyOf.find((each) => each.properties);
    const known = new Set([...keysOf(properties), ...keysOf(queue.properties), ...VARIABLES.map(([name]) => name)]);
    const profiles = /^(interactive|critical|balanced|bursty|background|exclusive|MILLRACE_CONFIG)$/;
    assert.deepEqual([...rows.keys()].filter((key) => !profiles.test(key)).sort(), [...known].sort());
  });

  it("gives the defaults that the code has", () => {
    const { sla, workers, jobs, scaling } = queueConfig();
    const parsed = configSchema.parse({});
    const sections = { ...parsed, sla, workers, jobs, scaling: { ...scaling, ...parsed.scaling } };
    const defaults = Object.entries(sections).flatMap(([section, values]) =>
      Object.entries(typeof values === "object" ? values : {}).map(([key, value]) => [`${section}.${key}`, value]),
    );
    const checked = defaults.filter(([key, value]) => rows.has(key) && typeof value !== "object");
    assert.ok(checked.length > 40);
    assert.deepEqual(
      checked.map(([key]) => [key, rows.get(key).replace(/[`,]/g, "")]),
      checked.map(([key, value]) => [key, String(value)]),
    );
  });
});
