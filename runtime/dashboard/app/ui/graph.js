// This component draws a flow as an SVG graph. dagre positions the nodes, and a loop is drawn as a box around its body.

import { html, useLayoutEffect, useMemo, useRef } from "../lib/html.js";
import { Graph as Dagre, layout } from "../vendor/dagre.js";
import { tone } from "./basics.js";

const [NODE_HEIGHT, LOOP_HEADING, MARGIN, CHARACTER_WIDTH, MAX_LABEL_LENGTH] = [46, 38, 14, 7.6, 28];
/** A graph wider than this gets the whole row. */
const WIDE_GRAPH_WIDTH = 680;
/** The id of the start marker. It is not a valid node id, so it cannot collide with one. */
const START = "(start)";
/**
 * Statuses have icons as well as colours, for users who cannot tell the colours apart.
 * @type {Record<string, string>}
 */
const STATUS_ICONS = { completed: "✓", failed: "✕", waiting: "…", canceled: "–" };

/**
 * @typedef {{x: number, y: number}} Point
 * @typedef {Point & {width: number, height: number, node?: SnapshotNode, body?: Layout}} Box
 * @typedef {Point & {points: Point[], from: string, to: string, port?: string}} Edge
 * @typedef {{width: number, height: number, boxes: Box[], edges: Edge[]}} Layout
 * @typedef {{status: string, note: string, ports: Set<string>}} Outcome
 * @typedef {{outcomes?: Map<string, Outcome>, selected?: string, link?: (id: string) => string}} Annotations
 */

/** @param {SnapshotNode} node */
const kindOf = ({ work }) => work.call?.use ?? Object.keys(work.loop?.passes ?? {})[0];

/** @param {string} text */
const truncate = (text) => (text.length > MAX_LABEL_LENGTH ? `${text.slice(0, MAX_LABEL_LENGTH - 1)}…` : text);

/**
 * Returns the nodes together with all nodes nested in their loops.
 * @param {SnapshotNode[]} nodes
 * @returns {SnapshotNode[]}
 */
export const allNodes = (nodes) => nodes.flatMap((node) => [node, ...allNodes(node.work.loop?.nodes ?? [])]);

