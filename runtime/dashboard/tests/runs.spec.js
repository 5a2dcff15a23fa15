import { answer, button, confirm, expect, link, MARKUP, region, row, test } from "./support.js";

test("find a failed run, read its error, and retry it", async ({ page, tenant, open }) => {
  await tenant.order("A-1");
  const failed = await tenant.order("A-1");
  await tenant.order("A-2");
  await open("");
  await expect(page.locator(".tiles strong")).toHaveText(["3", "1", "33%", /\d/]);

  await link(page, "Runs").click();
  await expect(page.locator("tbody tr")).toHaveCount(3);
  await page.getByLabel("Status").selectOption("failed");
  await expect(page.locator("tbody tr")).toHaveCount(1);
  await page.reload();
  await expect(page.getByLabel("Status")).toHaveValue("failed");
  await link(page, failed.id.slice(-8)).click();

  await expect(page.getByRole("alert").first()).toContainText(failed.body.error.message);
  for (const node of ["lines: completed", "flag: skipped", "save: failed", "reply: not run"]) {
    await expect(link(page, node)).toBeVisible();
  }
  const save = region(page, "save");
  await expect(save.getByRole("figure", { name: "Input" })).toContainText('"order": "A-1"');
  await expect(save.getByRole("option")).toHaveText(["save: failed", "save, attempt 2: failed"]);

  await link(page, "price: completed").click();
  const output = region(page, "price").getByRole("figure", { name: "Output" });
  await expect(output).toContainText('"amount": 21');
  await link(region(page, "Timeline"), /^price\[0\]/).click();
  await expect(output).toContainText('"amount": 9');

  await button(page, "Retry").click();
  await confirm(page, "Retry");
  await expect(page).not.toHaveURL(new RegExp(failed.id));
  expect(tenant.cli("runs", "list").executions).toHaveLength(4);
});

test("the list is live, and is searched by payload, log, id and time", async ({ page, tenant, open }) => {
  tenant.deploy(`
    flow: noisy
    triggers: { hook: { type: webhook, path: noisy, response: sync } }
    nodes:
      - { id: say, use: js, with: { code: "export default () => { console.log('disk is ' + 'nearly full'); return 1 }" } }
      - { id: reply, use: respond, with: { body: {} } }`);
  await open("runs");
  await expect(page.getByText("No runs yet")).toBeVisible();
  const wanted = await tenant.order("A-1", { note: "Für Zoë" });
  const noisy = await tenant.hook("noisy", {});
  const rows = page.locator("tbody tr");
  await expect(rows).toHaveCount(2);

  const search = async (text) => {
    await page.getByLabel("Search").fill(text);
    await page.keyboard.press("Enter");
  };
  await page.keyboard.press("/");
  await expect(page.getByLabel("Search")).toBeFocused();
  await search("ZOË");
  await expect(rows).toHaveText([/orders.*payload Für Zoë/]);
  await search(wanted.id.slice(-8));
  await expect(rows).toHaveText([new RegExp(`id ${wanted.id}`)]);
  await search("nearly full");
  await expect(rows).toHaveText([/noisy.*log disk is nearly full/]);
  await link(page, noisy.id.slice(-8)).click();
  await link(page, "say: completed").click();
  await expect(page.getByRole("figure", { name: "Log" })).toContainText("disk is nearly full");

  await link(page.getByRole("navigation"), "Runs").click();
  await expect(page.getByLabel("Search")).toHaveValue("");
  await page.getByLabel("Until").fill("2020-01-01T00:00");
  await expect(page.getByText("No run matches")).toBeVisible();
});

test("a payload full of HTML stays text, and its numbers stay exact", async ({ page, tenant, open }) => {
  const text = JSON.stringify(MARKUP);
  const { id } = await tenant.hook("orders", `{"order": ${text}, ${text}: 9007199254740993, "items": []}`);
  await tenant.hook("refund", { order: MARKUP });
  await tenant.hook("survey", { user: MARKUP });
  tenant.cli("env", "set", `NOTE=${MARKUP}`);
  await open(`runs/${id}`);
  await expect(region(page, "Event")).toContainText(`${text}: 9007199254740993`);

  for (const view of [
    `runs/${id}`,
    "runs?q=onerror",
    "approvals",
    "conversations",
    "settings/env",
    `flows/${encodeURIComponent(MARKUP)}`,
  ]) {
    await page.goto(`/#/${view}`);
    await page.reload();
    await expect(page.locator("main")).toContainText("<img src=x onerror=");
    await expect(page.locator("main :is(img, script)")).toHaveCount(0);
  }
});

test("resume one waiting run and cancel another", async ({ page, tenant, open }) => {
  const [first, second] = [await tenant.hook("survey", { user: "a" }), await tenant.hook("survey", { user: "b" })];
  await open(`runs/${first.id}`);
  await button(row(page, "name"), "Resume").click();
  await answer(page, "Resume", { Input: "{oops" });
  await expect(page.getByRole("dialog").getByRole("alert")).toContainText("The input is not JSON");
  await confirm(page, "Resume", { Input: '{"text": "Ada"}' });
  await expect(page.getByRole("figure", { name: "Input" })).toContainText("Thanks, Ada");

  await page.goto(`/#/runs/${second.id}`);
  await button(page, "Cancel run").click();
  await confirm(page, "Cancel run");
  await expect(page.getByRole("alert").first()).toContainText("canceled by `dana`");
});

test("a long loop is read in pages, and a large payload in part", async ({ page, emptyTenant, open }) => {
  emptyTenant.deploy(`
    flow: long
    triggers: { hook: { type: webhook, path: long } }
    nodes:
      - id: passes
        repeat: 1100
        nodes: [{ id: stop, when: index == 1099, use: fail, with: { code: LATE, message: at the very end } }]`);
  const { id } = await emptyTenant.hook("long", { text: "x".repeat(30000), last: "the tail" });
  await expect.poll(() => emptyTenant.cli("runs", "list").executions[0].status).toBe("failed");
  await open(`runs/${id}`);
  await expect(page.getByText("steps 1 to 1,000 of")).toBeVisible();
  await link(page, "Last").click();
  await expect(region(page, "stop").getByRole("alert")).toContainText("at the very end");
  await expect(region(page, "Event")).not.toContainText("the tail");
  await button(region(page, "Event"), "Show all").click();
  await expect(region(page, "Event")).toContainText("the tail");
});
