// `bun run build [FILE]`: millrace as one binary.
import { resolve } from "node:path";
import process from "node:process";
import { buildBinary } from "../src/binary/build.ts";

const [outfile = "build/millrace"] = process.argv.slice(2);
await buildBinary(resolve(outfile));
console.log(`Wrote ${outfile}.`);