/** @param {SnapshotNode[]} nodes @param {boolean} outermost @returns {Layout} */
function computeLayout(nodes, outermost) {
  const graph = new Dagre({ multigraph: true });
  graph.setGraph({ nodesep: 26, ranksep: 30, marginx: MARGIN, marginy: MARGIN });
  if (outermost) graph.setNode(START, { width: 60, height: 24 });
  for (const node of nodes) {
    const body = node.work.loop && computeLayout(node.work.loop.nodes, false);
    const letters = body ? node.id.length + 10 : Math.max(node.id.length, kindOf(node).length + 6);
    const width = Math.max(148, Math.min(letters, MAX_LABEL_LENGTH + 10) * CHARACTER_WIDTH + 44, body?.width ?? 0);
    graph.setNode(node.id, { width, height: body ? body.height + LOOP_HEADING : NODE_HEIGHT, node, body });
  }
  for (const { id: to, after } of nodes) {
    for (const { node: from, port } of after.filter((source) => source.node !== null || outermost)) {
      const label = port && { width: port.length * CHARACTER_WIDTH, height: 14, labelpos: "c" };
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

/**
 * Returns an SVG path from the first point to the last, which uses the points between as control points.
 * @param {Point[]} points
 */
function curve([first, ...rest]) {
  const bends = rest.slice(0, -1).map(({ x, y }, index) => {
    const next = rest[index + 1];
    return index === rest.length - 2
      ? `Q${x} ${y} ${next.x} ${next.y}`
      : `Q${x} ${y} ${(x + next.x) / 2} ${(y + next.y) / 2}`;
  });
  return `M${first.x} ${first.y}${bends.join("")}`;
}

/** @param {Edge} edge @param {Annotations} annotations */
function drawEdge({ points, from, to, port, x, y }, { outcomes }) {
  const [source, target] = [outcomes?.get(from), outcomes?.get(to)];
  const sourceExited =
    from === START || (port ? source?.ports.has(port) : ["completed", "skipped"].includes(source?.status ?? ""));
  return html`
    <g class="edge ${outcomes && !(sourceExited && target) ? "untaken" : ""}">
      <path d=${curve(points)} marker-end="url(#arrow)" />
      ${port && html`<text x=${x} y=${y + 4}>${port}</text>`}
    </g>`;
}

/** @param {Box} box @param {Annotations} annotations @returns {Children} */
function drawBox({ x, y, width, height, node, body }, annotations) {
  const corner = `translate(${x - width / 2} ${y - height / 2})`;
  if (!node) {
    return html`<g class="start" transform=${corner}><rect width=${width} height=${height} rx="12" /><text x="30" y="16">start</text></g>`;
  }
  const outcome = annotations.outcomes?.get(node.id);
  const status = outcome?.status ?? (annotations.outcomes ? "not run" : "");
  const classes = [body && "loop", status && tone(status), ["not run", "skipped"].includes(status) && "unvisited"];
  return html`
    <g transform=${corner}>
      <a class="node ${classes.filter(Boolean).join(" ")}" href=${annotations.link?.(node.id)}
         aria-label=${status ? `${node.id}: ${status}` : node.id} aria-current=${node.id === annotations.selected ? "true" : undefined}>
        <rect width=${width} height=${height} rx="9" />
        <text class="name" x="12" y="19">${truncate(node.id)}</text>
        <text class="mark" x=${width - 11} y="19">${STATUS_ICONS[status]}</text>
        <text class="kind" x="12" y="35">${truncate(kindOf(node))}</text>
        <text class="note" x=${width - 11} y="35">${outcome?.note}</text>
      </a>
      ${body && html`<g transform="translate(${(width - body.width) / 2} ${LOOP_HEADING})">${draw(body, annotations)}</g>`}
    </g>`;
}

/** @param {Layout} layout @param {Annotations} annotations */
const draw = ({ boxes, edges }, annotations) => [
  edges.map((edge) => drawEdge(edge, annotations)),
  boxes.map((box) => drawBox(box, annotations)),
];

/**
 * Centres the selected node by scrolling only the graph's container, so that the page stays where it is.
 * @param {HTMLElement} container
 */
function centreSelected(container) {
  const [node, view] = [
    container.querySelector("[aria-current]")?.getBoundingClientRect(),
    container.getBoundingClientRect(),
  ];
  if (node)
    container.scrollBy(
      node.x - view.x + (node.width - view.width) / 2,
      node.y - view.y + (node.height - view.height) / 2,
    );
}

/** @param {{nodes: SnapshotNode[]} & Annotations} props */
export function Graph({ nodes, ...annotations }) {
  const graphLayout = useMemo(() => computeLayout(nodes, true), [nodes]);
  const { width, height } = graphLayout;
  const container = useRef(/** @type {HTMLElement | null} */ (null));
  useLayoutEffect(() => void (container.current && centreSelected(container.current)), [width, height]);
  // The graph shrinks to fit its container, down to 65% of its size. Below that, the container scrolls.
  return html`
    <div ref=${container} class="graph ${width > WIDE_GRAPH_WIDTH ? "wide" : ""}" role="group" aria-label="Graph" tabindex="0">
      <svg viewBox="0 0 ${width} ${height}" style=${{ maxWidth: `${width}px`, minWidth: `${width * 0.65}px` }}>
        <marker id="arrow" viewBox="0 0 8 8" refX="7" refY="4" markerWidth="5" markerHeight="5" orient="auto"><path d="M0 0l8 4-8 4z" /></marker>
        ${draw(graphLayout, annotations)}
      </svg>
    </div>`;
}
