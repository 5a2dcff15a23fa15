import { answer, button, confirm, expect, link, row, test } from "./support.js";

test("a wrong key is refused, and a right one is in no URL or cookie", async ({
  page,
  context,
  emptyTenant,
  refusals,
}) => {
  const urls = [];
  page.on("request", (request) => urls.push(request.url()));
  await page.goto("/");
  await page.getByLabel("API key").fill("wrong");
  await button(page, "Sign in").click();
  await expect(page.getByRole("alert")).toContainText("unknown or revoked");
  refusals.push(401);

  await page.getByLabel("API key").fill(emptyTenant.key);
  await button(page, "Sign in").click();
  await expect(page.getByText("runnel init hello")).toBeVisible();
  expect(
    [...urls, page.url()].filter((url) => url.includes(emptyTenant.key) || !url.startsWith(process.env.RUNNEL_URL)),
  ).toEqual([]);
  expect(await context.storageState()).toMatchObject({ cookies: [], origins: [] });

  await button(page, "Sign out").click();
  await page.reload();
  await expect(page.getByLabel("API key")).toBeVisible();
});

test("a ticket signs in, and leaves the address bar", async ({ page, request }) => {
  const headers = { authorization: `Bearer ${process.env.RUNNEL_KEY}` };
  const { ticket } = await (await request.post("/api/dashboard/tickets", { headers })).json();
  await page.goto(`/#/?ticket=${ticket}`);
  await expect(page.getByRole("heading", { name: "Overview" })).toBeVisible();
  expect(page.url()).not.toContain(ticket);
});

test("secrets are written and never shown; env and keys are managed", async ({ page, emptyTenant, open, refusals }) => {
  await open("settings");
  await button(page, "Add secret").click();
  await answer(page, "Save", { Name: "not a name", Value: "hunter2-hunter2", Hosts: "api.example.com" });
  await expect(page.getByRole("dialog").getByRole("alert")).toContainText("not a name");
  refusals.push(400);
  await confirm(page, "Save", { Name: "SHOP_KEY" });
  await expect(row(page, "SHOP_KEY")).toContainText("api.example.com");
  expect(await page.content()).not.toContain("hunter2");

  await link(page, "Env").click();
  await button(page, "Add value").click();
  await confirm(page, "Save", { Name: "SHOP_URL", Value: "https://shop.example.com" });
  expect(emptyTenant.cli("env", "list").env).toEqual({ SHOP_URL: "https://shop.example.com" });

  await link(page, "Keys").click();
  await button(page, "Create key").click();
  await answer(page, "Create", { Name: "robot", Roles: "clerk" });
  emptyTenant.key = await page.getByRole("dialog", { name: "The key robot" }).locator("code").textContent();
  expect(await emptyTenant.api("GET", "dashboard/identity")).toMatchObject({ name: "robot", roles: ["clerk"] });
  await page.keyboard.press("Escape");

  await button(row(page, "dana"), "Revoke").click();
  await answer(page, "Revoke");
  await expect(page.getByRole("alert")).toContainText("no longer valid");
  refusals.push(401);
});

test("the admin sets a tenant's limits, sees its usage, and switches to it", async ({ page, tenant, open }) => {
  const { id } = await tenant.order("A-1");
  await open("tenants", process.env.RUNNEL_KEY);
  await link(page, tenant.name).click();
  await button(page, "Change limits").click();
  await confirm(page, "Save", { max_executions_per_hour: "25" });
  await expect(row(page, "max_executions_per_hour").getByRole("cell")).toHaveText([/./, "1", "25", ""]);

  await button(page, "Suspend").click();
  await confirm(page, "Suspend");
  expect((await tenant.order("A-2")).body.error.code).toBe("TENANT_SUSPENDED");
  await button(page, "Resume").click();
  await confirm(page, "Resume");

  await page.getByRole("combobox", { name: "Tenant" }).selectOption(tenant.name);
  await link(page, "Runs").click();
  await expect(row(page, id.slice(-8))).toBeVisible();
  await expect(page).toHaveURL(new RegExp(`tenant=${tenant.name}`));
});

test("the page names every script that it needs at first, so that none waits for another", async ({ page }) => {
  const fetched = [];
  page.on("request", (request) => request.url().endsWith(".js") && fetched.push(request.url()));
  await page.goto("/");
  await expect(page.getByLabel("API key")).toBeVisible();
  const named = await page
    .locator("link[rel=modulepreload], script")
    .evaluateAll((tags) => tags.map((tag) => tag.href ?? tag.src));
  expect(fetched.sort()).toEqual(named.sort());
});
