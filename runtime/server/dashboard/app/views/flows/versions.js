// A flow's versions, and the difference between two.

import { rpc } from "../../lib/api.js";
import { counted } from "../../lib/format.js";
import { html, useMemo } from "../../lib/html.js";
import { pretty } from "../../lib/json.js";
import { href, withQuery } from "../../lib/route.js";
import { Badge, Card, Chips, Empty, Loaded, Time } from "../../ui/basics.js";
import { asking } from "../../ui/dialog.js";
import { Filters } from "../../ui/fields.js";
import { table } from "../../ui/table.js";
import { diffArrays } from "../../vendor/diff.js";
import { useSnapshot } from "./snapshot.js";

/** Unchanged lines shown on each side of a change: enough to see which node it is in. */
const CONTEXT = 12;
const DIFF_TIMEOUT_MS = 3000;

/** @param {import("./index.js").FlowProps} props */
export function Versions({ flow, versions, query }) {
  const options = versions.map(({ version }) => `v${version}`);
  const { from = options[1], to = options[0] } = query;
  /** @param {Deployment} deployment */
  const actions = ({ version, status }) => [
    version > 1 && html`<a href=${withQuery({ from: `v${version - 1}`, to: `v${version}` })}>Changes</a>`,
    status === "active" &&
      asking("Archive", {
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
  const [old, fresh] = [before.data?.json, after.data?.json];
  const lines = useMemo(() => old && fresh && difference(old, fresh), [old, fresh]);
  return html`
    <${Card} title=${`From ${from} to ${to}`}>
      <${Loaded} state=${{ data: lines, error: before.error ?? after.error }}>${() => lines}<//>
    <//>`;
}

/** @param {string} old @param {string} fresh */
function difference(old, fresh) {
  if (old === fresh) return html`<${Empty} title="They are the same" />`;
  // A line that only gains a comma has not changed.
  const [before, after] = [old, fresh].map((json) =>
    pretty(json)
      .split("\n")
      .map((line) => line.replace(/,$/, "")),
  );
  const parts = diffArrays(before, after, { timeout: DIFF_TIMEOUT_MS });
  if (!parts) return html`<${Empty} title="They differ in too many places to show" />`;
  /** @param {string} sign @param {string[]} lines */
  const signed = (sign, lines) => lines.map((line) => `${sign} ${line}`).join("\n");
  const shown = parts.map(({ added, removed, value }, index) => {
    if (added) return html`<ins class="good">${signed("+", value)}</ins>`;
    if (removed) return html`<del class="bad">${signed("-", value)}</del>`;
    const [head, tail] = [index > 0 ? CONTEXT / 4 : 0, index < parts.length - 1 ? CONTEXT : 0];
    const hidden = value.length - head - tail;
    if (hidden < 2) return html`<span>${signed(" ", value)}</span>`;
    return html`
      <span>${signed(" ", value.slice(0, head))}</span>
      <span class="muted">⋯ ${counted(hidden, "unchanged line")}</span>
      <span>${signed(" ", value.slice(value.length - tail))}</span>`;
  });
  return html`<pre class="difference" tabindex="0">${shown}</pre>`;
}
