// For `node --import`: kills the agent the moment it has logged one step of a disk's life cycle.
import fs from "node:fs";

const { writeSync } = fs;

fs.writeSync = (descriptor, text, ...rest) => {
  const written = writeSync(descriptor, text, ...rest);
  if (descriptor === 2 && text.includes("Disk step done")) process.kill(process.pid, "SIGKILL");
  return written;
};
