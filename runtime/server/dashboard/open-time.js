// For the benchmark: how long a view takes from navigation until its content is painted, with an empty browser cache.

import { chromium } from "@playwright/test";
import { launchOptions } from "./browser.js";

const ROUNDS = 9;
const { RUNNEL_URL: url, RUNNEL_KEY: key = "" } = process.env;
const VIEWS = [
  ["run list", "runs", "tbody tr:nth-child(50)"],
  ["run list of one flow", "runs?flow=echo&status=completed", "tbody tr:nth-child(50)"],
  ["failed runs, all old", "runs?status=failed", "tbody tr:nth-child(50)"],
  ["overview", "", ".chart"],
];

/** Runs in the page, before its own scripts. @param {string[]} given */
function watch([key, selector]) {
  sessionStorage.setItem("runnel-key", key);
  const observer = new MutationObserver(() => {
    if (!document.querySelector(selector)) return;
    observer.disconnect();
    requestAnimationFrame(() => setTimeout(() => console.info(performance.now())));
  });
  observer.observe(document, { childList: true, subtree: true });
}

const browser = await chromium.launch(launchOptions);
console.log("view                    median ms  worst ms");
for (const [name, path, selector] of VIEWS) {
  const times = [];
  for (let round = 0; round < ROUNDS; round += 1) {
    const page = await browser.newPage();
    await page.addInitScript(watch, [key, selector]);
    // A new profile is busy starting its processes for a while, which is not the page's doing.
    await page.waitForTimeout(500);
    const [painted] = await Promise.all([
      page.waitForEvent("console", (message) => message.type() === "info"),
      page.goto(`${url}/#/${path}`),
    ]);
    times.push(Math.round(Number(painted.text())));
    await page.close();
  }
  times.sort((one, other) => one - other);
  console.log(name.padEnd(22), String(times[ROUNDS >> 1]).padStart(10), String(times[ROUNDS - 1]).padStart(9));
}
await browser.close();
