import { command } from "./command.ts";
import { connectionArgs, withClient } from "./connect.ts";
import { describeBounds } from "./describe.ts";
import { jsonArg, queueArg } from "./options.ts";
import { show } from "./output.ts";

export default command({
  description: "Remove a queue's override.\nIts jobs, settings and pause stay as they are.",
  examples: ['reset emails --reason "campaign over"'],
  args: {
    ...queueArg,
    reason: { type: "string", valueHint: "TEXT", description: "Why, for the audit trail" },
    ...jsonArg,
    ...connectionArgs,
  },
  async run(args) {
    const { reason } = args;
    const queue = await withClient(args, { access: "write" }, (client) => client.resetToNormal(args.queue, { reason }));
    await show(args, queue, () => `Back to normal: ${describeBounds(queue)}`);
  },
});
