import { randomInt } from "node:crypto";
import process from "node:process";
import { it } from "node:test";
import { setTimeout } from "node:timers/promises";
import { seededRandom } from "../../../src/simulator/random.ts";

function wholeNumber(name, fallback) {
  const text = process.env[name];
  if (!text) return fallback;
  if (!/^[1-9]\d{0,8}$/.test(text)) throw new Error(`${name} must be a whole number from 1, not "${text}"`);
  return Number(text);
}

const ROUNDS = wholeNumber("FAULT_ROUNDS", 1);
/** A short run is the same each time, and a long one tries new seeds. */
const FIRST_SEED = wholeNumber("FAULT_SEED", ROUNDS > 1 ? randomInt(1, 1_000_000) : 1);

export function diceOf(seed) {
  const random = seededRandom(seed);
  const between = (least, most) => least + Math.floor(random() * (most - least + 1));
  return {
    between,
    pick: (choices) => choices[between(0, choices.length - 1)],
    shuffled: (items) =>
      items
        .map((item) => [random(), item])
        .sort(([a], [b]) => a - b)
        .map(([, item]) => item),
    /** Chooses a moment for a fault. No test depends on what has happened by then. */
    dawdle: (mostMs) => setTimeout(between(0, mostMs)),
    /** For a task that runs beside others, so that their pace does not change its choices. */
    split: () => diceOf(between(1, 2 ** 30)),
  };
}

/** Declares one test for each round. The seed is in its name, so a failure says how to run it again. */
export function itSeeded(name, run, options = {}) {
  for (let seed = FIRST_SEED; seed < FIRST_SEED + ROUNDS; seed++) {
    it(`${name} (FAULT_SEED=${seed})`, options, (t) => run(t, diceOf(seed)));
  }
}
