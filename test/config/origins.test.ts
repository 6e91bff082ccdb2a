import assert from "node:assert/strict";
import { test } from "node:test";
import { withWarmWorkers } from "../../src/cli/dev/dev-manager.ts";
import { declareQueue } from "../../src/config/queues.ts";
import { resolveConfig } from "../../src/config/resolve.ts";
import { inForce } from "../../src/config/settings/in-force.ts";
import { PROFILE_NAMES } from "../../src/model/queue.ts";

const resolve = (input, environment = {}) => resolveConfig(input, { environment });
const intervalOf = ({ config, origins }) => [config.scaling.intervalSeconds, origins["scaling.intervalSeconds"]];
const setBy = ({ origins }, origin) => Object.keys(origins).filter((path) => origins[path] === origin);
const withProfile = (queue, profile) => inForce(queue, { settings: `[options]\nprofile = ${profile}` }, 0);

test("nothing is traced to a config that sets nothing but a profile", () => {
  assert.deepEqual(setBy(resolve({}).queues[0], "config"), []);
  for (const profile of PROFILE_NAMES) {
    const [queue] = resolve({ scaling: { costPerWorkerHour: 1 }, queues: { q: profile } }).queues;
    assert.deepEqual(setBy(queue, "config"), ["profile"], profile);
    assert.deepEqual(setBy(withProfile(queue, "bursty"), "config"), [], profile);
  }
});

test("the interval is traced to its default, the config or the environment, also under a new profile and once discovered", () => {
  const cases = [
    [resolve({}), [1, undefined]],
    [resolve({ scaling: { intervalSeconds: undefined } }), [1, undefined]],
    [resolve({ scaling: { intervalSeconds: 1 } }), [1, "config"]],
    [resolve({ scaling: { intervalSeconds: 2 } }, { MILLRACE_INTERVAL: "3" }), [3, "environment"]],
  ];
  for (const [config, expected] of cases) {
    const [queue] = config.queues;
    assert.deepEqual(intervalOf(queue), expected);
    assert.deepEqual(intervalOf(withProfile(queue, "bursty")), expected);
    assert.deepEqual(intervalOf(declareQueue("found", {}, config)), expected);
  }
});

test("the worker that dev keeps is traced to dev, also under a new profile", () => {
  const [queue] = withWarmWorkers(resolve({ queues: { q: { workers: { min: 0 } } } })).queues;
  for (const { config, origins } of [queue, withProfile(queue, "bursty")]) {
    assert.deepEqual([config.workers.min, origins["workers.min"]], [1, "dev"]);
  }
});
