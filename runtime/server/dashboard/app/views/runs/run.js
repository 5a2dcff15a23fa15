// One run: where it stands, its graph, and what each node did.

import { rpc } from "../../lib/api.js";
import { count, duration, place, shortId } from "../../lib/format.js";
import { html } from "../../lib/html.js";
import { parseField } from "../../lib/json.js";
import { CALM, LIVE, useLoad } from "../../lib/load.js";
import { go, href, withQuery } from "../../lib/route.js";
import { Badge, Card, Copy, Facts, FlowLink, Loaded, Page, Problem, RunLink, Time } from "../../ui/basics.js";
import { Code } from "../../ui/code.js";
import { asking } from "../../ui/dialog.js";
import { Graph } from "../../ui/graph.js";
import { table } from "../../ui/table.js";
import { useSnapshot } from "../flows/snapshot.js";
import { NodePanel, outcomes, Timeline } from "./nodes.js";

const STEPS_A_PAGE = 1000;

/** @param {{id: string, query: Record<string, string>}} props */
export function RunPage({ id, query }) {
  const offset = Math.max(parseInt(query.cursor) || 0, 0);
  const state = useLoad(
    () => rpc("Execution/ExecutionGet", { id, nodeOffset: offset, nodeLimit: STEPS_A_PAGE }),
    [id, offset],
    // Each look at a run reads its whole history.
    ({ completedAt, nodeCount = 0 }) => (completedAt ? 0 : nodeCount > STEPS_A_PAGE ? CALM : LIVE),
  );
  const run = state.data;
  return html`
    <${Page} title=${`Run ${shortId(id)}`} above=${["Runs", href(["runs"])]}
      beside=${run && html`<${Badge} status=${run.status} />`} actions=${run && actions(run)}>
      <${Loaded} state=${state}>${(/** @type {Execution} */ run) => html`<${Report} run=${run} query=${query} offset=${offset} />`}<//>
    <//>`;
}

/** @param {Execution} run */
function actions({ id, status, completedAt }) {
  const copy = html`<${Copy} text=${id} label="Copy id" />`;
  if (status === "completed") return copy;
  if (!completedAt) {
    return [
      copy,
      asking(
        "Cancel run",
        {
          title: "Cancel this run?",
          body: "Its nodes, sub-flows, timers and resume links stop. What it has done stays done.",
          submit: "Cancel run",
          danger: true,
          action: () => rpc("Execution/ExecutionCancel", { id }),
        },
        "",
      ),
    ];
  }
  return [
    copy,
    asking(
      "Retry",
      {
        title: "Retry as a new run",
        fields: [
          {
            name: "from",
            label: "Start from",
            options: [
              ["failed", "Where it stopped, on the same version"],
              ["start", "The beginning, on the tag's present version"],
            ],
          },
        ],
        submit: "Retry",
        action: async ({ from }) => {
          const retry = await rpc("Execution/ExecutionRetry", { id, fromFailed: from === "failed" });
          go(href(["runs", retry.id]));
        },
      },
      "primary",
    ),
  ];
}

/** @param {{run: Execution, query: Record<string, string>, offset: number}} props */
function Report({ run, query, offset }) {
  const { nodes: steps = [], nodeCount = 0 } = run;
  const snapshot = useSnapshot(run.flow, `v${run.version}`);
  const end = offset + steps.length;
  // Loops report the failure of their body as their own, and later.
  const culprit =
    run.status === "failed"
      ? (steps.findLast(({ error, inputJson }) => error && inputJson) ?? steps.findLast(({ error }) => error))
      : undefined;
  const selected = query.node ?? (culprit ?? steps.at(-1))?.node;
  /** @param {string} node @param {number} [step] */
  const link = (node, step) => withQuery({ node, step, cursor: query.cursor });
  /** @param {string} text @param {number} from */
  const page = (text, from) =>
    html`<a class="button" href=${withQuery({ cursor: from > 0 ? from : null, step: null })}>${text}</a>`;
  const chosen = steps[Number(query.step)] ?? steps.findLast(({ node }) => node === selected);
  return html`
    <${Card} padded>
      <${Facts} items=${[
        ["Flow", html`<${FlowLink} flow=${run.flow} />`],
        ["Version", `v${run.version}`],
        ["Tag", run.tag],
        ["Started", new Date(run.queuedAt).toLocaleString()],
        ["Took", duration(run.durationMs)],
        ["Called by", run.parentId && html`<${RunLink} id=${run.parentId} />`],
        [
          "Conversation",
          run.sessionId &&
            html`<a class="mono" href=${href(["conversations", run.sessionId])}>${shortId(run.sessionId)}</a>`,
        ],
      ]} />
    <//>
    <${Problem} error=${run.error} />
    ${run.waits && html`<${Card} title="Waiting for">${waits(run)}<//>`}
    ${
      nodeCount > steps.length &&
      html`
      <div class="card padded row spread">
        <span>The graph and the timeline show steps ${count(offset + 1)} to ${count(end)} of ${count(nodeCount)}.</span>
        <span class="row">
          ${offset > 0 && [page("First", 0), page("Earlier", offset - STEPS_A_PAGE)]}
          ${end < nodeCount && [page("Later", end), page("Last", nodeCount - STEPS_A_PAGE)]}
        </span>
      </div>`
    }
    <div class="columns">
      <${Card} title="Path">
        <${Loaded} state=${snapshot}>
          ${(/** @type {{nodes: SnapshotNode[]}} */ { nodes }) => html`<${Graph} nodes=${nodes} outcomes=${outcomes(steps, nodes)} selected=${selected} link=${link} />`}
        <//>
      <//>
      ${selected && html`<${NodePanel} node=${selected} steps=${steps} chosen=${chosen} link=${link} />`}
    </div>
    ${
      nodeCount > 0 &&
      html`
      <${Card} title="Timeline">
        <${Timeline} steps=${steps} chosen=${chosen} link=${link} />
      <//>`
    }
    <div class="columns">
      <${Card} title="Event" padded><${Code} title="trigger" json=${run.triggerJson} /><//>
      ${run.status === "completed" && html`<${Card} title="Result" padded><${Code} title="Last output" json=${run.outputJson} /><//>`}
    </div>`;
}

/** @param {Execution} run */
function waits({ id, waits }) {
  /** @param {Wait} wait */
  const answers = (wait) => {
    if (wait.kind === "approval") return html`<a href=${href(["approvals"])}>Open the inbox</a>`;
    return (
      wait.resumeUrl && [
        html`<${Copy} text=${wait.resumeUrl} label="Copy link" />`,
        asking("Resume", {
          title: `Answer ${place(wait)}`,
          fields: [
            {
              name: "input",
              label: "Input",
              type: "textarea",
              value: "{}",
              hint: "JSON, which the node reads as input.body",
            },
          ],
          submit: "Resume",
          done: "Resumed the run",
          action: async ({ input }) => {
            parseField("The input", input);
            await rpc("Execution/ExecutionResume", { id, node: place(wait), inputJson: input });
          },
        }),
      ]
    );
  };
  return table("Waits", waits, [
    ["Node", place],
    ["Kind", ({ kind }) => kind],
    ["Ends", ({ until }) => html`<${Time} at=${until} />`],
    ["Actions", answers, "actions"],
  ]);
}
