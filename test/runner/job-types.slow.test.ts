import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { mkdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { folder, needs, ROOT } from "../support/basics.ts";

/** It names its own type, in each of the ways that make the compiler work out a handler's result from a call on the job. */
const JOBS = `
  import type { Job as AnyJob } from "millrace";
  import { z } from "zod";
  export type Job = AnyJob<{ db: string }, typeof import("./jobs.ts")>;

  export const setup = () => ({ db: "" });
  export const LIMIT = 5;
  export function tidy() {}
  export const again = (data: { left: number }, job: Job) => job.enqueue("again", { left: data.left - 1 });
  export const ping = async (_data: undefined, job: Job) => job.enqueueBatch([{ name: "pong" }], { onEnd: { name: "ping" } });
  export function pong(_data: unknown, job: Job) {
    return job.step("back", () => job.enqueueBatch([{ name: "ping" }]));
  }
  export function sized(data: { width: number }, job: Job) {
    return job.enqueue("sized", {});
  }
  sized.schema = z.object({ width: z.number().default(1) });

  export async function welcome(data: { to: string }, job: Job) {
    job.enqueue("welcome", data, { queue: "mail", key: "k", runAt: new Date() });
    job.enqueue("tidy");
    job.enqueueBatch([1, 2].map((left) => ({ name: "again", data: { left }, queue: "q" })));
    const user = await job.step("create", async () => ({ id: 1, at: new Date() }));
    const at: string = user.at;
    const nothing: null = await job.step("nothing", () => {});
    const total: number | undefined = job.batch?.total;
    // @ts-expect-error
    user.at.getTime();
    // @ts-expect-error
    job.enqueue("welcom", data);
    // @ts-expect-error
    job.enqueue("welcome", { to: 1 });
    // @ts-expect-error
    job.enqueue("welcome");
    // @ts-expect-error
    job.enqueue("setup");
    // @ts-expect-error
    job.enqueue("LIMIT");
    // @ts-expect-error
    job.enqueue("sized", { width: "1" });
    // @ts-expect-error
    job.enqueue("tidy", undefined, { delay: 1 });
    // @ts-expect-error
    job.enqueueBatch([{ name: "again", data }]);
    // @ts-expect-error
    job.enqueueBatch([{ name: "tidy", debounce: { key: "k", seconds: 1 } }]);
    // @ts-expect-error
    job.enqueueBatch([], { onEnd: { name: "tidi" } });
    return user;
  }`;

const USES = `
  import { createClient, type Job, type JobOptions, type Middleware } from "millrace";
  import { runHandler } from "millrace/testing";
  import * as handlers from "./jobs.ts";

  export function asReleased(job: Job, withContext: Job<{ db: string }>, name: string, typed: handlers.Job) {
    job.enqueue(name);
    job.enqueue("anything", { at: "all" }, { queue: "q" });
    job.enqueueBatch([{ name, data: 1 }], { onEnd: { name } });
    const enqueue: (name: string, data?: unknown, options?: JobOptions) => void = withContext.enqueue;
    const standIn: Pick<Job, "enqueue"> = { enqueue };
    const inferred: Pick<Job, "enqueue"> = { enqueue: (name, data, options) => [name.length, data, options?.queue] };
    const parameters: Parameters<Job["enqueue"]> = [name, 1, { queue: "q" }];
    const wider: Job[] = [withContext, typed];
    const sameContext: Job<{ db: string }> = typed;
  }
  export const generic = <Context, Data>(job: Job<Context>, data: Data) => job.enqueue("any", data);
  export const middleware: Middleware<{ db: string }> = (job, next) => job.step(job.context.db, next);

  const { result } = await runHandler(handlers.welcome, { to: "a" }, { context: { db: "" }, handlers });
  const id: number = result.id;
  await createClient<typeof handlers>().enqueue("q", "again", { left: 1 });`;

test("a handlers module can type its own follow-ups", needs("bun"), () => {
  const compilerOptions = { typeRoots: [join(ROOT, "node_modules")] };
  const include = ["**/*.ts", join(ROOT, "src/**/*.d.ts")];
  const dir = folder({
    "jobs.ts": JOBS,
    "uses.ts": USES,
    "package.json": '{"type":"module"}',
    "tsconfig.json": JSON.stringify({
      extends: join(ROOT, "tsconfig.json"),
      compilerOptions,
      include,
      exclude: ["node_modules"],
    }),
  });
  mkdirSync(join(dir, "node_modules"));
  symlinkSync(ROOT, join(dir, "node_modules/millrace"));
  symlinkSync(join(ROOT, "node_modules/zod"), join(dir, "node_modules/zod"));
  const { stdout, status } = spawnSync("bun", ["x", "tsc", "-p", dir], { cwd: ROOT, encoding: "utf8" });
  assert.equal(status, 0, stdout);
});
