// Every view that lists runs uses this table.

import { duration } from "../../lib/format.js";
import { html } from "../../lib/html.js";
import { Badge, FlowLink, RunLink, Time } from "../../ui/basics.js";
import { table } from "../../ui/table.js";

/** @param {ExecutionHit} hit */
function detail({ execution: { error }, place, excerpt }) {
  if (excerpt) return html`<span class="chip">${place}</span> <span title=${excerpt}>${excerpt}</span>`;
  return error && html`<span class="muted" title=${error.message}>${error.code}: ${error.message}</span>`;
}

/** @param {string} label @param {ExecutionHit[] | undefined} hits @param {Children} [empty] */
export function runTable(label, hits, empty) {
  return table(
    label,
    hits,
    [
      ["Run", ({ execution }) => html`<${RunLink} id=${execution.id} />`],
      ["Status", ({ execution }) => html`<${Badge} status=${execution.status} />`],
      ["Flow", ({ execution }) => html`<${FlowLink} flow=${execution.flow} />`],
      ["Tag", ({ execution: { tag, version } }) => html`${tag} <span class="muted">v${version}</span>`],
      ["Started", ({ execution }) => html`<${Time} at=${execution.queuedAt} />`],
      ["Took", ({ execution }) => duration(execution.durationMs), "number"],
      ["Detail", detail, "fill-width"],
    ],
    { empty, key: ({ execution }) => execution.id },
  );
}
