import { z } from "zod";
import type { RecurringJob } from "../model/status.ts";

export const recurringSchema = z.array(z.custom<RecurringJob>()).default([]);
