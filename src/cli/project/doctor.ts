import type { Check } from "../../doctor/check.ts";
import { MillraceError } from "../../model/errors.ts";
import { count } from "../../util/text.ts";
import { command } from "../command.ts";
import { configArgs, configFrom, jsonArg } from "../options.ts";
import { oneLine, show } from "../output.ts";
import { requireConfig } from "./start.ts";

const LABELS = { ok: "ok", warning: "warning", problem: "PROBLEM" };
const LABEL_WIDTH = 9;

export default command({
  description:
    "Check the config against the store, handlers, readers and fleets.\nIt changes nothing, and exits 1 if one of them cannot work.",
  examples: ["doctor", "doctor --config production.config.ts --json"],
  args: { ...jsonArg, ...configArgs },
  async run(args) {
    requireConfig(args);
    const config = await configFrom(args);
    const { examine } = await import("../../doctor/doctor.ts");
    const checks = await examine(config);
    await show(args, { checks }, () => checks.map(describe).join("\n"));
    const problems = checks.filter(({ result }) => result === "problem").length;
    if (problems > 0) throw new MillraceError("failed", `found ${count(problems, "problem")}`);
  },
});

function describe({ result, subject, detail, advice }: Check): string {
  const found = `${LABELS[result].padEnd(LABEL_WIDTH)}${subject}: ${oneLine(detail)}`;
  return advice ? `${found}\n${" ".repeat(LABEL_WIDTH)}${oneLine(advice)}` : found;
}
