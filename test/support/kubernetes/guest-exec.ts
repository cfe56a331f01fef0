// Runs the script on standard input in the guest at the given address. It is a program of its own
// because only the cluster's namespaces reach that address.
import { text } from "node:stream/consumers";
import { exec } from "../guest.ts";

const { status, stdout, stderr } = await exec(process.argv[2], await text(process.stdin));
process.stdout.write(stdout);
process.stderr.write(stderr);
process.exitCode = status;
