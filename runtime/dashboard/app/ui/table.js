// These components render tables and pagination. On a narrow screen, each row becomes a block of labelled lines.

import { html } from "../lib/html.js";
import { route, withQuery } from "../lib/route.js";

/**
 * @template Row
 * @param {string} label
 * @param {Row[] | undefined} rows
 * @param {[string, (row: Row) => Children, string?][]} columns Each column has a heading, a function that renders its
 * cell, and an optional CSS class.
 * @param {{empty?: Children, key?: (row: Row) => string}} [options] `key` identifies a row, so that it keeps the focus
 * when rows are added.
 */
export function table(label, rows, columns, { empty, key } = {}) {
  if (!rows?.length) return empty;
  return html`
    <div class="scroll">
      <table class="list" aria-label=${label}>
        <thead><tr>${columns.map(([name, , kind]) => html`<th scope="col" class=${kind}>${name}</th>`)}</tr></thead>
        <tbody>
          ${rows.map(
            (row) => html`
            <tr key=${key?.(row)}>
              ${columns.map(([name, cell, kind]) => html`<td class=${kind} data-label=${name}>${cell(row) || null}</td>`)}
            </tr>`,
          )}
        </tbody>
      </table>
    </div>`;
}

/**
 * Renders links to the first page and the next page of a list.
 * @param {{next?: string | number | null, children?: Children}} props
 */
export function Pager({ next, children }) {
  const { cursor } = route().query;
  if (!cursor && !next && !children) return null;
  return html`
    <footer class="pager row spread">
      <span class="muted">${children}</span>
      <span class="row">
        ${cursor && html`<a class="button" href=${withQuery({})}>First page</a>`}
        ${next && html`<a class="button" href=${withQuery({ cursor: next })} onClick=${() => scrollTo(0, 0)}>Next page</a>`}
      </span>
    </footer>`;
}
