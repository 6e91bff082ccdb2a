import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { ROOT } from "../../support/basics.ts";

const HAS_SCHEME = /^[a-z][a-z\d+.-]*:/i;

/** Each link or image of the page that leads nowhere, with the reason. `pages` are those whose headings are known. */
export function brokenLinks(page, pages) {
  return page.links.flatMap((link) => {
    const problem = HAS_SCHEME.test(link) ? externalProblem(link) : localProblem(page, link, pages);
    return problem ? [`${link}: ${problem}`] : [];
  });
}

/** The `docs/…` paths in a source file's text that lead nowhere. */
export function brokenMentions(text, pages) {
  const links = text.match(/(?<![\w/.-])docs\/[\w/-]+\.\w+(#[\w-]+)?/g) ?? [];
  return brokenLinks({ path: "README.md", links }, pages);
}

/** The paths of the pages to which no chain of links leads from the README. */
export function unreachablePages(pages) {
  const reached = new Set(["README.md"]);
  for (const path of reached) {
    const page = pages.find((each) => each.path === path);
    for (const link of page?.links ?? []) if (!HAS_SCHEME.test(link)) reached.add(targetOf(page, link).path);
  }
  return pages.map((page) => page.path).filter((path) => !reached.has(path));
}

/** Only the form is checked. Fetching would make the test depend on other people's servers. */
function externalProblem(link) {
  const isWellFormed = /^(https?:\/\/[^\s/]\S*|mailto:\S+@\S+)$/.test(link) && URL.canParse(link);
  return isWellFormed ? undefined : "not a well-formed web or mail address";
}

function localProblem(page, link, pages) {
  const { path, anchor } = targetOf(page, link);
  if (link === "") return "empty";
  if (link.startsWith("/") || path.startsWith("..")) return "not a relative path inside the repository";
  const target = pages.find((each) => each.path === path);
  if (!target && !existsSync(join(ROOT, path))) return "no such file";
  return anchor === undefined || target?.anchors.includes(anchor) ? undefined : "no such heading";
}

function targetOf(page, link) {
  const [file, anchor] = link.split("#").map(decodeURIComponent);
  return { path: file ? join(dirname(page.path), file) : page.path, anchor };
}
