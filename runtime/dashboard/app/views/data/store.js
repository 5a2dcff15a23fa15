// This view lists and edits the entries of the key-value store.

import { rest } from "../../lib/api.js";
import { html } from "../../lib/html.js";
import { parseField, pretty } from "../../lib/json.js";
import { SLOW_POLL_MS, useLoad } from "../../lib/load.js";
import { Card, EmptyState, AsyncContent, Time } from "../../ui/basics.js";
import { openDialog, dialogButton, deleteButton } from "../../ui/dialog.js";
import { Filters } from "../../ui/fields.js";
import { Pager, table } from "../../ui/table.js";
import { namespaceField, Namespaced, useNamespaces } from "./namespaces.js";

/** @param {ViewProps} props */
export default function Store(props) {
  const [[namespace], namespaces] = [props.path, useNamespaces("store")];
  const add = dialogButton(
    "Add key",
    {
      title: "Add a key",
      fields: [
        namespaceField(namespaces.data, namespace),
        { name: "key", label: "Key", required: true },
        ...valueFields(),
      ],
      submit: "Save",
      done: "Saved the key",
      action: (typed) => write(typed.namespace, typed.key, typed, 0),
    },
    "primary",
  );
  const empty = html`<${EmptyState} title="The store is empty" command="runnel store set NAMESPACE KEY 1">Flows keep values here with <code>store.set</code>.<//>`;
  return html`
    <${Namespaced} ...${props} subject="store" title="Store" items="Keys" namespaces=${namespaces} add=${add} empty=${empty}>
      <${Entries} namespace=${namespace} query=${props.query} />
    <//>`;
}

/** @param {StoreEntry} [entry] */
function valueFields(entry) {
  const secondsLeft = entry?.expires_at ? String(Math.max(1, Math.round((entry.expires_at - Date.now()) / 1000))) : "";
  return [
    {
      name: "value",
      label: "Value",
      type: "textarea",
      required: true,
      value: entry && pretty(JSON.stringify(entry.value)),
      hint: "JSON, so text needs quotes",
    },
    { name: "ttl", label: "Expires in seconds", type: "number", value: secondsLeft, hint: "Empty for never" },
  ];
}

/**
 * Writes the entry only if it still has the given revision, so that a concurrent change by a flow is not lost.
 * @param {string} namespace @param {string} key @param {Record<string, string>} typed @param {number} revision
 */
async function write(namespace, key, { value, ttl }, revision) {
  const json = { value: parseField("The value", value), ttl_seconds: ttl ? Number(ttl) : null, if_revision: revision };
  await rest("PUT", ["store", namespace, key], { json });
}

/** @param {{namespace: string, query: Record<string, string>}} props */
function Entries({ namespace, query: { prefix, cursor } }) {
  const state = useLoad(
    () => rest("GET", ["store", namespace], { query: { prefix, cursor, limit: 50 } }),
    [namespace, prefix, cursor],
    SLOW_POLL_MS,
  );
  /** @param {StoreEntry} entry */
  const edit = (entry) =>
    openDialog({
      title: `Edit ${entry.key}`,
      fields: valueFields(entry),
      submit: "Save",
      done: "Saved the key",
      action: (typed) => write(namespace, entry.key, typed, entry.revision),
    });
  return html`
    <${Filters} fields=${[{ name: "prefix", label: "Keys that begin with", type: "search" }]} />
    <${AsyncContent} state=${state}>
      ${(/** @type {Paged<StoreEntry>} */ { items, next_cursor }) => html`
        <${Card}>
          ${table(
            "Keys",
            items,
            [
              ["Key", ({ key }) => html`<span class="prose">${key}</span>`, "long"],
              ["Value", ({ value }) => html`<code>${JSON.stringify(value).slice(0, 200)}</code>`, "fill-width"],
              ["Revision", ({ revision }) => revision, "number"],
              ["Changed", ({ updated_at }) => html`<${Time} at=${updated_at} />`],
              ["Expires", ({ expires_at }) => html`<${Time} at=${expires_at} />`],
              [
                "Actions",
                (entry) => [
                  html`<button class="quiet" onClick=${() => edit(entry)}>Edit</button>`,
                  deleteButton(entry.key, "This cannot be undone.", () =>
                    rest("DELETE", ["store", namespace, entry.key]),
                  ),
                ],
                "actions",
              ],
            ],
            { empty: html`<${EmptyState} title="No key matches" />`, key: ({ key }) => key },
          )}
          <${Pager} next=${next_cursor} />
        <//>`}
    <//>`;
}
