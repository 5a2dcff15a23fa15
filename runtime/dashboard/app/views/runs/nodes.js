// These components show the results of a run's nodes. A step is one attempt of a node in one loop pass.

import { duration, stepName } from "../../lib/format.js";
import { html } from "../../lib/html.js";
import { navigate } from "../../lib/route.js";
import { Badge, Card, DescriptionList, ErrorAlert, tone } from "../../ui/basics.js";
import { Code } from "../../ui/code.js";
import { allNodes } from "../../ui/graph.js";

/** @typedef {{steps: NodeResult[], selectedStep?: NodeResult, link: (node: string, step?: number) => string}} Steps */

/** When the loop passes of a node differ in status, the graph shows the status that comes first in this list. */
const STATUS_PRIORITY = ["failed", "running", "waiting", "canceled", "completed", "skipped"];

/** @param {NodeResult} step */
const label = (step) => stepName(step) + (step.attempt > 1 ? `, attempt ${step.attempt}` : "");

/**
 * Returns the outcome of each node, based on the last attempt in each loop pass.
 * @param {NodeResult[]} steps
 * @param {SnapshotNode[]} nodes
 */
export function outcomes(steps, nodes) {
  const lastAttempts = [...new Map(steps.map((step) => [stepName(step), step])).values()];
  /** @type {Map<string, import("../../ui/graph.js").Outcome>} */
  const found = new Map();
  // Iterate in reverse, because a loop's status can depend on the outcomes of the nodes in its body.
  for (const { id, work } of allNodes(nodes).reverse()) {
    const passes = lastAttempts.filter(({ node }) => node === id);
    const status = STATUS_PRIORITY.find((status) => passes.some((step) => step.status === status));
    if (status) {
      const [{ attempt, elapsedMs }] = passes;
      const note = passes.length > 1 ? `×${passes.length}` : attempt > 1 ? `${attempt} tries` : duration(elapsedMs);
      found.set(id, {
        status,
        note,
        ports: new Set(passes.map(({ error, port }) => (error ? "error" : (port ?? "")))),
      });
    } else if (work.loop?.nodes.some((inner) => found.has(inner.id))) {
      found.set(id, { status: "running", note: "", ports: new Set() });
    }
  }
  return found;
}

/** @param {Steps & {node: string}} props */
export function NodePanel({ node, steps, selectedStep, link }) {
  if (!selectedStep) return html`<${Card} title=${node} padded><p class="muted">This node has not run.</p><//>`;
  const nodeSteps = steps.flatMap((step, index) => (step.node === node ? [{ step, index }] : []));
  /** @param {{currentTarget: HTMLSelectElement}} event */
  const pick = (event) => navigate(link(node, Number(event.currentTarget.value)));
  const picker =
    nodeSteps.length > 1 &&
    html`
    <select aria-label="Pass and attempt" value=${steps.indexOf(selectedStep)} onChange=${pick}>
      ${nodeSteps.map(({ step, index }) => html`<option value=${index}>${label(step)}: ${step.status}</option>`)}
    </select>`;
  return html`
    <${Card} title=${node} actions=${[picker, html`<${Badge} status=${selectedStep.status} />`]} padded><${Step} step=${selectedStep} /><//>`;
}

/** @param {{step: NodeResult}} props */
export function Step({ step }) {
  /** @param {string | undefined} json */
  const unlessEmpty = (json) => (json === "null" || json === "[]" ? undefined : json);
  return html`
    <${DescriptionList} items=${[
      ["Started", new Date(step.startedAt).toLocaleTimeString()],
      ["Took", duration(step.elapsedMs)],
      ["Ran for", duration(step.durationMs)],
      ["Attempt", step.attempt],
      ["Pass", step.path?.join(", ")],
      ["Port", step.port],
    ]} />
    <${ErrorAlert} error=${step.error} />
    <${Code} title="Error details" json=${unlessEmpty(step.error?.detailsJson)} />
    <${Code} title="Input" json=${step.inputJson} />
    <${Code} title="Output" json=${unlessEmpty(step.outputJson)} />
    <${Code} title="Replies" json=${unlessEmpty(step.repliesJson)} />
    <${Code} title="Log" text=${step.log} />`;
}

/** @param {Steps} props */
export function Timeline({ steps, selectedStep, link }) {
  const spans = steps.map((step, index) => {
    const start = Date.parse(step.startedAt);
    const end = ["running", "waiting"].includes(step.status) ? Date.now() : Date.parse(step.endedAt);
    return { step, index, start, length: Math.max(end - start, step.durationMs ?? 0) };
  });
  const first = Math.min(...spans.map(({ start }) => start));
  const totalMs = Math.max(...spans.map(({ start, length }) => start + length - first)) || 1;
  const percentage = (/** @type {number} */ time) => `${(time / totalMs) * 100}%`;
  return html`
    <ol class="timeline">
      ${spans
        .sort((one, other) => one.start - other.start)
        .map(
          ({ step, index, start, length }) => html`
        <li>
          <a class=${tone(step.status)} href=${link(step.node, index)} title=${`${label(step)}: ${step.status}`}
             aria-current=${step === selectedStep ? "true" : undefined} onClick=${() => scrollTo(0, 0)}>
            <span class="clip">${label(step)}</span>
            <span class="track"><span style=${{ left: percentage(start - first), width: percentage(length) }} /></span>
            <span class="number muted">${step.status === "skipped" ? "skipped" : duration(length || undefined)}</span>
          </a>
        </li>`,
        )}
    </ol>`;
}
