import { z } from "zod";

export const listenersSchema = z.array(z.never()).default([]);
export const historySchema = z.strictObject({}).prefault({});
