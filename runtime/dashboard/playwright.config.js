// The tests need a running server, in RUNNEL_URL and RUNNEL_KEY. `cargo test --test blackbox dashboard` starts one.

import { defineConfig } from "@playwright/test";
import { launchOptions } from "./browser.js";

export default defineConfig({
  testDir: "tests",
  workers: 1,
  forbidOnly: true,
  reporter: "list",
  // Generous: the machine may be busy, and a cold cache compiles components.
  timeout: 480_000,
  expect: { timeout: 60_000 },
  use: {
    baseURL: process.env.RUNNEL_URL,
    launchOptions,
    actionTimeout: 60_000,
    viewport: { width: 1280, height: 860 },
  },
});
