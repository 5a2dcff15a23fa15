// Scheduled calls, and the deliveries of tables' webhooks, which have the same shape.

import { rest } from "../lib/api.js";
import { duration } from "../lib/format.js";
import { html } from "../lib/html.js";
import { LIVE, useLoad } from "../lib/load.js";
import { go, href } from "../lib/route.js";
import { Badge, Card, Chips, Empty, Facts, Loaded, Page, Problem, Time } from "../ui/basics.js";
import { Code } from "../ui/code.js";
import { asking } from "../ui/dialog.js";
import { anyOf, Filters } from "../ui/fields.js";
import { Pager, table } from "../ui/table.js";

const STATUSES = ["scheduled", "running", "succeeded", "failed", "canceled"];

/** The API's path and the view's are the same. @param {string} [table] Whose deliveries are meant, if not calls. */
const pathOf = (table) => (table ? ["tables", table, "deliveries"] : ["calls"]);

/** @param {ViewProps} props */
export default function Calls({ path: [id], query }) {
  if (id) return html`<${OneCall} id=${id} />`;
  const empty = html`<${Empty} title="No scheduled calls" command="runnel call --help">A call is an HTTP request that Runnel sends when it is due.<//>`;
  return html`<${Page} title="Calls"><${CallList} query=${query} empty=${empty} /><//>`;
}

/** @param {{source?: string, query: Record<string, string>, empty: Children}} props */
export function CallList({ source, query: { status, tag, cursor }, empty }) {
  const path = pathOf(source);
  const state = useLoad(() => rest("GET", path, { query: { status, tag, cursor } }), [path, status, tag, cursor], LIVE);
  return html`
    <${Filters} fields=${[
      { name: "status", label: "Status", options: anyOf(STATUSES) },
      { name: "tag", label: "Tag" },
    ]} />
    <${Loaded} state=${state}>
      ${(
        /** @type {{calls?: Call[], deliveries?: Call[], next_cursor: string | null}} */ {
          calls,
          deliveries,
          next_cursor,
        },
      ) => html`
        <${Card}>
          ${table(
            source ? "Deliveries" : "Calls",
            calls ?? deliveries,
            [
              ["Name", ({ id, name }) => html`<a href=${href([...path, id])}>${name}</a>`],
              ["Status", ({ status }) => html`<${Badge} status=${status} />`],
              ["Due", ({ due_at }) => html`<${Time} at=${due_at} />`],
              ["Attempts", ({ attempt_count }) => String(attempt_count), "number"],
              ["Tags", ({ tags }) => tags.length > 0 && html`<${Chips} items=${tags} />`],
              ["Request", ({ request }) => html`<code>${request.method} ${request.url}</code>`, "rest"],
            ],
            { empty: status || tag ? html`<${Empty} title="Nothing matches" />` : empty, key: ({ id }) => id },
          )}
          <${Pager} next=${next_cursor} />
        <//>`}
    <//>`;
}

/** @param {{source?: string, id: string}} props */
export function OneCall({ source, id }) {
  const path = pathOf(source);
  /** @type {import("../lib/load.js").Loading<Call>} */
  const state = useLoad(
    () => rest("GET", [...path, id]),
    [path, id],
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
      action: () => rest("POST", [...path, id, "cancel"]),
    },
    "",
  );
  const redeliver = asking(
    "Send again",
    {
      title: "Send this delivery again?",
      body: "The receiver gets the same message once more.",
      submit: "Send again",
      action: async () => go(href([...path, (await rest("POST", [...path, id, "redeliver"])).id])),
    },
    "",
  );
  return html`
    <${Page} title=${call?.name ?? "Call"} above=${[source ? `Deliveries of ${source}` : "Calls", href(path)]}
      beside=${call && html`<${Badge} status=${call.status} />`}
      actions=${source ? call?.finished_at && redeliver : call?.status === "scheduled" && cancel}>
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
