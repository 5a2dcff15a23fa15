// The store view and the links view share these components for namespaces and their audit logs.

import { rest } from "../../lib/api.js";
import { count } from "../../lib/format.js";
import { html } from "../../lib/html.js";
import { useLoad } from "../../lib/load.js";
import { href } from "../../lib/route.js";
import { author } from "../../ui/author.js";
import { Card, EmptyState, AsyncContent, Page, Tabs, Time } from "../../ui/basics.js";
import { Pager, table } from "../../ui/table.js";

/** @typedef {{namespace: string, key_count?: number, link_count?: number}} Namespace */

/** @param {string} subject `store` or `links` @returns {import("../../lib/load.js").LoadState<Namespace[]>} */
export const useNamespaces = (subject) => useLoad(async () => (await rest("GET", [subject])).namespaces, [subject]);

/** @param {Namespace[] | undefined} known @param {string} [value] @returns {import("../../ui/fields.js").Field} */
export const namespaceField = (known, value) => ({
  name: "namespace",
  label: "Namespace",
  value,
  required: true,
  suggestions: known?.map(({ namespace }) => namespace),
});

/**
 * Lists the namespaces. If the route names one, shows its `children` and its audit log as tabs instead.
 * @param {ViewProps & {
 *   subject: string,
 *   title: string,
 *   items: string,
 *   namespaces: ReturnType<typeof useNamespaces>,
 *   add: Children,
 *   empty: Children,
 *   children: Children
 * }} props
 */
export function Namespaced({ subject, title, items, path: [namespace, tab], query, namespaces, add, empty, children }) {
  if (namespace) {
    const audit = tab === "audit";
    const tabs = [
      [items, href([subject, namespace]), !audit],
      ["Audit trail", href([subject, namespace, "audit"]), audit],
    ];
    return html`
      <${Page} title=${namespace} breadcrumb=${[title, href([subject])]} actions=${add}>
        <${Tabs} label="Namespace" items=${tabs} />
        ${audit ? html`<${AuditLog} subject=${subject} namespace=${namespace} cursor=${query.cursor} />` : children}
      <//>`;
  }
  return html`
    <${Page} title=${title} actions=${add}>
      <${AsyncContent} state=${namespaces}>
        ${(/** @type {Namespace[]} */ found) => html`
          <${Card}>
            ${table(
              "Namespaces",
              found,
              [
                [
                  "Namespace",
                  ({ namespace }) => html`<a href=${href([subject, namespace])}><strong>${namespace}</strong></a>`,
                  "long",
                ],
                [items, ({ key_count, link_count }) => count(key_count ?? link_count), "number"],
              ],
              { empty },
            )}
          <//>`}
      <//>
    <//>`;
}

/** @param {{subject: string, namespace: string, cursor?: string}} props */
function AuditLog({ subject, namespace, cursor }) {
  const state = useLoad(
    () => rest("GET", ["audit", subject], { query: { namespace, cursor } }),
    [subject, namespace, cursor],
  );
  return html`
    <${AsyncContent} state=${state}>
      ${(/** @type {Paged<DataChange>} */ { items, next_cursor }) => html`
        <${Card}>
          ${table(
            "Audit trail",
            items,
            [
              ["When", ({ at }) => html`<${Time} at=${at} />`],
              ["Action", ({ action }) => action],
              ["By", author],
              [
                "Details",
                ({ key, details }) =>
                  html`${key} <code class="muted" title=${JSON.stringify(details)}>${JSON.stringify(details)}</code>`,
                "fill-width",
              ],
            ],
            { empty: html`<${EmptyState} title="No changes yet" />` },
          )}
          <${Pager} next=${next_cursor} />
        <//>`}
    <//>`;
}
