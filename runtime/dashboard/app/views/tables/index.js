// These views list the tables, and show one table with its tabs.

import { rest } from "../../lib/api.js";
import { html } from "../../lib/html.js";
import { useLoad } from "../../lib/load.js";
import { href } from "../../lib/route.js";
import { Card, Chips, EmptyState, AsyncContent, Page, Tabs, Time } from "../../ui/basics.js";
import { table } from "../../ui/table.js";
import { CallList, CallDetail } from "../calls.js";
import { Audit } from "./audit.js";
import { Grid } from "./grid.js";

/** @typedef {{table: Table, query: Record<string, string>, admin: boolean}} TableProps */

/** @type {[string, string, (props: TableProps) => Children][]} */
const TABS = [
  ["rows", "Rows", Grid],
  ["audit", "Audit trail", Audit],
  ["deliveries", "Deliveries", Deliveries],
];

/** @param {ViewProps} props */
export default function Tables({ path: [name, tab, delivery], query, me }) {
  const state = useLoad(() => rest("GET", name ? ["tables", name] : ["tables"]), [name]);
  if (!name) return html`<${Page} title="Tables"><${AsyncContent} state=${state}>${list}<//><//>`;
  if (delivery) return html`<${CallDetail} source=${name} id=${delivery} />`;

  const tabs = TABS.filter(([id]) => me.admin || id !== "deliveries");
  const [shown, , Tab] = tabs.find(([id]) => id === tab) ?? tabs[0];
  return html`
    <${Page} title=${name} breadcrumb=${["Tables", href(["tables"])]}>
      <${Tabs} label="Table" items=${tabs.map(([id, title]) => [title, href(["tables", name, id]), id === shown])} />
      <${AsyncContent} state=${state}>${(/** @type {Table} */ table) => html`<${Tab} table=${table} query=${query} admin=${me.admin} />`}<//>
    <//>`;
}

/** @param {TableProps} props */
function Deliveries({ table, query }) {
  const empty = html`
    <${EmptyState} title="No deliveries" command="runnel deploy .">Declare <code>webhooks:</code> for the table to have its changes sent.<//>`;
  return html`<${CallList} source=${table.name} query=${query} empty=${empty} />`;
}

/** @param {{tables: Table[]}} answer */
function list({ tables }) {
  const empty = html`
    <${EmptyState} title="No tables" command="runnel deploy .">Declare one under <code>tables:</code> in a flow file, and deploy it.<//>`;
  return html`
    <${Card}>
      ${table(
        "Tables",
        tables,
        [
          ["Table", ({ name }) => html`<a href=${href(["tables", name])}><strong>${name}</strong></a>`],
          ["Columns", ({ columns }) => html`<${Chips} items=${columns.map(({ name }) => name)} />`, "long"],
          ["Schema changed", ({ updated_at }) => html`<${Time} at=${updated_at} />`],
        ],
        { empty },
      )}
    <//>`;
}
