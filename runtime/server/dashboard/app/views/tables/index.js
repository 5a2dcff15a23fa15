// The tables, and one table with its tabs.

import { rest } from "../../lib/api.js";
import { html } from "../../lib/html.js";
import { useLoad } from "../../lib/load.js";
import { href } from "../../lib/route.js";
import { Card, Chips, Empty, Loaded, Page, Tabs, Time } from "../../ui/basics.js";
import { table } from "../../ui/table.js";
import { Audit } from "./audit.js";
import { Grid } from "./grid.js";

/** @typedef {{table: Table, query: Record<string, string>}} TableProps */

/** @param {ViewProps} props */
export default function Tables({ path: [name, tab = "rows"], query }) {
  const state = useLoad(() => rest("GET", name ? ["tables", name] : ["tables"]), [name]);
  if (!name) return html`<${Page} title="Tables"><${Loaded} state=${state}>${list}<//><//>`;

  const tabs = [
    ["Rows", "rows"],
    ["Audit trail", "audit"],
  ].map(([title, id]) => [title, href(["tables", name, id]), id === tab]);
  return html`
    <${Page} title=${name} above=${["Tables", href(["tables"])]}>
      <${Tabs} label="Table" items=${tabs} />
      <${Loaded} state=${state}>
        ${(/** @type {Table} */ table) => html`<${tab === "audit" ? Audit : Grid} table=${table} query=${query} />`}
      <//>
    <//>`;
}

/** @param {{tables: Table[]}} answer */
function list({ tables }) {
  const empty = html`
    <${Empty} title="No tables" command="runnel deploy .">Declare one under <code>tables:</code> in a flow file, and deploy it.<//>`;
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
