// Calls a running server with the official Connect client, in both encodings.
// The black-box test `connect` starts the server and sets RUNNEL_URL and RUNNEL_KEY.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { describe, test } from "node:test";
import { fileURLToPath } from "node:url";

import { createFileRegistry, fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { Code, createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url));
const image = execFileSync(path("node_modules/.bin/buf"), ["build", path("../../runtime/server/proto"), "-o", "-"]);
const registry = createFileRegistry(fromBinary(FileDescriptorSetSchema, image));

/** A client of each service, by the service's name: `api.Tag`, `api.Execution`. */
function connect(useBinaryFormat, key) {
  const authorize = (next) => (request) => {
    request.header.set("Authorization", `Bearer ${key}`);
    return next(request);
  };
  const options = { baseUrl: process.env.RUNNEL_URL, httpVersion: "1.1", useBinaryFormat, interceptors: [authorize] };
  const transport = createConnectTransport(options);
  const services = [...registry].filter((type) => type.kind === "service");
  return Object.fromEntries(services.map((it) => [it.name.replace("Service", ""), createClient(it, transport)]));
}

/** Insists on a Connect code and on the fault among the details, and gives that fault. */
async function refusal(call, code, faultCode) {
  const error = await call.then(() => assert.fail("the call should have been refused"), (thrown) => thrown);
  assert.equal(error.code, code, error.message);
  const [fault] = error.findDetails(registry.getMessage("runnel.v1.Fault"));
  assert.equal(fault.code, faultCode);
  return fault;
}

const source = (text) => ({ files: [{ path: "a.flow.yaml", content: Buffer.from(text) }] });
const post = (url, body) => fetch(url, { method: "POST", headers: { "content-type": "application/json" }, body });
const echo = readFileSync(path("../../examples/echo.flow.yaml"), "utf8");
const asking = `
flow: asking
triggers:
  hook: { type: webhook, session: { key: trigger.body.user } }
nodes:
  - { id: ask, use: wait, with: { timeout: 1h } }
  - { id: heard, use: set, with: { said: "{{ ask.input.body.say }}" } }
`;

/** Follows a run until it has `status`. */
async function reach(api, id, status) {
  // Leaving the loop does not close the stream, which would keep this process alive.
  const stream = new AbortController();
  for await (const run of api.Execution.executionSync({ id }, { signal: stream.signal })) {
    if (run.status === status) return stream.abort();
  }
  assert.fail(`the run ended without being ${status}`);
}

for (const encoding of ["json", "binary"]) {
  describe(encoding, () => {
    const admin = connect(encoding === "binary", process.env.RUNNEL_KEY);
    let api;
    let url;

    test("the admin makes a tenant, sets its limits and gives it a key", async () => {
      await admin.Tenant.tenantCreate({ name: encoding });
      const tenant = await admin.Tenant.tenantSetLimits({ name: encoding, limits: { max_triggers: "7" } });
      assert.equal(tenant.limits.max_triggers, 7n);
      const { key } = await admin.Key.keyCreate({ name: "app" }, { headers: { "Runnel-Tenant": encoding } });
      api = connect(encoding === "binary", key);
      assert.deepEqual((await api.Tenant.tenantList({})).tenants.map((it) => it.name), [encoding]);
      await refusal(api.Tenant.tenantCreate({ name: "mine" }), Code.PermissionDenied, "PERMISSION_DENIED");
    });

    test("a wrong key is refused, on streams too", async () => {
      const stranger = connect(encoding === "binary", "wrong");
      await refusal(stranger.Tag.tagList({}), Code.Unauthenticated, "UNAUTHENTICATED");
      const stream = stranger.Execution.executionSync({})[Symbol.asyncIterator]();
      await refusal(stream.next(), Code.Unauthenticated, "UNAUTHENTICATED");
    });

    test("a flow is deployed, and a mistake comes back with its line", async () => {
      const [deployed] = (await api.Deployment.deploymentCreate(source(echo))).deployments;
      assert.deepEqual([deployed.flow, deployed.version, deployed.created], ["echo", 1, true]);
      url = deployed.triggers[0].url;
      const mistaken = api.Deployment.deploymentCreate(source(echo.replace("use: set", "use: sett")));
      const fault = await refusal(mistaken, Code.InvalidArgument, "INVALID_FLOW");
      assert.equal(JSON.parse(fault.detailsJson).diagnostics[0].line, 8);
      assert.equal((await api.Deployment.deploymentList({})).deployments.length, 1);
      assert.deepEqual((await api.Deployment.deploymentGet({ flow: "echo" })).tags.toSorted(), ["latest", "v1"]);
    });

    test("tags move, and their history names the key", async () => {
      assert.equal((await api.Tag.tagMove({ flow: "echo", name: "production", target: "v1" })).version, 1);
      const { history } = await api.Tag.tagHistory({ flow: "echo", name: "production" });
      assert.deepEqual([history[0].toVersion, history[0].performedBy], [1, "app"]);
      await refusal(api.Tag.tagMove({ flow: "echo", name: "v1", target: "latest" }), Code.FailedPrecondition, "TAG_LOCKED");
      await refusal(api.Tag.tagGet({ flow: "echo", name: "nope" }), Code.NotFound, "TAG_NOT_FOUND");
    });

    test("a run keeps a 19-digit number exact", async () => {
      const answer = await post(url, '{"order": 9007199254740993123, "qty": 2, "price": 4}');
      const id = answer.headers.get("runnel-execution-id");
      await reach(api, id, "completed");
      const run = await api.Execution.executionGet({ id });
      assert.match(run.triggerJson, /"order":9007199254740993123/);
      assert.deepEqual(run.nodes.map((it) => it.node), ["price", "reply"]);
      assert.deepEqual((await api.Execution.executionList({ flow: "echo" })).executions.map((it) => it.id), [id]);
    });

    test("a trigger is tried, disabled and enabled", async () => {
      const [{ id }] = (await api.Trigger.triggerList({ flow: "echo" })).triggers;
      const tried = await api.Trigger.triggerTest({ id, inputJson: '{"order": "A", "qty": 2, "price": 4}' });
      assert.deepEqual(JSON.parse(tried.reply.bodyJson), { order: "A", total: 8 });
      assert.equal((await api.Trigger.triggerDisable({ id })).enabled, false);
      assert.equal((await api.Trigger.triggerEnable({ id })).enabled, true);
    });

    test("the stream follows a run through its wait to its end", async () => {
      const [deployed] = (await api.Deployment.deploymentCreate(source(asking))).deployments;
      const { execution_id: id } = await (await post(deployed.triggers[0].url, '{"user": "ada"}')).json();
      await reach(api, id, "waiting");
      const seen = [];
      for await (const run of api.Execution.executionSync({ id })) {
        if (seen.push(run.status) === 1) await api.Execution.executionResume({ id, inputJson: '{"say": "hi"}' });
      }
      assert.deepEqual([seen[0], seen.at(-1)], ["waiting", "completed"]);
      assert.equal((await api.Execution.executionGet({ id })).outputJson, '{"said":"hi"}');
      assert.deepEqual((await api.Session.sessionList({})).sessions.map((it) => it.key), ["ada"]);
    });
  });
}
