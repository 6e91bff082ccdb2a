import { after, test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { startRedis } from "../support/redis.ts";
import { conformance } from "./conformance/index.ts";
import { open, REDIS } from "./redis-support.ts";

if (REDIS.skip) test("redis store: conformance", REDIS, () => {});
else {
  const server = await startRedis();
  after(() => server.stop());
  let places = 0;
  conformance("redis", {
    toleranceMs: 3,
    open() {
      const prefix = `p${places++}`;
      return {
        connect: (options) => open({ url: server.url, prefix }, options),
        // Redis's clock cannot be stepped.
        pass: (ms) => setTimeout(ms),
      };
    },
  });
}
