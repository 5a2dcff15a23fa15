// This view lists and edits the links between entities.

import { rest, rpc } from "../../lib/api.js";
import { html } from "../../lib/html.js";
import { parseField, pretty } from "../../lib/json.js";
import { useLoad } from "../../lib/load.js";
import { withQuery } from "../../lib/route.js";
import { Card, EmptyState, AsyncContent } from "../../ui/basics.js";
import { dialogButton, deleteButton } from "../../ui/dialog.js";
import { Filters } from "../../ui/fields.js";
import { Pager, table } from "../../ui/table.js";
import { namespaceField, Namespaced, useNamespaces } from "./namespaces.js";

/** @typedef {{types?: string[], relations?: string[]}} Labels */

/** @param {ViewProps} props */
export default function Links(props) {
  const [[namespace], namespaces] = [props.path, useNamespaces("links")];
  const { types, relations = [] } = useLoad(() => rpc("Report/LinkLabels", { namespace }), [namespace]).data ?? {};
  const add = dialogButton(
    "Add link",
    {
      title: "Add a link",
      fields: [
        namespaceField(namespaces.data, namespace),
        { name: "fromType", label: "From type", required: true, suggestions: types },
        { name: "fromId", label: "From id", required: true },
        {
          name: "relation",
          label: "Relation",
          placeholder: "related",
          suggestions: [...new Set([...relations, "related"])],
        },
        { name: "toType", label: "To type", required: true, suggestions: types },
        { name: "toId", label: "To id", required: true },
        { name: "attributes", label: "Attributes", type: "textarea", hint: "A JSON object, if any" },
      ],
      submit: "Save",
      done: "Saved the link",
      action: ({ namespace, fromType, fromId, toType, toId, relation, attributes }) =>
        upsert(
          namespace,
          { from: { type: fromType, id: fromId }, to: { type: toType, id: toId }, relation: relation || undefined },
          attributes,
        ),
    },
    "primary",
  );
  const empty = html`<${EmptyState} title="No links" command="runnel links --help">Flows connect entities with <code>links.upsert</code>.<//>`;
  return html`
    <${Namespaced} ...${props} subject="links" title="Links" items="Links" namespaces=${namespaces} add=${add} empty=${empty}>
      <${LinkList} namespace=${namespace} query=${props.query} labels=${{ types, relations }} />
    <//>`;
}

/** @param {string} namespace @param {Partial<Link>} link @param {string} attributes */
async function upsert(namespace, { from, to, relation }, attributes) {
  const json = { from, to, relation, attributes: attributes.trim() ? parseField("Attributes", attributes) : undefined };
  await rest("POST", ["links", namespace], { json });
}

/**
 * Fetches an entity's links in both directions if the query has an id, and otherwise a page of all matching links.
 * @param {string} namespace
 * @param {Record<string, string>} query
 * @returns {Promise<Paged<Link>>}
 */
async function find(namespace, { type, id, relation, cursor }) {
  if (!id) return rest("GET", ["links", namespace], { query: { from_type: type, relation, cursor, limit: 50 } });
  if (!type) throw new Error("An id belongs to a type; give both.");
  const both = ["forward", "reverse"].map(async (direction) => {
    const { matches } = await rest("GET", ["links", namespace, "lookup"], {
      query: { type, id, relation, direction, limit: 200 },
    });
    return matches.map((/** @type {Link & Link["to"]} */ match) => {
      const [own, other] = [
        { type, id },
        { type: match.type, id: match.id },
      ];
      return direction === "forward" ? { ...match, from: own, to: other } : { ...match, from: other, to: own };
    });
  });
  const found = (await Promise.all(both)).flat();
  // A link from an entity to itself is found in both directions.
  return { items: [...new Map(found.map((link) => [link.link_id, link])).values()], next_cursor: null };
}

/** @param {{namespace: string, query: Record<string, string>, labels: Labels}} props */
function LinkList({ namespace, query, labels }) {
  const state = useLoad(() => find(namespace, query), [namespace, query]);
  /** @param {Link["from"]} entity */
  const entityLink = ({ type, id }) =>
    html`<span class="muted">${type}</span> <a class="prose" href=${withQuery({ type, id })}>${id}</a>`;
  /** @param {Link} link */
  const actions = (link) => {
    const { from, to, relation } = link;
    const query = { from_type: from.type, from_id: from.id, to_type: to.type, to_id: to.id, relation };
    return [
      dialogButton("Edit", {
        title: "Edit the link",
        fields: [
          { name: "attributes", label: "Attributes", type: "textarea", value: pretty(JSON.stringify(link.attributes)) },
        ],
        submit: "Save",
        done: "Saved the link",
        action: ({ attributes }) => upsert(namespace, link, attributes.trim() || "{}"),
      }),
      deleteButton("the link", `${from.type} ${from.id} ${relation} ${to.type} ${to.id}`, () =>
        rest("DELETE", ["links", namespace], { query }),
      ),
    ];
  };
  return html`
    <${Filters} fields=${[
      { name: "type", label: "Type", suggestions: labels.types },
      { name: "id", label: "Id", type: "search" },
      { name: "relation", label: "Relation", suggestions: labels.relations },
    ]} />
    <${AsyncContent} state=${state}>
      ${(/** @type {Paged<Link>} */ { items, next_cursor }) => html`
        <${Card}>
          ${table(
            "Links",
            items,
            [
              ["From", ({ from }) => entityLink(from)],
              ["Relation", ({ relation }) => html`<span class="chip">${relation}</span>`],
              ["To", ({ to }) => entityLink(to)],
              [
                "Attributes",
                ({ attributes }) =>
                  Object.keys(attributes).length > 0 && html`<code>${JSON.stringify(attributes).slice(0, 200)}</code>`,
                "fill-width",
              ],
              ["Actions", actions, "actions"],
            ],
            { empty: html`<${EmptyState} title="No link matches" />` },
          )}
          <${Pager} next=${next_cursor}>${query.id && items.length >= 200 && "At most 200 links are shown in each direction"}<//>
        <//>`}
    <//>`;
}
