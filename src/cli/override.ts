import { MAX_WORKERS } from "../model/limits.ts";
import { command } from "./command.ts";
import { connectionArgs, withClient } from "./connect.ts";
import { describeBounds, describeOverride } from "./describe.ts";
import { jsonArg, queueArg } from "./options.ts";
import { show } from "./output.ts";
import { numberFlag, secondsFlag, wrongCall } from "./values.ts";

export default command({
  description:
    "Set a queue's least or most workers by hand.\nIt replaces any earlier override, and holds until it expires or is reset.",
  examples: ['override emails --min 20 --ttl 2h --reason "spring campaign"', "override images --capacity 50"],
  args: {
    ...queueArg,
    min: { type: "string", valueHint: "N", description: "At least this many workers" },
    max: { type: "string", valueHint: "N", description: "At most this many workers" },
    capacity: { type: "string", valueHint: "PERCENT", description: "At least this share of the queue's maximum" },
    ttl: { type: "string", valueHint: "SECONDS", description: "Expire after this long" },
    reason: { type: "string", valueHint: "TEXT", description: "Why, for the audit trail" },
    ...jsonArg,
    ...connectionArgs,
  },
  async run(args) {
    if (!args.min && !args.max && !args.capacity) throw wrongCall("give --min, --max or --capacity");
    const request = {
      minWorkers: numberFlag("min", args.min, { max: MAX_WORKERS, whole: true }),
      maxWorkers: numberFlag("max", args.max, { max: MAX_WORKERS, whole: true }),
      capacityPercent: numberFlag("capacity", args.capacity?.replace(/%$/, ""), { max: 100 }),
      ttlSeconds: secondsFlag("ttl", args.ttl, { above: 0 }),
      reason: args.reason,
    };
    const queue = await withClient(args, { access: "write" }, (client) => client.override(args.queue, request));
    const override = queue.override ? `Override: ${describeOverride(queue.override)}\n` : "";
    await show(args, queue, () => override + describeBounds(queue));
  },
});
