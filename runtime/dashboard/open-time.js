// This benchmark measures the time from navigation until a view's content is painted. A first visit has a
// new browser profile. A later one has the dashboard's files in the cache, but never its data.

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

/**
 * Runs in the page before its own scripts, and logs the time at which the selector's content is painted.
 * @param {string[]} given
 */
function watch([key, selector]) {
  sessionStorage.setItem("runnel-key", key);
  const observer = new MutationObserver(() => {
    if (!document.querySelector(selector)) return;
    observer.disconnect();
    requestAnimationFrame(() => setTimeout(() => console.info(performance.now())));
  });
  observer.observe(document, { childList: true, subtree: true });
}

/** @param {import("@playwright/test").BrowserContext} profile @param {string} path */
async function visit(profile, path) {
  const page = await profile.newPage();
  // Wait for the browser to start the page's processes, so that their start is not measured.
  await page.waitForTimeout(500);
  const [painted] = await Promise.all([
    page.waitForEvent("console", (message) => message.type() === "info"),
    page.goto(`${url}/#/${path}`),
  ]);
  await page.close();
  return Math.round(Number(painted.text()));
}

/** @param {number[]} times */
function summary(times) {
  times.sort((one, other) => one - other);
  return `${times[ROUNDS >> 1]} (${times[ROUNDS - 1]})`.padStart(12);
}

const browser = await chromium.launch(launchOptions);
console.log("median ms (worst)       first visit  later visit");
for (const [name, path, selector] of VIEWS) {
  const [first, later] = /** @type {number[][]} */ ([[], []]);
  for (let round = 0; round < ROUNDS; round += 1) {
    const profile = await browser.newContext();
    await profile.addInitScript(watch, [key, selector]);
    first.push(await visit(profile, path));
    later.push(await visit(profile, path));
    await profile.close();
  }
  console.log(name.padEnd(22), summary(first), summary(later));
}
await browser.close();
