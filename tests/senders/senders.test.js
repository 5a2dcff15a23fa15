// Run by the black-box tests, which deploy one echoing flow with a trigger for each sender.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { test } from "node:test";

import { sign } from "@octokit/webhooks-methods";
import { Webhook } from "standardwebhooks";
import Stripe from "stripe";

const { RUNNEL_URL, SECRET } = process.env;
const examples = createRequire(import.meta.url)("@octokit/webhooks-examples");

async function post(path, body, headers) {
  const response = await fetch(`${RUNNEL_URL}/t/default/${path}`, {
    method: "POST",
    body,
    headers: { "content-type": "application/json", ...headers },
  });
  return { status: response.status, run: response.headers.get("runnel-execution-id"), text: await response.text() };
}

function assertRefused(answer, code) {
  assert.deepEqual([answer.status, JSON.parse(answer.text).error.code, answer.run], [401, code, null]);
}

test("every example of GitHub passes through unchanged", async () => {
  const payloads = examples.flatMap((event) => event.examples);
  assert.equal(payloads.length, 329);
  for (const [index, payload] of payloads.entries()) {
    const body = JSON.stringify(payload, null, 2);
    const headers = { "x-hub-signature-256": await sign(SECRET, body), "x-github-delivery": `example-${index}` };
    const answer = await post("github", body, headers);
    assert.deepEqual([answer.status, answer.text], [200, JSON.stringify(payload)]);
  }
});

test("GitHub's form delivery is unwrapped, and its redelivery starts nothing", async () => {
  const body = new URLSearchParams({ payload: '{"zen":"Half measures & more"}' }).toString();
  const headers = {
    "content-type": "application/x-www-form-urlencoded",
    "x-hub-signature-256": await sign(SECRET, body),
    "x-github-delivery": "form",
  };
  const first = await post("github", body, headers);
  assert.equal(first.text, '{"zen":"Half measures & more"}');
  assert.deepEqual(await post("github", body, headers), first);
  assertRefused(await post("github", `${body}&`, headers), "INVALID_SIGNATURE");
});

test("Stripe's retry has a new signature and the same event", async () => {
  const payload = '{"id":"evt_1","object":"event"}';
  const send = (age, secret = SECRET) => {
    const timestamp = Math.floor(Date.now() / 1000) - age;
    return post("stripe", payload, { "stripe-signature": Stripe.webhooks.generateTestHeaderString({ payload, secret, timestamp }) });
  };
  const first = await send(10);
  assert.equal(first.text, payload);
  assert.deepEqual(await send(0), first);
  assertRefused(await send(600), "SIGNATURE_EXPIRED");
  assertRefused(await send(0, "whsec_other"), "INVALID_SIGNATURE");
});

test("Standard Webhooks signs the id and the time", async () => {
  const send = (id, age, claimed = id) => {
    const date = new Date(Date.now() - age * 1000);
    const headers = {
      "webhook-id": claimed,
      "webhook-timestamp": String(Math.floor(date / 1000)),
      "webhook-signature": new Webhook(SECRET).sign(id, date, '{"a":"é"}'),
    };
    return post("standard", '{"a":"é"}', headers);
  };
  const first = await send("msg_1", 10);
  assert.equal(first.text, '{"a":"é"}');
  assert.deepEqual(await send("msg_1", 0), first);
  assert.notEqual((await send("msg_2", 0)).run, first.run);
  assertRefused(await send("msg_3", -600), "SIGNATURE_EXPIRED");
  assertRefused(await send("msg_1", 0, "msg_4"), "INVALID_SIGNATURE");
});

test("a form with files arrives as fields", async () => {
  const body = new FormData();
  body.append("note", "héllo");
  body.append("tag", "a");
  body.append("tag", "b");
  body.append("scan", new Blob([new Uint8Array([0x89, 0x50, 0x4e, 0x47])], { type: "image/png" }), "März.png");
  const response = await fetch(`${RUNNEL_URL}/t/default/open`, { method: "POST", body });
  const scan = { file_name: "März.png", content_type: "image/png", size: 4, base64: "iVBORw==" };
  assert.deepEqual(await response.json(), { note: "héllo", tag: ["a", "b"], scan });
});
