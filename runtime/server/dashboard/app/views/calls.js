// Scheduled calls, and the deliveries of tables' webhooks, which have the same shape.

import { rest } from "../lib/api.js";
import { duration } from "../lib/format.js";
import { html } from "../lib/html.js";
import { LIVE, useLoad } from "../lib/load.js";
import { href } from "../lib/route.js";
import { Badge, Card, Chips, Empty, Facts, Loaded, Page, Problem, Time } from "../ui/basics.js";
import { Code } from "../ui/code.js";
import { asking } from "../ui/dialog.js";
import { anyOf, Filters } from "../ui/fields.js";
import { Pager, table } from "../ui/table.js";

const STATUSES = ["scheduled", "running", "succeeded", "failed", "canceled"];

/** @param {ViewProps} props */
export default function Calls({ path: [id], query }) {
  return id ? html`<${One} id=${id} />` : html`<${List} query=${query} />`;
}

/** @param {{query: Record<string, string>}} props */
function List({ query: { status, tag, cursor } }) {
  const state = useLoad(() => rest("GET", ["calls"], { query: { status, tag, cursor } }), [status, tag, cursor], LIVE);
  const empty =
    status || tag
      ? html`<${Empty} title="No call matches" />`
      : html`<${Empty} title="No scheduled calls" command="runnel call --help">A call is an HTTP request that Runnel sends when it is due.<//>`;
  return html`
    <${Page} title="Calls">
      <${Filters} fields=${[
        { name: "status", label: "Status", options: anyOf(STATUSES) },
        { name: "tag", label: "Tag" },
      ]} />
      <${Loaded} state=${state}>
        ${(/** @type {{calls: Call[], next_cursor: string | null}} */ { calls, next_cursor }) => html`
          <${Card}>
            ${table(
              "Calls",
              calls,
              [
                ["Name", ({ id, name }) => html`<a href=${href(["calls", id])}>${name}</a>`],
                ["Status", ({ status }) => html`<${Badge} status=${status} />`],
                ["Due", ({ due_at }) => html`<${Time} at=${due_at} />`],
                ["Attempts", ({ attempt_count }) => String(attempt_count), "number"],
                ["Tags", ({ tags }) => tags.length > 0 && html`<${Chips} items=${tags} />`],
                ["Request", ({ request }) => html`<code>${request.method} ${request.url}</code>`, "rest"],
              ],
              { empty, key: ({ id }) => id },
            )}
            <${Pager} next=${next_cursor} />
          <//>`}
      <//>
    <//>`;
}

/** @param {{id: string}} props */
function One({ id }) {
  /** @type {import("../lib/load.js").Loading<Call>} */
  const state = useLoad(
    () => rest("GET", ["calls", id]),
    [id],
    ({ finished_at }) => (finished_at ? 0 : LIVE),
  );
  const call = state.data;
  const cancel = asking(
    "Cancel call",
    {
      title: "Cancel this call?",
      body: "It will not be sent.",
      submit: "Cancel call",
      danger: true,
      action: () => rest("POST", ["calls", id, "cancel"]),
    },
    "",
  );
  return html`
    <${Page} title=${call?.name ?? "Call"} above=${["Calls", href(["calls"])]}
      beside=${call && html`<${Badge} status=${call.status} />`} actions=${call?.status === "scheduled" && cancel}>
      <${Loaded} state=${state}>${details}<//>
    <//>`;
}

/** @param {Call} call */
function details({ id, due_at, finished_at, tags, request, row_id, attempts = [] }) {
  return html`
    <${Card} padded>
      <${Facts} items=${[
        ["Id", html`<code>${id}</code>`],
        ["Due", new Date(due_at).toLocaleString()],
        ["Finished", finished_at && html`<${Time} at=${finished_at} />`],
        ["Tags", tags.length > 0 && html`<${Chips} items=${tags} />`],
        ["Row", row_id && html`<code>${row_id}</code>`],
      ]} />
      <${Code} title="Request" json=${JSON.stringify(request)} />
    <//>
    ${attempts.toReversed().map(
      ({ number, started_at, latency_ms, response, error }) => html`
      <${Card} title=${`Attempt ${number}`} padded actions=${html`<${Time} at=${started_at} /><span class="muted">${duration(latency_ms ?? undefined)}</span>`}>
        <${Problem} error=${error} />
        ${response && html`<${Code} title="Response" json=${JSON.stringify(response)} />`}
      <//>`,
    )}`;
}
