import { VirtualClock } from "../../src/testing/virtual-clock.ts";
import { conformance } from "./conformance/index.ts";
import { newPath, openAt } from "./sqlite-support.ts";

conformance("sqlite", {
  open() {
    const path = newPath();
    const clock = new VirtualClock();
    return { connect: (options) => openAt(path, { clock, ...options }), pass: (ms) => clock.advance(ms / 1000) };
  },
});
