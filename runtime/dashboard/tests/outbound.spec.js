import { button, confirm, expect, link, MARKUP, region, row, test } from "./support.js";

test("a chat reads as a transcript", async ({ page, tenant, open }) => {
  await tenant.chat("Hi", MARKUP);
  await open("conversations");
  await link(page, /visitor/).click();
  await expect(region(page, "Transcript").locator("p")).toHaveText([
    "Hi",
    "What is your name?",
    MARKUP,
    `Hello, ${MARKUP}!`,
  ]);
  await expect(region(page, "Transcript").locator(".chip")).toHaveText(["Ada", "Grace"]);
});

test("a sent call shows its answer, and a scheduled one is canceled", async ({ page, tenant, open, receiver }) => {
  const request = { method: "POST", url: receiver, body: "hello" };
  await tenant.api("POST", "calls", { name: "ping", due_at: new Date().toJSON(), request });
  const later = await tenant.api("POST", "calls", {
    name: "reminder",
    due_at: new Date(Date.now() + 864e5).toJSON(),
    request,
  });
  await open("calls");
  await expect(row(page, "ping")).toContainText("succeeded");
  await link(page, "ping").click();
  await expect(region(page, "Attempt 1")).toContainText("thank you");

  await page.goBack();
  await link(page, "reminder").click();
  await button(page, "Cancel call").click();
  await confirm(page, "Cancel call");
  expect((await tenant.api("GET", `calls/${later.id}`)).status).toBe("canceled");
});

test("a table's deliveries are listed, and one is sent again", async ({ page, emptyTenant, open, receiver }) => {
  emptyTenant.deploy(`
    flow: crm
    tables: { customers: { columns: { email: string }, webhooks: { sync: { url: "${receiver}" } } } }
    nodes: [{ id: nothing, use: set, with: {} }]`);
  await emptyTenant.api("POST", "tables/customers/rows", { email: "a@example.com" });
  await open("tables/customers");
  await link(page, "Deliveries").click();
  await row(page, "succeeded").getByRole("link").click();
  await expect(page.getByRole("figure", { name: "Request" })).toContainText("a@example.com");
  await button(page, "Send again").click();
  await confirm(page, "Send again");
  await link(page, "Deliveries of customers").click();
  await expect(row(page, "succeeded")).toHaveCount(2);
});
