import { z } from "zod";
import { seconds } from "./fields.ts";

export const alertsSchema = z.strictObject({ cooldownSeconds: seconds.default(300) }).prefault({});
