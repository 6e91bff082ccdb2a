import assert from "node:assert/strict";
import { test } from "node:test";
import { seededRandom } from "../../src/simulator/random.ts";
import { OrderedSet } from "../../src/util/ordered-set.ts";

test("an ordered set holds what a Set would, whether items leave in turn, out of turn or twice", () => {
  for (let seed = 1; seed <= 200; seed++) {
    const random = seededRandom(seed);
    const shareInTurn = random();
    const [actual, expected, all] = [new OrderedSet(), new Set(), [{ id: -1 }]];
    const anyItem = () => all[Math.floor(random() * all.length)];
    for (let step = 0; step < 200; step++) {
      const roll = random();
      if (roll < 0.25) {
        const items = Array.from({ length: Math.floor(random() * 6) }, (_, at) => ({ id: all.length + at }));
        all.push(...items);
        actual.addAll(items);
        for (const item of items) expected.add(item);
        // The caller goes on using its list.
        items.length = 0;
      } else if (roll < 0.95) {
        const item = (random() < shareInTurn && [...expected][0]) || anyItem();
        actual.delete(item);
        expected.delete(item);
      } else if (roll < 0.97) {
        const item = anyItem();
        assert.equal(actual.has(item), expected.has(item), `seed ${seed}`);
      } else if (roll < 0.99) assert.deepEqual(actual.toArray(), [...expected], `seed ${seed}`);
      else {
        actual.clear();
        expected.clear();
      }
      assert.equal(actual.size, expected.size, `seed ${seed}`);
    }
    assert.deepEqual(actual.toArray(), [...expected], `seed ${seed}`);
  }
});
