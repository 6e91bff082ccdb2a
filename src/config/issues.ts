import { z } from "zod";
import { suggestion } from "../util/text.ts";
import { schemasAt } from "./schema/paths.ts";

export interface Problem {
  /** Such as `queues.emails.workers.min`; empty for the whole. */
  field: string;
  message: string;
}

/** These keys of a queue, or of `cluster`, take values so unlike that the nearest kind would be a poor guess. */
const FORMS = new Map<unknown, string>([
  ["observe", 'true, { type: "laravel" | "sidekiq" | "celery" | "bullmq", url }, or { read() }'],
  ["fleet", '{ type: "command", command }, { type: "kubernetes", deployment }, or { count(), resize(workers) }'],
]);

/** Turns zod's issues into sentences that name the key, and suggest the nearest known one. Values are never quoted. */
export function describeIssues(schema: z.core.$ZodType, issues: readonly z.core.$ZodIssue[]): Problem[] {
  return issues.flatMap((issue) => describe(schema, issue, issue.path));
}

function describe(root: z.core.$ZodType, issue: z.core.$ZodIssue, path: PropertyKey[]): Problem[] {
  const field = path.map(String).join(".");
  if (issue.code === "unrecognized_keys") {
    return issue.keys.map((key) => {
      const unknown = [...path, key.slice(0, 100)].map(String).join(".");
      return { field: unknown, message: `${unknown} is not a known key${pointer(root, path, key)}` };
    });
  }
  if (issue.code === "invalid_type" && field && issue.message.endsWith("received undefined")) {
    return [{ field, message: `${field} is missing` }];
  }
  const inner =
    issue.code === "invalid_key" ? issue.issues : issue.code === "invalid_union" ? closest(issue.errors) : [];
  const forms = path.length === 3 || path[0] === "cluster" ? FORMS.get(path.at(-1)) : undefined;
  if (forms && inner.some(isOfNoForm)) return [{ field, message: `${field} must be ${forms}` }];
  if (inner.length > 0) return inner.flatMap((each) => describe(root, each, [...path, ...each.path]));
  const problem = issue.message
    .replace(/^Invalid (input|option): /, "")
    .replace("expected record", "expected an object of names")
    .replace(/^[A-Z](?=[a-z])/, (c) => c.toLowerCase());
  return [{ field, message: field ? `${field}: ${problem}` : problem }];
}

/** The value is not an object, or has no known `type`. */
function isOfNoForm({ path, code }: z.core.$ZodIssue): boolean {
  return path.length === 0 ? code === "invalid_type" : path[0] === "type";
}

/** Where an unknown key belongs: one section down, or under a name that is close, or else among the keys that there are. */
function pointer(root: z.core.$ZodType, path: PropertyKey[], key: string): string {
  const keysAt = (...at: PropertyKey[]) =>
    schemasAt(root, at).flatMap((each) => (each instanceof z.ZodObject ? Object.keys(each.shape) : []));
  const known = [...new Set(keysAt(...path))];
  const section = known.find((name) => keysAt(...path, name).includes(key));
  if (section) return `; did you mean "${section}.${key}"?`;
  return suggestion(key, known) || (known.length > 0 ? `; the keys are ${known.join(", ")}` : "");
}

/** Of a union's branches, the one that the user most likely meant: it took the kind of value, and found least wrong. */
function closest(branches: z.core.$ZodIssue[][]): z.core.$ZodIssue[] {
  const weight = (issue: z.core.$ZodIssue) => {
    // A URL's scheme says more of which branch is meant than the keys beside it do.
    if (issue.code === "invalid_format" && issue.path[0] === "url") return 1.5;
    if (issue.path.length > 0 || issue.code === "unrecognized_keys") return 1;
    return issue.code === "invalid_type" || issue.code === "custom" ? 10_000 : 1000;
  };
  const total = (issues: z.core.$ZodIssue[]) => issues.reduce((sum, issue) => sum + weight(issue), 0);
  return branches.toSorted((a, b) => total(a) - total(b))[0] ?? [];
}
