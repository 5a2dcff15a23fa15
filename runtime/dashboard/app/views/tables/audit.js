// This tab shows the audit log of a table's rows, oldest first.

import { rest } from "../../lib/api.js";
import { shortId } from "../../lib/format.js";
import { html } from "../../lib/html.js";
import { useLoad } from "../../lib/load.js";
import { withQuery } from "../../lib/route.js";
import { author } from "../../ui/author.js";
import { Badge, Card, EmptyState, AsyncContent, Time } from "../../ui/basics.js";
import { Filters } from "../../ui/fields.js";
import { Pager, table } from "../../ui/table.js";
import { toText } from "./cells.js";

/** @param {import("./index.js").TableProps} props */
export function Audit(props) {
  if (props.table.audit) return html`<${AuditLog} ...${props} />`;
  return html`
    <${Card}>
      <${EmptyState} title="This table keeps no trail" command="runnel deploy .">Declare <code>audit: true</code> for it, and deploy.<//>
    <//>`;
}

/** @param {import("./index.js").TableProps} props */
function AuditLog({ table: { name, columns }, query: { row, cursor } }) {
  const state = useLoad(() => rest("GET", ["tables", name, "audit"], { query: { row, cursor } }), [name, row, cursor]);
  /** @param {RowChange} entry */
  const changes = ({ changes }) =>
    Object.entries(changes ?? {}).map(([name, change]) => {
      const column = columns.find((column) => column.name === name) ?? {
        name,
        type: "",
        required: false,
        unique: false,
      };
      const [old, fresh] = [change.old, change.new].map((value) => toText(column, value));
      return html`
        <div class="prose"><span class="muted">${name}</span> ${old && html`<del class="toned bad">${old}</del>`} ${fresh && html`<ins class="toned good">${fresh}</ins>`}</div>`;
    });
  return html`
    <${Filters} fields=${[{ name: "row", label: "Row id", type: "search" }]} />
    <${AsyncContent} state=${state}>
      ${(/** @type {{entries: RowChange[], next_cursor: string | null}} */ { entries, next_cursor }) => html`
        <${Card}>
          ${table(
            "Audit trail",
            entries,
            [
              ["When", ({ at }) => html`<${Time} at=${at} />`],
              ["Row", ({ row_id }) => html`<a class="mono" href=${withQuery({ row: row_id })}>${shortId(row_id)}</a>`],
              ["Action", ({ action }) => html`<${Badge} status=${action} />`],
              ["By", author],
              ["Changes", changes, "long"],
            ],
            { empty: html`<${EmptyState} title="No changes yet" />` },
          )}
          <${Pager} next=${next_cursor} />
        <//>`}
    <//>`;
}
