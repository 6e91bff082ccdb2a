// The manual as the tests of this folder see it: each page with its links, its anchors and its examples. checks/ says what
// makes one of those right. Each test file runs a check on the manual, and shows on wrong input that the check can fail.
// Titles start with the page's path, so `-t guides/jobs` picks the tests of one page.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import GithubSlugger from "github-slugger";
import { marked } from "marked";
import { ROOT } from "../support/basics.ts";

/** README.md, CHANGELOG.md and every page under docs/. */
export function readPages() {
  const docs = readdirSync(join(ROOT, "docs"), { recursive: true }).map((name) => `docs/${name}`);
  return ["README.md", "CHANGELOG.md", ...docs.sort()]
    .filter((path) => path.endsWith(".md") && existsSync(join(ROOT, path)))
    .map((path) => parsePage(path, readFileSync(join(ROOT, path), "utf8")));
}

/** The examples of every page that are in one of these languages. */
export function examplesIn(...languages) {
  return readPages()
    .flatMap((page) => page.examples)
    .filter((example) => languages.includes(example.language));
}

/** `path` starts from the repository's root. */
export function parsePage(path, markdown) {
  const tokens = [];
  marked.walkTokens(marked.lexer(markdown), (token) => void tokens.push(token));
  const ofType = (...types) => tokens.filter((token) => types.includes(token.type));
  const slugger = new GithubSlugger();
  const inHtml = ofType("html").flatMap(({ raw }) => [...raw.matchAll(/\b(?:href|src)="([^"]*)"/g)]);
  return {
    path,
    markdown,
    anchors: ofType("heading").map((heading) => slugger.slug(shownText(heading))),
    links: [...ofType("link", "image").map(({ href }) => href), ...inHtml.map(([, address]) => address)],
    examples: examplesOf(path, markdown, ofType("code")),
  };
}

/** The example of a made-up page that has this one block, after any `earlier` text. `info` is what follows the fence. */
export function madeUpExample(info, code, earlier = "") {
  return parsePage("docs/made-up.md", `${earlier}\n\`\`\`${info}\n${code}\n\`\`\`\n`).examples.at(-1);
}

/** A heading without its markup, from which GitHub makes the anchor. */
function shownText(token) {
  if (token.type === "html") return "";
  return token.tokens ? token.tokens.map(shownText).join("") : token.text;
}

/** An example's `files` are those that the earlier `file=NAME` blocks of its page have made. */
function examplesOf(path, markdown, blocks) {
  const files = {};
  let offset = 0;
  return blocks.map(({ lang = "", raw, text }) => {
    // marked keeps no positions and takes the indent off a block in a list, so the block is found a line at a time.
    const lines = raw.trim().split("\n");
    const starts = lines.map((line) => {
      const start = markdown.indexOf(line.trim(), offset);
      offset = start + line.trim().length;
      return start;
    });
    const [language, ...tags] = lang.split(/\s+/);
    const example = {
      title: `${path}:${markdown.slice(0, starts[0]).split("\n").length}`,
      isInTutorial: path.startsWith("docs/tutorials/"),
      isClosed: lines.length > 1 && /^(`{3,}|~{3,})$/.test(lines.at(-1).trim()),
      language,
      tags,
      file: tags.find((tag) => tag.startsWith("file="))?.slice("file=".length),
      code: `${text}\n`,
      files: { ...files },
    };
    if (example.file) files[example.file] = example.code;
    return example;
  });
}
