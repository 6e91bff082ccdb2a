import assert from "node:assert/strict";
import { test } from "node:test";
import { inGroups } from "../../src/store/postgres/jobs/add-group.ts";

test("a lone add is written at once, and producers that add again when answered all share the next commit", async () => {
  const sizes = [];
  const add = inGroups(async (jobs) => {
    sizes.push(jobs.length);
    return { ids: jobs.map(({ id }) => id), added: jobs.map(() => true) };
  });
  const produce = async (producer) => {
    for (const id of [`${producer}1`, `${producer}2`, `${producer}3`]) {
      assert.deepEqual(await add([{ id, dataJson: "null" }]), { ids: [id], added: [true] });
    }
  };
  const producing = ["a", "b", "c", "d"].map(produce);
  assert.deepEqual(sizes, [1]);
  await Promise.all(producing);
  assert.deepEqual(sizes, [1, 4, 4, 3]);
});
