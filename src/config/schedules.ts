import { z } from "zod";
import type { ScheduleWindow } from "../model/status.ts";

export const schedulesSchema = z.array(z.custom<ScheduleWindow>());
