// These views show scheduled calls. They also show the webhook deliveries of a table, which have the same fields.

import { rest } from "../lib/api.js";
import { duration } from "../lib/format.js";
import { html } from "../lib/html.js";
import { FAST_POLL_MS, useLoad } from "../lib/load.js";
import { navigate, href } from "../lib/route.js";
import { Badge, Card, Chips, EmptyState, DescriptionList, AsyncContent, Page, ErrorAlert, Time } from "../ui/basics.js";
import { Code } from "../ui/code.js";
import { dialogButton } from "../ui/dialog.js";
import { filterOptions, Filters } from "../ui/fields.js";
import { Pager, table } from "../ui/table.js";

const STATUSES = ["scheduled", "running", "succeeded", "failed", "canceled"];

/**
 * Returns the path of a list, which is the same in the REST API and in the dashboard.
 * @param {string} [table] The table whose deliveries are listed. Omit it for scheduled calls.
 */
const pathOf = (table) => (table ? ["tables", table, "deliveries"] : ["calls"]);

/** @param {ViewProps} props */
export default function Calls({ path: [id], query }) {
  if (id) return html`<${CallDetail} id=${id} />`;
  const empty = html`<${EmptyState} title="No scheduled calls" command="runnel call --help">A call is an HTTP request that Runnel sends when it is due.<//>`;
  return html`<${Page} title="Calls"><${CallList} query=${query} empty=${empty} /><//>`;
}

/** @param {{source?: string, query: Record<string, string>, empty: Children}} props */
export function CallList({ source, query: { status, tag, cursor }, empty }) {
  const path = pathOf(source);
  const state = useLoad(
    () => rest("GET", path, { query: { status, tag, cursor } }),
    [path, status, tag, cursor],
    FAST_POLL_MS,
  );
  return html`
    <${Filters} fields=${[
      { name: "status", label: "Status", options: filterOptions(STATUSES) },
      { name: "tag", label: "Tag" },
    ]} />
    <${AsyncContent} state=${state}>
      ${(
        /** @type {{calls?: ScheduledCall[], deliveries?: ScheduledCall[], next_cursor: string | null}} */ {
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
              ["Request", ({ request }) => html`<code>${request.method} ${request.url}</code>`, "fill-width"],
            ],
            { empty: status || tag ? html`<${EmptyState} title="Nothing matches" />` : empty, key: ({ id }) => id },
          )}
          <${Pager} next=${next_cursor} />
        <//>`}
    <//>`;
}

/** @param {{source?: string, id: string}} props */
export function CallDetail({ source, id }) {
  const path = pathOf(source);
  /** @type {import("../lib/load.js").LoadState<ScheduledCall>} */
  const state = useLoad(
    () => rest("GET", [...path, id]),
    [path, id],
    ({ finished_at }) => (finished_at ? 0 : FAST_POLL_MS),
  );
  const call = state.data;
  const cancel = dialogButton(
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
  const redeliver = dialogButton(
    "Send again",
    {
      title: "Send this delivery again?",
      body: "The receiver gets the same message once more.",
      submit: "Send again",
      action: async () => navigate(href([...path, (await rest("POST", [...path, id, "redeliver"])).id])),
    },
    "",
  );
  return html`
    <${Page} title=${call?.name ?? "Call"} breadcrumb=${[source ? `Deliveries of ${source}` : "Calls", href(path)]}
      badge=${call && html`<${Badge} status=${call.status} />`}
      actions=${source ? call?.finished_at && redeliver : call?.status === "scheduled" && cancel}>
      <${AsyncContent} state=${state}>${details}<//>
    <//>`;
}

/** @param {ScheduledCall} call */
function details({ id, due_at, finished_at, tags, request, row_id, attempts = [] }) {
  return html`
    <${Card} padded>
      <${DescriptionList} items=${[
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
        <${ErrorAlert} error=${error} />
        ${response && html`<${Code} title="Response" json=${JSON.stringify(response)} />`}
      <//>`,
    )}`;
}
