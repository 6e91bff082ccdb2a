import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, it } from "node:test";
import { ROOT } from "../support/basics.ts";
import { brokenLinks, brokenMentions, unreachablePages } from "./checks/links.ts";
import { parsePage, readPages } from "./pages.ts";

const pages = readPages();

for (const page of pages) {
  it(`${page.path} links only to files and headings that exist`, () => assert.deepEqual(brokenLinks(page, pages), []));
}

it("README.md leads to every page", () => assert.deepEqual(unreachablePages(pages), []));

it("the source names only pages that exist", () => {
  const broken = ["src", "routes", "workers", "examples", "bench", "scripts"]
    .flatMap((name) => readdirSync(join(ROOT, name), { recursive: true, withFileTypes: true }))
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
    .flatMap((file) => brokenMentions(readFileSync(file, "utf8"), pages).map((problem) => `${file}: ${problem}`));
  assert.deepEqual(broken, []);
});

describe("the check of links", () => {
  const headings = "# A job's `meta`, *first*\n## Limits\n## Limits\n## [Größe](a.md) & more\n```sh\n# a comment\n```";
  const other = parsePage("docs/other.md", headings);
  const brokenIn = (markdown) => {
    const page = parsePage("docs/made-up/page.md", `# Top\n\n${markdown}`);
    return brokenLinks(page, [page, other]);
  };

  it("makes anchors as GitHub does", () => {
    assert.deepEqual(other.anchors, ["a-jobs-meta-first", "limits", "limits-1", "größe--more"]);
  });

  it("accepts what exists, and looks at no link inside code", () => {
    const links = "[a](#top) [b](../other.md#limits-1) ![c](../../LICENSE) [d](https://example.com/a#b)";
    assert.deepEqual(brokenIn(`${links} \`[e](gone.md)\`\n\n\`\`\`text\n[f](gone.md)\n\`\`\``), []);
  });

  for (const [markdown, problem] of [
    ["[a](gone.md)", /no such file/],
    ["![a](gone.png)", /no such file/],
    ['<img src="gone.png">', /no such file/],
    ["| a |\n|---|\n| [a](gone.md) |", /no such file/],
    ["[a][name]\n\n[name]: gone.md", /no such file/],
    ["[a](#bottom)", /no such heading/],
    ["[a](../other.md#Limits)", /no such heading/],
    ["[a](../other.md#a-comment)", /no such heading/],
    ["[a]()", /empty/],
    ["[a](../../..)", /inside the repository/],
    ["[a](/docs/other.md)", /relative path/],
    ["[a](https:/example.com)", /well-formed/],
    ["[a](htps://example.com)", /well-formed/],
  ]) {
    it(`refuses ${JSON.stringify(markdown)}`, () => assert.match(brokenIn(markdown).join(), problem));
  }

  it("finds a page that only other unreachable pages link to", () => {
    const texts = { "README.md": "[a](docs/a.md#x)", "docs/a.md": "[b](b.md)", "docs/b.md": "" };
    const apart = { "docs/c.md": "[d](d.md)", "docs/d.md": "[c](c.md) [a](a.md)" };
    const all = Object.entries({ ...texts, ...apart }).map(([path, markdown]) => parsePage(path, markdown));
    assert.deepEqual(unreachablePages(all), Object.keys(apart));
  });

  it("finds a page or heading that the source names and the docs lack", () => {
    assert.deepEqual(brokenMentions("// See docs/other.md, docs/other.md#gone and docs/gone.md.", [other]), [
      "docs/other.md#gone: no such heading",
      "docs/gone.md: no such file",
    ]);
  });
});
