// This tab lists a flow's versions and shows the diff between two of them.

import { rpc } from "../../lib/api.js";
import { pluralize } from "../../lib/format.js";
import { html, useMemo } from "../../lib/html.js";
import { pretty } from "../../lib/json.js";
import { href, withQuery } from "../../lib/route.js";
import { Badge, Card, Chips, EmptyState, AsyncContent, Time } from "../../ui/basics.js";
import { dialogButton } from "../../ui/dialog.js";
import { Filters } from "../../ui/fields.js";
import { table } from "../../ui/table.js";
import { diffArrays } from "../../vendor/diff.js";
import { useSnapshot } from "./snapshot.js";

/** The number of unchanged lines shown before a change, which is enough to see which node it is in. */
const CONTEXT_LINES = 12;
const DIFF_TIMEOUT_MS = 3000;

/** @param {import("./index.js").FlowProps} props */
export function Versions({ flow, versions, query }) {
  const options = versions.map(({ version }) => `v${version}`);
  const { from = options[1], to = options[0] } = query;
  /** @param {Deployment} deployment */
  const actions = ({ version, status }) => [
    version > 1 && html`<a href=${withQuery({ from: `v${version - 1}`, to: `v${version}` })}>Changes</a>`,
    status === "active" &&
      dialogButton("Archive", {
        title: `Archive v${version}?`,
        body: "No new run will use it. Runs under way finish.",
        submit: "Archive",
        danger: true,
        done: `Archived v${version}`,
        action: () => rpc("Deployment/DeploymentArchive", { flow, version }),
      }),
  ];
  const fields = [
    { name: "from", label: "Compare", options, value: from },
    { name: "to", label: "With", options, value: to },
  ];
  return html`
    ${from && html`<${Filters} fields=${fields} /><${Comparison} flow=${flow} from=${from} to=${to} />`}
    <${Card} title="Versions">
      ${table("Versions", versions, [
        [
          "Version",
          ({ version }) => html`<a href=${href(["flows", flow], { version: `v${version}` })}>v${version}</a>`,
        ],
        ["Status", ({ status }) => html`<${Badge} status=${status} />`],
        ["Deployed", ({ createdAt }) => html`<${Time} at=${createdAt} />`],
        ["By", ({ createdBy }) => createdBy],
        ["Tags", ({ tags, version }) => html`<${Chips} items=${tags?.filter((tag) => tag !== `v${version}`)} />`],
        ["Actions", actions, "actions"],
      ])}
    <//>`;
}

/** @param {{flow: string, from: string, to: string}} props */
function Comparison({ flow, from, to }) {
  const [before, after] = [useSnapshot(flow, from), useSnapshot(flow, to)];
  const [oldJson, newJson] = [before.data?.json, after.data?.json];
  const lines = useMemo(() => oldJson && newJson && renderDiff(oldJson, newJson), [oldJson, newJson]);
  return html`
    <${Card} title=${`From ${from} to ${to}`}>
      <${AsyncContent} state=${{ data: lines, error: before.error ?? after.error }}>${() => lines}<//>
    <//>`;
}

/** @param {string} oldJson @param {string} newJson */
function renderDiff(oldJson, newJson) {
  if (oldJson === newJson) return html`<${EmptyState} title="They are the same" />`;
  // Strip trailing commas, so that a line that only gains one does not count as changed.
  const [before, after] = [oldJson, newJson].map((json) =>
    pretty(json)
      .split("\n")
      .map((line) => line.replace(/,$/, "")),
  );
  const parts = diffArrays(before, after, { timeout: DIFF_TIMEOUT_MS });
  if (!parts) return html`<${EmptyState} title="They differ in too many places to show" />`;
  /** @param {string} sign @param {string[]} lines */
  const prefixLines = (sign, lines) => lines.map((line) => `${sign} ${line}`).join("\n");
  const shown = parts.map(({ added, removed, value }, index) => {
    if (added) return html`<ins class="good">${prefixLines("+", value)}</ins>`;
    if (removed) return html`<del class="bad">${prefixLines("-", value)}</del>`;
    const [head, tail] = [index > 0 ? CONTEXT_LINES / 4 : 0, index < parts.length - 1 ? CONTEXT_LINES : 0];
    const hidden = value.length - head - tail;
    if (hidden < 2) return html`<span>${prefixLines(" ", value)}</span>`;
    return html`
      <span>${prefixLines(" ", value.slice(0, head))}</span>
      <span class="muted">⋯ ${pluralize(hidden, "unchanged line")}</span>
      <span>${prefixLines(" ", value.slice(value.length - tail))}</span>`;
  });
  return html`<pre class="difference" tabindex="0">${shown}</pre>`;
}
