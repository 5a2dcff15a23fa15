// The pipe log: rows that pipes could not write.

import { rest } from "../lib/api.js";
import { bytes, count, counted } from "../lib/format.js";
import { html } from "../lib/html.js";
import { LIVE, useLoad } from "../lib/load.js";
import { href, withQuery } from "../lib/route.js";
import { Badge, Card, Empty, Facts, FlowLink, Loaded, Page, Problem, RunLink, Tabs, Time } from "../ui/basics.js";
import { Code } from "../ui/code.js";
import { asking, deleting } from "../ui/dialog.js";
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
    LIVE,
  );
  const replay = asking(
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
        toast(`Wrote ${counted(result.replayed, "row")}${left ? `; ${count(left)} refused again` : ""}`, left > 0);
      },
    },
    "primary",
  );
  const tabs = [
    ["All", ""],
    ["Pending", "pending"],
    ["Discarded", "discarded"],
  ].map(([title, name]) => [title, withQuery({ status: name }), name === status]);
  const empty = html`<${Empty} title="No rows in the log">A row that a pipe cannot write waits here to be tried again.<//>`;
  return html`
    <${Page} title="Pipe log" actions=${replay}>
      <${Tabs} label="Status" items=${tabs} />
      <${Loaded} state=${state}>
        ${(/** @type {NonNullable<typeof state.data>} */ { totals, entries, next }) => html`
          <${Card} padded>
            <${Facts} items=${[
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
                ["Error", ({ error }) => html`<span class="muted">${error.code}: ${error.message}</span>`, "rest"],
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
    asking("Show", {
      title: `A row for ${table}`,
      body: html`<${Problem} error=${error} /><${Code} title="Row" json=${JSON.stringify(row)} />`,
    }),
    deleting("the logged row", "It will never be written.", () => rest("DELETE", ["admin", "wal", "entries", id])),
  ];
}
