// This view shows one run with its status, its graph and the result of each node.

import { rpc } from "../../lib/api.js";
import { count, duration, stepName, shortId } from "../../lib/format.js";
import { html } from "../../lib/html.js";
import { parseField } from "../../lib/json.js";
import { SLOW_POLL_MS, FAST_POLL_MS, useLoad } from "../../lib/load.js";
import { navigate, href, withQuery } from "../../lib/route.js";
import {
  Badge,
  Card,
  Copy,
  DescriptionList,
  FlowLink,
  AsyncContent,
  Page,
  ErrorAlert,
  RunLink,
  Time,
} from "../../ui/basics.js";
import { Code } from "../../ui/code.js";
import { dialogButton } from "../../ui/dialog.js";
import { Graph } from "../../ui/graph.js";
import { table } from "../../ui/table.js";
import { useSnapshot } from "../flows/snapshot.js";
import { NodePanel, outcomes, Timeline } from "./nodes.js";

const STEPS_PER_PAGE = 1000;

/** @param {{id: string, query: Record<string, string>}} props */
export function RunPage({ id, query }) {
  const offset = Math.max(parseInt(query.cursor) || 0, 0);
  const state = useLoad(
    () => rpc("Execution/ExecutionGet", { id, nodeOffset: offset, nodeLimit: STEPS_PER_PAGE }),
    [id, offset],
    // The server reads a run's whole history for each request, so a long run is polled less often.
    ({ completedAt, nodeCount = 0 }) => (completedAt ? 0 : nodeCount > STEPS_PER_PAGE ? SLOW_POLL_MS : FAST_POLL_MS),
  );
  const run = state.data;
  return html`
    <${Page} title=${`Run ${shortId(id)}`} breadcrumb=${["Runs", href(["runs"])]}
      badge=${run && html`<${Badge} status=${run.status} />`} actions=${run && actions(run)}>
      <${AsyncContent} state=${state}>${(/** @type {Execution} */ run) => html`<${RunDetail} run=${run} query=${query} offset=${offset} />`}<//>
    <//>`;
}

/** @param {Execution} run */
function actions({ id, status, completedAt, retriedBy }) {
  const copy = html`<${Copy} text=${id} label="Copy id" />`;
  if (status === "completed") return copy;
  if (!completedAt) {
    return [
      copy,
      dialogButton(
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
  // The server refuses a run that was not undone completely, and says what is left. A second attempt overrides that.
  let isWarned = false;
  return [
    copy,
    dialogButton(
      "Retry",
      {
        title: "Retry as a new run",
        body: retriedBy && "This run has been retried before. Another retry repeats what that one did.",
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
          const retry = await rpc("Execution/ExecutionRetry", {
            id,
            fromFailed: from === "failed",
            once: !retriedBy && !isWarned,
          }).catch((error) => {
            if (from === "start" && error.message.includes("not undone completely")) {
              isWarned = true;
              error.message += ". Press Retry again to start it all the same.";
            }
            throw error;
          });
          navigate(href(["runs", retry.id]));
        },
      },
      "primary",
    ),
  ];
}

/** @param {{run: Execution, query: Record<string, string>, offset: number}} props */
function RunDetail({ run, query, offset }) {
  const { nodes: steps = [], nodeCount = 0 } = run;
  const snapshot = useSnapshot(run.flow, `v${run.version}`);
  const end = offset + steps.length;
  // A loop repeats the error of the node that failed in its body. Prefer a failed step that has an input, which is that
  // node.
  const failedStep =
    run.status === "failed"
      ? (steps.findLast(({ error, inputJson }) => error && inputJson) ?? steps.findLast(({ error }) => error))
      : undefined;
  const selected = query.node ?? (failedStep ?? steps.at(-1))?.node;
  /** @param {string} node @param {number} [step] */
  const link = (node, step) => withQuery({ node, step, cursor: query.cursor });
  /** @param {string} text @param {number} from */
  const page = (text, from) =>
    html`<a class="button" href=${withQuery({ cursor: from > 0 ? from : null, step: null })}>${text}</a>`;
  const selectedStep = steps[Number(query.step)] ?? steps.findLast(({ node }) => node === selected);
  return html`
    <${Card} padded>
      <${DescriptionList} items=${[
        ["Flow", html`<${FlowLink} flow=${run.flow} />`],
        ["Version", `v${run.version}`],
        ["Tag", run.tag],
        ["Started", new Date(run.queuedAt).toLocaleString()],
        ["Took", duration(run.durationMs)],
        ["Retry of", run.retryOf && html`<${RunLink} id=${run.retryOf} />`],
        ["Retried by", run.retriedBy && html`<${RunLink} id=${run.retriedBy} />`],
        ["Called by", run.parentId && html`<${RunLink} id=${run.parentId} />`],
        [
          "Conversation",
          run.sessionId &&
            html`<a class="mono" href=${href(["conversations", run.sessionId])}>${shortId(run.sessionId)}</a>`,
        ],
      ]} />
    <//>
    <${ErrorAlert} error=${run.error} />
    ${run.waits && html`<${Card} title="Waiting for">${waits(run)}<//>`}
    ${
      nodeCount > steps.length &&
      html`
      <div class="card padded row spread">
        <span>The graph and the timeline show steps ${count(offset + 1)} to ${count(end)} of ${count(nodeCount)}.</span>
        <span class="row">
          ${offset > 0 && [page("First", 0), page("Earlier", offset - STEPS_PER_PAGE)]}
          ${end < nodeCount && [page("Later", end), page("Last", nodeCount - STEPS_PER_PAGE)]}
        </span>
      </div>`
    }
    <div class="columns">
      <${Card} title="Path">
        <${AsyncContent} state=${snapshot}>
          ${(/** @type {{nodes: SnapshotNode[]}} */ { nodes }) => html`<${Graph} nodes=${nodes} outcomes=${outcomes(steps, nodes)} selected=${selected} link=${link} />`}
        <//>
      <//>
      ${selected && html`<${NodePanel} node=${selected} steps=${steps} selectedStep=${selectedStep} link=${link} />`}
    </div>
    ${
      nodeCount > 0 &&
      html`
      <${Card} title="Timeline">
        <${Timeline} steps=${steps} selectedStep=${selectedStep} link=${link} />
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
  const waitActions = (wait) => {
    if (wait.kind === "approval") return html`<a href=${href(["approvals"])}>Open the inbox</a>`;
    return (
      wait.resumeUrl && [
        html`<${Copy} text=${wait.resumeUrl} label="Copy link" />`,
        dialogButton("Resume", {
          title: `Answer ${stepName(wait)}`,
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
            await rpc("Execution/ExecutionResume", { id, node: stepName(wait), inputJson: input });
          },
        }),
      ]
    );
  };
  return table("Waits", waits, [
    ["Node", stepName],
    ["Kind", ({ kind }) => kind],
    ["Ends", ({ until }) => html`<${Time} at=${until} />`],
    ["Actions", waitActions, "actions"],
  ]);
}
