// Handlers for tests of whole managers. `gate` in a job's data is the address of a test's gate.
import process from "node:process";
import { threadId } from "node:worker_threads";
import { enqueue, jobTask } from "../../src/airlock/index.ts";

const post = (url, job, more = {}, signal = undefined) => {
  const facts = { id: job.id, queue: job.queue, attempt: job.attempt, thread: `${process.pid}/${threadId}`, ...more };
  return fetch(url, { method: "POST", body: JSON.stringify(facts), signal }).then((reply) => reply.text());
};
const forever = () => new Promise(() => {});

export const echo = (data) => data;

export const whereAmI = () => `${process.pid}/${threadId}`;

/** Waits at the gate, or until its signal aborts. */
export async function held({ gate, followUp }, job) {
  if (followUp) job.enqueue("echo", { from: job.id, attempt: job.attempt });
  await post(gate, job, {}, job.signal);
  return whereAmI();
}

/** Waits at the gate, whatever its signal says. */
export async function stubborn({ gate, followUp }, job) {
  if (followUp) job.enqueue("echo", { thread: whereAmI() });
  await post(gate, job);
  return whereAmI();
}

export async function note({ gate }, job) {
  await post(`${gate}/note`, job);
}

export async function sleep({ seconds }) {
  await new Promise((resolve) => setTimeout(resolve, seconds * 1000));
}

export function flaky({ failures }, job) {
  job.enqueue("echo", { from: job.id, attempt: job.attempt });
  if (job.attempt <= failures) throw new Error(`attempt ${job.attempt} went wrong`);
}

export function viaAirlock({ queue }) {
  enqueue(echo, "by function");
  enqueue(jobTask("echo", { queue }), "by name");
}

export function viaClosure() {
  enqueue(function notAJob() {});
}

export function followWith({ name, data, options }, job) {
  job.enqueue(name, data, options);
}

export const hang = forever;

export function spin() {
  for (;;) {}
}

export async function exit({ gate } = {}, job = undefined) {
  if (gate) await post(gate, job);
  process.exit(3);
}

export function giveUp(_data, job) {
  job.fail("no such customer");
}

export async function backOff({ gate, seconds, holdQueue }, job) {
  await post(`${gate}/note`, job);
  if (job.lastCheckpoint) return job.attempt;
  await job.checkpoint(true);
  try {
    job.retryAfter(seconds, { holdQueue });
  } catch {
    return "a handler's own catch must not undo it";
  }
}

export async function resumable({ gate }, job) {
  if (job.lastCheckpoint) return { resumedFrom: job.lastCheckpoint };
  for (let done = 1; done <= 50; done++) job.progress({ done });
  await job.checkpoint({ row: 50 });
  await post(gate, job);
  throw new Error("cut short");
}

export const readSetting = ({ key }, job) => job.settings.getOption(key, "unset");

const hoard = [];
export function leak({ megabytes }) {
  for (let count = 0; count < megabytes; count++) hoard.push(new Array(131_072).fill(count + 0.5));
  return whereAmI();
}
