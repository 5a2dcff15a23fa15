// A flow as a picture. dagre places the nodes; a loop is a box around the layout of its body.

import { html, useLayoutEffect, useMemo, useRef } from "../lib/html.js";
import { Graph as Dagre, layout } from "../vendor/dagre.js";
import { tone } from "./basics.js";

const [NODE_HEIGHT, LOOP_HEADING, MARGIN, CHARACTER, LONGEST] = [46, 38, 14, 7.6, 28];
/** A graph wider than this gets the whole row. */
const WIDE = 680;
/** No node can have this id. */
const START = "(start)";
/** Colour alone would leave some readers out. @type {Record<string, string>} */
const MARKS = { completed: "✓", failed: "✕", waiting: "…", canceled: "–" };

/**
 * @typedef {{x: number, y: number}} Point
 * @typedef {Point & {width: number, height: number, node?: SnapshotNode, body?: Layout}} Box
 * @typedef {Point & {points: Point[], from: string, to: string, port?: string}} Edge
 * @typedef {{width: number, height: number, boxes: Box[], edges: Edge[]}} Layout
 * @typedef {{status: string, note: string, ports: Set<string>}} Outcome
 * @typedef {{outcomes?: Map<string, Outcome>, selected?: string, link?: (id: string) => string}} Marks
 */

/** @param {SnapshotNode} node */
const kindOf = ({ work }) => work.call?.use ?? Object.keys(work.loop?.passes ?? {})[0];

/** @param {string} text */
const clipped = (text) => (text.length > LONGEST ? `${text.slice(0, LONGEST - 1)}…` : text);

/** The nodes with those inside their loops. @param {SnapshotNode[]} nodes @returns {SnapshotNode[]} */
export const allNodes = (nodes) => nodes.flatMap((node) => [node, ...allNodes(node.work.loop?.nodes ?? [])]);

/** @param {SnapshotNode[]} nodes @param {boolean} outermost @returns {Layout} */
function arrange(nodes, outermost) {
  const graph = new Dagre({ multigraph: true });
  graph.setGraph({ nodesep: 26, ranksep: 30, marginx: MARGIN, marginy: MARGIN });
  if (outermost) graph.setNode(START, { width: 60, height: 24 });
  for (const node of nodes) {
    const body = node.work.loop && arrange(node.work.loop.nodes, false);
    const letters = body ? node.id.length + 10 : Math.max(node.id.length, kindOf(node).length + 6);
    const width = Math.max(148, Math.min(letters, LONGEST + 10) * CHARACTER + 44, body?.width ?? 0);
    graph.setNode(node.id, { width, height: body ? body.height + LOOP_HEADING : NODE_HEIGHT, node, body });
  }
  for (const { id: to, after } of nodes) {
    for (const { node: from, port } of after.filter((source) => source.node !== null || outermost)) {
      const label = port && { width: port.length * CHARACTER, height: 14, labelpos: "c" };
      graph.setEdge(from ?? START, to, { from: from ?? START, to, port, ...label }, port ?? "");
    }
  }
  layout(graph);
  const { width = 0, height = 0 } = graph.graph();
  return {
    width,
    height,
    boxes: graph.nodes().map((id) => graph.node(id)),
    edges: graph.edges().map((edge) => graph.edge(edge)),
  };
}

/** A line through the first and last point that bends towards the others. @param {Point[]} points */
function curve([first, ...rest]) {
  const bends = rest.slice(0, -1).map(({ x, y }, index) => {
    const next = rest[index + 1];
    return index === rest.length - 2
      ? `Q${x} ${y} ${next.x} ${next.y}`
      : `Q${x} ${y} ${(x + next.x) / 2} ${(y + next.y) / 2}`;
  });
  return `M${first.x} ${first.y}${bends.join("")}`;
}

/** @param {Edge} edge @param {Marks} marks */
function drawEdge({ points, from, to, port, x, y }, { outcomes }) {
  const [source, target] = [outcomes?.get(from), outcomes?.get(to)];
  const left =
    from === START || (port ? source?.ports.has(port) : ["completed", "skipped"].includes(source?.status ?? ""));
  return html`
    <g class="edge ${outcomes && !(left && target) ? "untaken" : ""}">
      <path d=${curve(points)} marker-end="url(#arrow)" />
      ${port && html`<text x=${x} y=${y + 4}>${port}</text>`}
    </g>`;
}

/** @param {Box} box @param {Marks} marks @returns {Children} */
function drawBox({ x, y, width, height, node, body }, marks) {
  const corner = `translate(${x - width / 2} ${y - height / 2})`;
  if (!node) {
    return html`<g class="start" transform=${corner}><rect width=${width} height=${height} rx="12" /><text x="30" y="16">start</text></g>`;
  }
  const outcome = marks.outcomes?.get(node.id);
  const status = outcome?.status ?? (marks.outcomes ? "not run" : "");
  const classes = [body && "loop", status && tone(status), ["not run", "skipped"].includes(status) && "unvisited"];
  return html`
    <g transform=${corner}>
      <a class="node ${classes.filter(Boolean).join(" ")}" href=${marks.link?.(node.id)}
         aria-label=${status ? `${node.id}: ${status}` : node.id} aria-current=${node.id === marks.selected ? "true" : undefined}>
        <rect width=${width} height=${height} rx="9" />
        <text class="name" x="12" y="19">${clipped(node.id)}</text>
        <text class="mark" x=${width - 11} y="19">${MARKS[status]}</text>
        <text class="kind" x="12" y="35">${clipped(kindOf(node))}</text>
        <text class="note" x=${width - 11} y="35">${outcome?.note}</text>
      </a>
      ${body && html`<g transform="translate(${(width - body.width) / 2} ${LOOP_HEADING})">${draw(body, marks)}</g>`}
    </g>`;
}

/** @param {Layout} layout @param {Marks} marks */
const draw = ({ boxes, edges }, marks) => [
  edges.map((edge) => drawEdge(edge, marks)),
  boxes.map((box) => drawBox(box, marks)),
];

/** Scrolls the graph, and not the page. @param {HTMLElement} frame */
function centreSelected(frame) {
  const [node, view] = [frame.querySelector("[aria-current]")?.getBoundingClientRect(), frame.getBoundingClientRect()];
  if (node)
    frame.scrollBy(node.x - view.x + (node.width - view.width) / 2, node.y - view.y + (node.height - view.height) / 2);
}

/** @param {{nodes: SnapshotNode[]} & Marks} props */
export function Graph({ nodes, ...marks }) {
  const arranged = useMemo(() => arrange(nodes, true), [nodes]);
  const { width, height } = arranged;
  const frame = useRef(/** @type {HTMLElement | null} */ (null));
  useLayoutEffect(() => void (frame.current && centreSelected(frame.current)), [width, height]);
  // It shrinks to fit only as far as it stays readable, and then scrolls.
  return html`
    <div ref=${frame} class="graph ${width > WIDE ? "wide" : ""}" role="group" aria-label="Graph" tabindex="0">
      <svg viewBox="0 0 ${width} ${height}" style=${{ maxWidth: `${width}px`, minWidth: `${width * 0.65}px` }}>
        <marker id="arrow" viewBox="0 0 8 8" refX="7" refY="4" markerWidth="5" markerHeight="5" orient="auto"><path d="M0 0l8 4-8 4z" /></marker>
        ${draw(arranged, marks)}
      </svg>
    </div>`;
}
