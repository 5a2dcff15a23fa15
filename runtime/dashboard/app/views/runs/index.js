// This view lists and searches runs.

import { rpc } from "../../lib/api.js";
import { pluralize } from "../../lib/format.js";
import { html } from "../../lib/html.js";
import { FAST_POLL_MS, useLoad } from "../../lib/load.js";
import { href } from "../../lib/route.js";
import { Card, EmptyState, AsyncContent, Page } from "../../ui/basics.js";
import { filterOptions, Filters } from "../../ui/fields.js";
import { Pager } from "../../ui/table.js";
import { runTable } from "./table.js";

const STATUSES = ["queued", "running", "waiting", "completed", "failed", "canceled"];
const PAGE_SIZE = 50;
/** A search keeps requesting pages for this long, and then shows the results found so far. */
const SEARCH_BUDGET_MS = 1500;

/** @param {ViewProps} props */
export default function Runs(props) {
  return props.path.length ? html`<${LazyRunPage} ...${props} />` : html`<${List} ...${props} />`;
}

/**
 * Imports the run page on demand, so that the list of runs does not have to load the graph library.
 * @param {ViewProps} props
 */
function LazyRunPage({ path: [id], query }) {
  const state = useLoad(() => import("./run.js"), []);
  return html`
    <${AsyncContent} state=${state}>
      ${(/** @type {typeof import("./run.js")} */ { RunPage }) => html`<${RunPage} key=${id} id=${id} query=${query} />`}
    <//>`;
}

/** @param {Record<string, string>} query @param {AbortSignal} signal */
async function search({ flow, tag, status, since, until, q: text, cursor }, signal) {
  const found = {
    hits: /** @type {ExecutionHit[]} */ ([]),
    scanned: 0,
    calls: 0,
    next: /** @type {string | undefined} */ (cursor),
  };
  const deadline = Date.now() + SEARCH_BUDGET_MS;
  do {
    const request = { flow, tag, status, since, until, text, cursor: found.next, limit: PAGE_SIZE - found.hits.length };
    const { hits = [], scanned = 0, nextCursor } = await rpc("Report/ExecutionSearch", request, { signal });
    found.hits.push(...hits);
    Object.assign(found, { scanned: found.scanned + scanned, calls: found.calls + 1, next: nextCursor });
  } while (found.next && found.hits.length < PAGE_SIZE && Date.now() < deadline);
  // Repeating a long search every few seconds would burden the server.
  return { ...found, live: !cursor && found.calls === 1 && (!text || found.scanned < 1000) };
}

/** @param {ViewProps} props */
function List({ query }) {
  const state = useLoad(
    (signal) => search(query, signal),
    [query],
    ({ live }) => (live ? FAST_POLL_MS : 0),
  );
  const tags = useLoad(() => rpc("Tag/TagList"), []).data?.tags ?? [];
  const tagNames = tags
    .filter(({ flow, kind }) => (query.flow ? flow === query.flow : kind !== "version"))
    .map(({ name }) => name);
  const fields = [
    { name: "q", label: "Search", type: "search", placeholder: "Id, payload, error or log" },
    {
      name: "flow",
      label: "Flow",
      options: filterOptions(
        tags.map(({ flow }) => flow),
        query.flow,
      ),
    },
    { name: "tag", label: "Tag", options: filterOptions(tagNames, query.tag) },
    { name: "status", label: "Status", options: filterOptions(STATUSES) },
    { name: "since", label: "From", type: "datetime-local" },
    { name: "until", label: "Until", type: "datetime-local" },
  ];
  const filtered = fields.some(({ name }) => query[name]);
  /** @param {string | undefined} next */
  const empty = (next) =>
    filtered
      ? html`<${EmptyState} title=${next ? "No match so far" : "No run matches"}><a href=${href(["runs"])}>Clear the filters</a><//>`
      : html`<${EmptyState} title="No runs yet" command="runnel trigger list">A request to a trigger's URL starts one.<//>`;
  return html`
    <${Page} title="Runs" badge=${state.data?.live && !state.error && html`<span class="badge good">live</span>`}>
      <${Filters} fields=${fields} />
      <${AsyncContent} state=${state}>
        ${(/** @type {NonNullable<typeof state.data>} */ { hits, scanned, next }) => html`
          <${Card}>
            ${runTable("Runs", hits, empty(next))}
            <${Pager} next=${next}>${scanned > hits.length && `Looked at ${pluralize(scanned, "run")}${next ? "; the next page goes further back" : ""}`}<//>
          <//>`}
      <//>
    <//>`;
}
