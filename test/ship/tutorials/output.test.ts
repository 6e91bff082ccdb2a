// The tutorials' test is worth only as much as its comparison refuses.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { hasShownLines, isAsShown } from "./output.ts";

describe("a tutorial's shown output", () => {
  test("allows other times and spacing, but no other count, word or line", () => {
    const shown = "09:30:00 reports  ok  20\n";
    assert.ok(isAsShown("17:01:59 reports ok     20\n", shown));
    for (const printed of [
      "09:30:00 reports ok 19",
      "09:30:00 reports late 20",
      `${shown}more`,
      `more\n${shown}`,
      "",
    ]) {
      assert.ok(!isAsShown(printed, shown), printed);
    }
  });

  test("leaves out only what an ellipsis stands for", () => {
    const shown = "first\n…\nlast: …\n";
    assert.ok(isAsShown("first\na\nb\nlast: word\n", shown));
    assert.ok(!isAsShown("first\na\nb\n", shown));
    assert.ok(!isAsShown("first\nlast: word\nmore\n", shown));
  });

  test("needs a log to have its lines in order, and to scale past one worker", () => {
    const [up, down] = ["0 → 1 worker: A job waits.\n", "1 → 0 workers: No job waits.\n"];
    const shown = `${up}1 → 4 workers: Jobs wait.\n4 → 1 worker: A job runs.\n${down}`;
    const step = "1 → 2 workers: Another reason.\n";
    assert.ok(hasShownLines(`listening\n${up}an alert\n${step}2 → 0 workers: No job waits.\n`, shown));
    assert.ok(!hasShownLines(up + down, shown));
    assert.ok(!hasShownLines(down + step + up, shown));
    assert.ok(!hasShownLines(`${up}${step}2 → 0 workers: Paused.\n`, shown));
  });
});
