// The tests and the benchmark launch Chromium with these options.

import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

const NAMES = ["chromium", "chromium-browser", "google-chrome"];

const installed = (process.env.PATH ?? "")
  .split(delimiter)
  .flatMap((folder) => NAMES.map((name) => join(folder, name)));
const executablePath = process.env.CHROMIUM ?? installed.find((path) => existsSync(path));
if (!executablePath) throw new Error("Chromium was not found; run `./bootstrap install`, or set CHROMIUM to its path");

export const launchOptions = { executablePath, args: ["--disable-gpu", "--disable-quic"] };
