import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import process from "node:process";
import { text } from "node:stream/consumers";
import { describe, it } from "node:test";
import { z } from "zod";
import { VARIABLES } from "../../src/config/environment.ts";
import { loadConfig } from "../../src/config/load.ts";
import { configSchema } from "../../src/config/schema/config.ts";
import { folder, queueConfig, ROOT } from "../support/basics.ts";

const pages = new Map(
  ["README.md", ...readdirSync(join(ROOT, "docs"), { recursive: true }).map((name) => `docs/${name}`)]
    .filter((path) => path.endsWith(".md"))
    .map((path) => [path, readFileSync(join(ROOT, path), "utf8")]),
);

/** A user's project, with millrace and what the examples import installed. */
function project(files) {
  const dir = folder(files);
  mkdirSync(join(dir, "node_modules"));
  symlinkSync(ROOT, join(dir, "node_modules/millrace"));
  for (const name of ["zod", "hono"]) symlinkSync(join(ROOT, "node_modules", name), join(dir, "node_modules", name));
  return dir;
}

// A block is tagged `run` (a program), `config` (a config file) or `file=NAME` (there for the later blocks of its page).
for (const [page, markdown] of pages) {
  const files = {};
  for (const block of markdown.matchAll(/^```(ts|json) (run|config|file=\S+)\n([\s\S]*?)^```$/gm)) {
    const [, language, tag, code] = block;
    const title = `${page}:${markdown.slice(0, block.index).split("\n").length}`;
    const earlier = { ...files };
    if (tag.startsWith("file=")) files[tag.slice("file=".length)] = code;
    else if (tag === "config") {
      it(`${title} is a valid config`, async () => {
        const name = `millrace.config.${language}`;
        const config = await loadConfig({ file: join(project({ ...earlier, [name]: code }), name), environment: {} });
        assert.ok(config.queues.length > 0 || config.discover);
      });
    } else {
      it(`${title} runs`, async () => {
        const cwd = project({ ...earlier, "example.ts": code });
        const child = spawn(process.execPath, ["example.ts"], {
          cwd,
          stdio: ["ignore", "ignore", "pipe"],
          timeout: 120_000,
        });
        const [stderr, [exitCode]] = await Promise.all([text(child.stderr), once(child, "close")]);
        assert.equal(exitCode, 0, stderr);
      });
    }
  }
}

describe("the docs", () => {
  it("link only to files and headings that exist, and the README lists every page", () => {
    const anchorsOf = (markdown) =>
      [...markdown.matchAll(/^#+ (.*)$/gm)].map(([, heading]) =>
        heading
          .toLowerCase()
          .replace(/[^\w -]/g, "")
          .replaceAll(" ", "-"),
      );
    const broken = [...pages].flatMap(([page, markdown]) =>
      [...markdown.matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].flatMap(([link, target, anchor]) => {
        const path = target ? join(dirname(page), target) : page;
        const exists = existsSync(join(ROOT, path)) && (!anchor || anchorsOf(pages.get(path) ?? "").includes(anchor));
        return exists ? [] : [`${page}: ${link}`];
      }),
    );
    assert.deepEqual(broken, []);
    assert.deepEqual(
      [...pages.keys()].filter((page) => page !== "README.md" && !pages.get("README.md").includes(`(${page})`)),
      [],
    );
  });

  const configuration = pages.get("docs/reference/configuration.md");
  const rows = new Map(
    [...configuration.matchAll(/^\| `([\w.]+)` \|([^|]*)\|/gm)].map(([, key, value]) => [key, value.trim()]),
  );

  it("name every config key and variable, and no other", () => {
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

  it("give the defaults that the code has", () => {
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
