// A flow's triggers.

import { rpc } from "../../lib/api.js";
import { count, place } from "../../lib/format.js";
import { html } from "../../lib/html.js";
import { parse, parseField } from "../../lib/json.js";
import { CALM, useLoad } from "../../lib/load.js";
import { Badge, Card, Copyable, Empty, Facts, Loaded, Problem, RunLink, Time } from "../../ui/basics.js";
import { Code } from "../../ui/code.js";
import { ask, asking } from "../../ui/dialog.js";
import { table } from "../../ui/table.js";
import { act } from "../../ui/toast.js";

/** @param {import("./index.js").FlowProps} props */
export function Triggers({ flow }) {
  const state = useLoad(
    async () => {
      const [listed, stats] = await Promise.all([
        rpc("Trigger/TriggerList", { flow }),
        rpc("Report/TriggerStats", { flow }),
      ]);
      return (listed.triggers ?? []).map((trigger) =>
        card(
          trigger,
          stats.triggers?.find(({ triggerId }) => triggerId === trigger.id),
        ),
      );
    },
    [flow],
    CALM,
  );
  const empty = html`
    <${Card}><${Empty} title="No triggers" command="runnel deploy .">Add one under <code>triggers:</code> in the flow's file, and deploy it.<//><//>`;
  return html`<${Loaded} state=${state}>${(/** @type {Children[]} */ cards) => (cards.length ? cards : empty)}<//>`;
}

/** @param {Trigger} trigger @param {TriggerActivity} [activity] */
function card(trigger, activity) {
  const { id, name, enabled, url } = trigger;
  const [verb, state] = enabled ? ["Disable", "disabled"] : ["Enable", "enabled"];
  const method = enabled ? "Trigger/TriggerDisable" : "Trigger/TriggerEnable";
  const actions = html`
    ${asking("Send test event", test(trigger), "")}
    <button onClick=${() => act(`${name} is ${state}`, () => rpc(method, { id }))}>${verb}</button>`;
  return html`
    <${Card} key=${id} title=${name} actions=${actions} padded>
      <${Facts} items=${[
        ["Status", html`<${Badge} status=${enabled ? "enabled" : "disabled"} />`],
        ["Type", trigger.type],
        ["Tag", trigger.tag],
        ["Events an hour", (activity?.estimated ? "about " : "") + count(activity?.eventsLastHour)],
        ["Schedule", parse(trigger.configJson).cron],
        ["Next", trigger.nextTimes && html`<${Time} at=${trigger.nextTimes[0]} />`],
      ]} />
      ${url && html`<${Copyable} text=${url} />`}
      <${Problem} error=${trigger.problem} />
      ${lastError(trigger, activity?.lastFailure)}
    <//>`;
}

/** The later of a refused request and a failed run. @param {Trigger} trigger @param {ExecutionSummary} [failure] */
function lastError({ lastRefusal, lastRefusalAt = "" }, failure) {
  const run = (failure?.completedAt ?? "") > lastRefusalAt ? failure : undefined;
  const what = run ? html`run <${RunLink} id=${run.id} />` : "a refused request";
  return html`
    <${Problem} error=${run?.error ?? lastRefusal}>
      <small>Last error: ${what}, <${Time} at=${run?.completedAt ?? lastRefusalAt} /></small>
    <//>`;
}

/** @param {Trigger} trigger @returns {import("../../ui/dialog.js").Question} */
function test({ id, name }) {
  return {
    title: `Test ${name}`,
    body: "This is a dry run: nothing is stored and nothing is sent.",
    fields: [{ name: "input", label: "Payload", type: "textarea", value: "{}", hint: "JSON" }],
    submit: "Send",
    action: async ({ input }) => {
      parseField("The payload", input);
      const result = await rpc("Trigger/TriggerTest", { id, inputJson: input });
      ask({ title: `Result of testing ${name}`, wide: true, body: report(result) });
    },
  };
}

/** @param {TriggerTestResponse} result */
function report({ status, error, reply, nodes }) {
  return html`
    <p><${Badge} status=${status} /></p>
    <${Problem} error=${error} />
    ${reply && html`<${Code} title=${`Reply, status ${reply.status}`} json=${reply.bodyJson} />`}
    ${table("Nodes", nodes, [
      ["Node", place],
      ["Status", ({ status }) => html`<${Badge} status=${status} />`],
      ["Output", ({ outputJson }) => html`<code title=${outputJson}>${outputJson}</code>`, "rest"],
    ])}`;
}
