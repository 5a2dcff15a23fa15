import { expect, test } from "@playwright/test";
import { readFileSync } from "node:fs";
import { vendored } from "../vendor.js";

test("the vendored libraries are those of the lock file", () => {
  const stale = vendored().filter(({ file, text }) => readFileSync(file, "utf8") !== text);
  expect(
    stale.map(({ file }) => file.pathname),
    "run `npm run vendor`",
  ).toEqual([]);
});
