// These views list the flows, and show one flow with its tabs.

import { rpc } from "../../lib/api.js";
import { html } from "../../lib/html.js";
import { SLOW_POLL_MS, useLoad } from "../../lib/load.js";
import { href, withQuery } from "../../lib/route.js";
import { Card, Chips, EmptyState, FlowLink, AsyncContent, Page, Tabs, Time } from "../../ui/basics.js";
import { Code } from "../../ui/code.js";
import { Filters } from "../../ui/fields.js";
import { allNodes, Graph } from "../../ui/graph.js";
import { table } from "../../ui/table.js";
import { useSnapshot } from "./snapshot.js";
import { Tags } from "./tags.js";
import { Triggers } from "./triggers.js";
import { Versions } from "./versions.js";

/**
 * @typedef {{flow: string, versions: Deployment[], query: Record<string, string>}} FlowProps The versions are newest
 * first.
 */

/** @type {[string, string, (props: FlowProps) => Children][]} */
const TABS = [
  ["graph", "Graph", GraphTab],
  ["versions", "Versions", Versions],
  ["tags", "Tags", Tags],
  ["triggers", "Triggers", Triggers],
];

/** @param {ViewProps} props */
export default function Flows({ path: [flow, tab], query }) {
  const state = useLoad(
    async () => {
      const { deployments = [] } = await rpc("Deployment/DeploymentList");
      // Filter here, because the server would answer a request for an unknown flow with an error.
      const wanted = deployments.filter((deployment) => !flow || deployment.flow === flow);
      return wanted.sort((one, other) => one.flow.localeCompare(other.flow) || other.version - one.version);
    },
    [flow],
    SLOW_POLL_MS,
  );
  if (!flow) return html`<${Page} title="Flows"><${AsyncContent} state=${state}>${list}<//><//>`;

  const [shown, , Tab] = TABS.find(([name]) => name === tab) ?? TABS[0];
  const links = html`<a class="button" href=${href([], { flow })}>Charts</a><a class="button" href=${href(["runs"], { flow })}>Runs</a>`;
  return html`
    <${Page} title=${flow} breadcrumb=${["Flows", href(["flows"])]} actions=${links}>
      <${Tabs} label="Flow" items=${TABS.map(([name, title]) => [title, href(["flows", flow, name]), name === shown])} />
      <${AsyncContent} state=${state}>
        ${(/** @type {Deployment[]} */ versions) =>
          versions.length
            ? html`<${Tab} flow=${flow} versions=${versions} query=${query} />`
            : html`<${Card}><${EmptyState} title="No flow has this name" command="runnel deployment list" /><//>`}
      <//>
    <//>`;
}

/** @param {Deployment} version */
const namedTags = ({ tags = [], version }) => tags.filter((tag) => tag !== `v${version}`);

/** @param {Deployment[]} all */
function list(all) {
  const newest = all.filter(({ flow }, index) => flow !== all[index - 1]?.flow);
  /** @param {Deployment} deployment */
  const tags = ({ flow }) =>
    all
      .filter((other) => other.flow === flow)
      .flatMap((one) => namedTags(one).map((tag) => `${tag} → v${one.version}`));
  const empty = html`<${EmptyState} title="No flows yet" command="runnel init hello && runnel deploy hello" />`;
  return html`
    <${Card}>
      ${table(
        "Flows",
        newest,
        [
          ["Flow", ({ flow }) => html`<strong><${FlowLink} flow=${flow} /></strong>`],
          ["Deployed", ({ createdAt }) => html`<${Time} at=${createdAt} />`],
          ["By", ({ createdBy }) => createdBy],
          ["Tags", (row) => html`<${Chips} items=${tags(row)} />`, "long"],
          ["Actions", ({ flow }) => html`<a href=${href(["runs"], { flow })}>Runs</a>`, "actions"],
        ],
        { empty },
      )}
    <//>`;
}

/** @param {FlowProps} props */
function GraphTab({ flow, versions, query }) {
  const value = `v${versions[0].version}`;
  const snapshot = useSnapshot(flow, query.version ?? value);
  const options = versions.map((one) => [`v${one.version}`, [`v${one.version}`, ...namedTags(one)].join(" · ")]);
  /** @param {{nodes: SnapshotNode[]}} snapshot */
  const show = ({ nodes }) => {
    const { id, work, ...settings } = allNodes(nodes).find(({ id }) => id === query.node) ?? nodes[0];
    const { use, with: input, ...others } = work.call ?? { use: "", with: undefined };
    // Leave edges, ports and a loop's body out of the settings, because the graph already shows them.
    const rest = JSON.stringify({
      ...work.loop,
      ...others,
      ...settings,
      nodes: undefined,
      after: undefined,
      ports: undefined,
    });
    return html`
      <div class="columns">
        <${Card} title="Nodes"><${Graph} nodes=${nodes} selected=${id} link=${(/** @type {string} */ node) => withQuery({ node })} /><//>
        <${Card} title=${id} actions=${use && html`<a class="mono" href=${href(["nodes", use])}>${use}</a>`} padded>
          <${Code} title="With" json=${JSON.stringify(input)} />
          <${Code} title="Settings" json=${rest === "{}" ? undefined : rest} />
        <//>
      </div>`;
  };
  return html`<${Filters} fields=${[{ name: "version", label: "Version", options, value }]} /><${AsyncContent} state=${snapshot}>${show}<//>`;
}
