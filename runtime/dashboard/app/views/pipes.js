// This view shows the pipe log, which holds the rows that pipes could not write.

import { rest } from "../lib/api.js";
import { bytes, count, pluralize } from "../lib/format.js";
import { html } from "../lib/html.js";
import { FAST_POLL_MS, useLoad } from "../lib/load.js";
import { href, withQuery } from "../lib/route.js";
import {
  Badge,
  Card,
  EmptyState,
  DescriptionList,
  FlowLink,
  AsyncContent,
  Page,
  ErrorAlert,
  RunLink,
  Tabs,
  Time,
} from "../ui/basics.js";
import { Code } from "../ui/code.js";
import { dialogButton, deleteButton } from "../ui/dialog.js";
import { Pager, table } from "../ui/table.js";
import { toast } from "../ui/toast.js";

/** @param {ViewProps} props */
export default function Pipes({ query: { status = "", cursor } }) {
  const state = useLoad(
    async () => {
      const [totals, page] = await Promise.all([
        rest("GET", ["admin", "wal", "status"]),
        rest("GET", ["admin", "wal", "entries"], { query: { status, cursor } }),
      ]);
      return { totals, entries: /** @type {PipeEntry[]} */ (page.entries), next: page.next_cursor };
    },
    [status, cursor],
    FAST_POLL_MS,
  );
  const replay = dialogButton(
    "Replay",
    {
      title: "Try the logged rows now",
      fields: [
        {
          name: "discarded",
          label: "Rows",
          options: [
            ["", "Pending ones"],
            ["yes", "Pending and discarded ones"],
          ],
          hint: "For a pending row this counts as one of its attempts.",
        },
      ],
      submit: "Replay",
      action: async ({ discarded }) => {
        const result = await rest("POST", ["admin", "wal", "replay"], { json: { discarded: Boolean(discarded) } });
        const left = result.failed + result.discarded;
        toast(`Wrote ${pluralize(result.replayed, "row")}${left ? `; ${count(left)} refused again` : ""}`, left > 0);
      },
    },
    "primary",
  );
  const tabs = [
    ["All", ""],
    ["Pending", "pending"],
    ["Discarded", "discarded"],
  ].map(([title, name]) => [title, withQuery({ status: name }), name === status]);
  const empty = html`<${EmptyState} title="No rows in the log">A row that a pipe cannot write waits here to be tried again.<//>`;
  return html`
    <${Page} title="Pipe log" actions=${replay}>
      <${Tabs} label="Status" items=${tabs} />
      <${AsyncContent} state=${state}>
        ${(/** @type {NonNullable<typeof state.data>} */ { totals, entries, next }) => html`
          <${Card} padded>
            <${DescriptionList} items=${[
              ["Pending", count(totals.pending)],
              ["Discarded", count(totals.discarded)],
              ["Size", bytes(totals.size_bytes)],
              ["Next attempt", totals.next_attempt_at && html`<${Time} at=${totals.next_attempt_at} />`],
            ]} />
          <//>
          <${Card}>
            ${table(
              "Pipe log",
              entries,
              [
                ["Pipe", ({ flow, pipe }) => html`<${FlowLink} flow=${flow} />/${pipe}`],
                ["Table", ({ table }) => html`<a href=${href(["tables", table])}>${table}</a>`],
                ["Run", ({ execution_id }) => html`<${RunLink} id=${execution_id} />`],
                ["Status", ({ status }) => html`<${Badge} status=${status} />`],
                [
                  "Error",
                  ({ error }) => html`<span class="muted">${error.code}: ${error.message}</span>`,
                  "fill-width",
                ],
                ["Actions", actions, "actions"],
              ],
              { empty, key: ({ id }) => id },
            )}
            <${Pager} next=${next} />
          <//>`}
      <//>
    <//>`;
}

/** @param {PipeEntry} entry */
function actions({ id, table, row, error }) {
  return [
    dialogButton("Show", {
      title: `A row for ${table}`,
      body: html`<${ErrorAlert} error=${error} /><${Code} title="Row" json=${JSON.stringify(row)} />`,
    }),
    deleteButton("the logged row", "It will never be written.", () => rest("DELETE", ["admin", "wal", "entries", id])),
  ];
}
