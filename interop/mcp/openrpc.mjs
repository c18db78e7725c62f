// Checks the OpenRPC document in a file against the official meta-schema.
import { readFileSync } from "node:fs";
import process from "node:process";
import { validateOpenRPCDocument } from "@open-rpc/schema-utils-js";

const verdict = validateOpenRPCDocument(JSON.parse(readFileSync(process.argv[2], "utf8")));
process.stdout.write(verdict === true ? "valid" : verdict.message);
