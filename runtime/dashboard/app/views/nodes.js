// These views list the node types, and show the documentation of one.

import { rpc } from "../lib/api.js";
import { html } from "../lib/html.js";
import { asText } from "../lib/json.js";
import { useLoad } from "../lib/load.js";
import { href } from "../lib/route.js";
import { Card, Chips, EmptyState, DescriptionList, AsyncContent, Page } from "../ui/basics.js";
import { Code } from "../ui/code.js";
import { Filters } from "../ui/fields.js";
import { table } from "../ui/table.js";

/**
 * Renders only the code spans of Markdown and leaves the rest as text, because a custom node's description is
 * untrusted.
 * @param {string} [text]
 */
const renderCodeSpans = (text = "") =>
  text.split(/`([^`\n]+)`/).map((part, index) => (index % 2 ? html`<code>${part}</code>` : part));

/** @param {ViewProps} props */
export default function Nodes({ path: [name], query: { q = "", component } }) {
  const state = useLoad(async () => (await rpc("Node/NodeList")).nodes ?? [], []);
  /** @param {NodeType[]} types */
  const renderDetail = (types) => {
    const type = types.find((type) => type.name === name && (!component || type.component === component));
    return type ? details(type) : html`<${Card}><${EmptyState} title="No node type has this name" /><//>`;
  };
  /** @param {NodeType[]} types */
  const renderList = (types) => {
    const found = types.filter((type) => `${type.name} ${type.description}`.toLowerCase().includes(q.toLowerCase()));
    if (!found.length)
      return html`<${Card}><${EmptyState} title="No node type matches" command="runnel node new NAME">You can write your own.<//><//>`;
    return html`
      <div class="catalogue">
        ${found.map(
          ({ name, description, component }) => html`
          <a class="card padded" href=${href(["nodes", name], { component })}>
            <div class="row"><h2 class="toned accent">${name}</h2>${component && html`<span class="chip">custom</span>`}</div>
            <p class="muted">${renderCodeSpans(description?.split("\n")[0])}</p>
          </a>`,
        )}
      </div>`;
  };
  return html`
    <${Page} title=${name ?? "Nodes"} breadcrumb=${name && ["Nodes", href(["nodes"])]}>
      ${!name && html`<${Filters} fields=${[{ name: "q", label: "Search", type: "search" }]} />`}
      <${AsyncContent} state=${state}>${name ? renderDetail : renderList}<//>
    <//>`;
}

/** @param {NodeType} type */
function details({ description, ports, component, inputSchemaJson, outputSchemaJson }) {
  return html`
    <${Card} padded>
      <p class="prose">${renderCodeSpans(description?.replace(/(?<=\S)\n(?=[\w`])/g, " "))}</p>
      <${DescriptionList} items=${[
        ["Ports", ports && html`<${Chips} items=${ports} />`],
        ["Component", component ?? "built in"],
      ]} />
    <//>
    ${schemaCard("With", inputSchemaJson)}${schemaCard("Output", outputSchemaJson)}`;
}

/** @param {Json} schema @returns {string} */
function typeName(schema) {
  if (schema.$ref) return schema.$ref.split("/").at(-1);
  if ("const" in Object(schema)) return asText(schema.const);
  const choices =
    schema.enum?.map(asText) ?? (schema.anyOf ?? schema.oneOf)?.map(typeName) ?? [schema.type ?? "any"].flat();
  return choices.filter((/** @type {string} */ choice) => choice !== "null").join(" | ");
}

/** @param {string} title @param {string} json */
function schemaCard(title, json) {
  const { properties = {}, required = [] } = JSON.parse(json);
  return html`
    <${Card} title=${title}>
      ${table(title, Object.entries(properties), [
        ["Name", ([name]) => html`<code>${name}</code> ${required.includes(name) && html`<small>required</small>`}`],
        ["Type", ([, schema]) => html`<code class="muted">${typeName(schema)}</code>`],
        ["Default", ([, schema]) => schema.default != null && html`<code>${asText(schema.default)}</code>`],
        ["Meaning", ([, schema]) => renderCodeSpans(schema.description), "long"],
      ])}
      <details class="padded"><summary>JSON Schema</summary><${Code} title="Schema" json=${json} /></details>
    <//>`;
}
