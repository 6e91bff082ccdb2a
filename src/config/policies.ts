import { z } from "zod";
import type { ScalingPolicy } from "../model/scaling.ts";
import { objectWith } from "./fields.ts";

export const policiesSchema = z.array(objectWith<ScalingPolicy>("beforeScaling", "afterScaling"));

export type PolicyEntry = z.output<typeof policiesSchema>[number];
