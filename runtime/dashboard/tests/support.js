// Each test has a tenant of its own with the project deployed, and fails on any error in the browser's console.

import { test as base, expect } from "@playwright/test";
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export { expect };

export const MARKUP = `<img src=x onerror="alert(1)"><script>alert(2)</script>`;

const here = (path) => fileURLToPath(new URL(path, import.meta.url));

export class Tenant {
  constructor(name = `t${randomBytes(5).toString("hex")}`) {
    this.name = name;
    this.cli("tenant", "create", name);
    this.key = this.cli("key", "create", "dana").key;
  }

  cli(...args) {
    const env = { ...process.env, RUNNEL_TENANT: this.name };
    return JSON.parse(execFileSync("runnel", ["--json", ...args], { env, encoding: "utf8" }) || "null");
  }

  deployProject() {
    this.cli("deploy", here("project"));
  }

  deploy(flow) {
    const folder = mkdtempSync(join(tmpdir(), "runnel-"));
    writeFileSync(join(folder, "test.flow.yaml"), flow);
    this.cli("deploy", folder);
    rmSync(folder, { recursive: true });
  }

  /** Deploys `orders` with a limit of 500. */
  deploySecondVersion() {
    this.deploy(readFileSync(here("project/orders.flow.yaml"), "utf8").replace("limit: 100", "limit: 500"));
  }

  async hook(path, body) {
    const response = await fetch(`${process.env.RUNNEL_URL}/t/${this.name}/${path}`, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: typeof body === "string" ? body : JSON.stringify(body),
    });
    return { status: response.status, id: response.headers.get("runnel-execution-id"), body: await response.json() };
  }

  order(order, more = {}, path = "orders") {
    return this.hook(path, {
      order,
      items: [
        { qty: 2, price: 4.5 },
        { qty: 3, price: 7 },
      ],
      ...more,
    });
  }

  /** Sends messages to the flow `greeter`, and returns the session's id. */
  async chat(...texts) {
    const call = (method, request) => this.send("POST", `runnel.v1.SessionService/${method}`, request);
    let id;
    for (const text of texts) {
      id = (await call("SessionSend", { flow: "greeter", chat: "visitor", text })).sessionId;
      await expect.poll(async () => (await call("SessionMessageList", { id })).atRest).toBe(true);
    }
    return id;
  }

  api(method, path, body) {
    return this.send(method, `api/${path}`, body);
  }

  async send(method, path, body) {
    const response = await fetch(`${process.env.RUNNEL_URL}/${path}`, {
      method,
      headers: { authorization: `Bearer ${this.key}`, "content-type": "application/json" },
      body: typeof body === "string" ? body : JSON.stringify(body),
    });
    const text = await response.text();
    expect(response.ok, text).toBe(true);
    return text && JSON.parse(text);
  }
}

export const test = base.extend({
  emptyTenant: ({}, use) => use(new Tenant()),

  /** Provides the URL of a local server that answers every request with "thank you". */
  receiver: async ({}, use) => {
    const server = createServer((_, response) => response.end("thank you")).listen(0, "127.0.0.1");
    await once(server, "listening");
    await use(`http://127.0.0.1:${server.address().port}/inbox`);
    server.close();
  },

  tenant: async ({ emptyTenant }, use) => {
    emptyTenant.deployProject();
    await use(emptyTenant);
  },

  /** A test adds the HTTP status of each request that it expects to fail, because Chromium logs those as errors. */
  refusals: [
    async ({ page }, use) => {
      const [errors, refusals] = [[], []];
      page.on("console", (it) => it.type() === "error" && errors.push(`${it.text()} at ${it.location().url}`));
      page.on("pageerror", (error) => errors.push(error.stack));
      if (process.env.DASHBOARD_FROM_DISK) {
        const fromDisk = (route) =>
          route.fulfill({ path: here(`../app/${route.request().url().split("/").slice(5).join("/")}`) });
        await page.route(`${process.env.RUNNEL_URL}/dashboard/**`, fromDisk);
      }
      await use(refusals);
      expect(errors).toEqual(refusals.map((status) => expect.stringContaining(`responded with a status of ${status}`)));
    },
    { auto: true },
  ],

  /** Provides a function that opens a view and signs in. */
  open: ({ page, emptyTenant }, use) =>
    use(async (view, key = emptyTenant.key) => {
      await page.goto(`/#/${view}`);
      await page.getByLabel("API key").fill(key);
      await page.keyboard.press("Enter");
      await expect(page.getByRole("heading", { level: 1 })).not.toHaveText("Runnel");
    }),
});

export const button = (within, name) => within.getByRole("button", { name, exact: true });
export const link = (within, name) => within.getByRole("link", { name, exact: true });
export const region = (page, name) => page.getByRole("region", { name, exact: true });
export const row = (within, text) => within.locator("tbody tr").filter({ hasText: text });

/** Fills in the open dialog by label, and submits it. */
export async function answer(page, submit, values = {}) {
  const dialog = page.getByRole("dialog").last();
  for (const [label, value] of Object.entries(values)) {
    const field = dialog.getByLabel(label, { exact: true });
    await ((await field.evaluate(({ tagName }) => tagName === "SELECT"))
      ? field.selectOption(value)
      : field.fill(value));
  }
  await button(dialog, submit).click();
}

/** Like `answer`, and waits until the change is made. */
export async function confirm(page, submit, values) {
  await answer(page, submit, values);
  await expect(page.getByRole("dialog")).toHaveCount(0);
}
