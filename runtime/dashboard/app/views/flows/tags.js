// This tab manages a flow's tags and shows their history.

import { rpc } from "../../lib/api.js";
import { html } from "../../lib/html.js";
import { isObject, parse, parseField, pretty } from "../../lib/json.js";
import { SLOW_POLL_MS, useLoad } from "../../lib/load.js";
import { href } from "../../lib/route.js";
import { Card, Chips, AsyncContent, Time } from "../../ui/basics.js";
import { dialogButton, deleteButton } from "../../ui/dialog.js";
import { table } from "../../ui/table.js";

/** @param {number | undefined} version */
const versionLabel = (version) => (version ? `v${version}` : "–");

/** @param {import("./index.js").FlowProps} props */
export function Tags({ flow, versions }) {
  const state = useLoad(
    async () => {
      const [{ tags = [] }, { history = [] }] = await Promise.all([
        rpc("Tag/TagList", { flow }),
        rpc("Tag/TagHistory", { flow }),
      ]);
      return {
        tags: tags.filter(({ kind }) => kind !== "version"),
        history: history.filter(({ tag }) => !/^v\d+$/.test(tag)),
      };
    },
    [flow],
    SLOW_POLL_MS,
  );
  const options = versions.filter(({ status }) => status === "active").map(({ version }) => versionLabel(version));
  const create = dialogButton(
    "Create tag",
    {
      title: "Create a tag",
      fields: [
        { name: "name", label: "Name", required: true },
        { name: "target", label: "Version", options },
      ],
      submit: "Create",
      done: "Created the tag",
      action: ({ name, target }) => rpc("Tag/TagCreate", { flow, name, target }),
    },
    "",
  );
  return html`
    <${AsyncContent} state=${state}>
      ${(/** @type {NonNullable<typeof state.data>} */ { tags, history }) => html`
        <${Card} title="Tags" actions=${create}>
          ${table("Tags", tags, [
            ["Tag", ({ name }) => html`<a href=${href(["runs"], { flow, tag: name })}><strong>${name}</strong></a>`],
            ["Version", ({ version, split }) => html`${versionLabel(version)} ${split && splitBadge(split)}`],
            ["Changed", ({ updatedAt }) => html`<${Time} at=${updatedAt} />`],
            ["Overrides", overrideChips, "long"],
            ["Actions", (tag) => actions(tag, options, history), "actions"],
          ])}
        <//>
        <${Card} title="History">
          ${table("History", history, [
            ["When", ({ createdAt }) => html`<${Time} at=${createdAt} />`],
            ["Tag", ({ tag }) => tag],
            ["Action", ({ action }) => action.replace("_", " ")],
            ["From", ({ fromVersion }) => versionLabel(fromVersion)],
            ["To", ({ toVersion }) => versionLabel(toVersion)],
            ["By", ({ performedBy }) => performedBy],
            ["Note", ({ percent, note }) => [percent && `${percent}%`, note].filter(Boolean).join(" · "), "long"],
          ])}
        <//>`}
    <//>`;
}

/** @param {CanarySplit} split */
const splitBadge = ({ percent, version, auto }) =>
  html`<span class="badge busy">${percent}% to v${version}${auto && ", automatic"}</span>`;

/** @param {Tag} tag */
function overrideChips({ envOverrideJson, variablesOverrideJson }) {
  /** @param {string} scope @param {string} json */
  const names = (scope, json) => Object.keys(parse(json)).map((name) => `${scope}.${name}`);
  const items = [...names("vars", variablesOverrideJson), ...names("env", envOverrideJson)];
  return items.length > 0 && html`<${Chips} items=${items} />`;
}

/** @param {Tag} tag @param {string[]} options @param {TagChange[]} history */
function actions(tag, options, history) {
  const { flow, name, version, locked, kind, split } = tag;
  /** @param {string} target */
  const move = (target) => rpc("Tag/TagMove", { flow, name, target });
  // The history is newest first, so this finds the change that set the tag's current version.
  const lastMove = history.find(
    (change) => change.tag === name && ["created", "moved", "promoted"].includes(change.action),
  );
  const before = lastMove?.fromVersion;
  return [
    !locked &&
      !split &&
      before &&
      dialogButton("Roll back", {
        title: `Roll ${name} back to ${versionLabel(before)}?`,
        body: `New runs take ${versionLabel(before)} at once. Runs under way finish on ${versionLabel(version)}.`,
        submit: "Roll back",
        done: `${name} is at ${versionLabel(before)}`,
        action: () => move(versionLabel(before)),
      }),
    !locked &&
      dialogButton("Move", {
        title: `Move ${name}`,
        fields: [{ name: "target", label: "Version", options, hint: "New runs take it at once." }],
        submit: "Move",
        done: `Moved ${name}`,
        action: ({ target }) => move(target),
      }),
    !locked && version && splitButton(tag, options),
    dialogButton("Overrides", overrides(tag)),
    kind === "custom" &&
      deleteButton(`the tag ${name}`, "Its overrides go with it.", () => rpc("Tag/TagDelete", { flow, name })),
  ];
}

/** @param {Tag} tag @param {string[]} options */
function splitButton({ flow, name, version, split }, options) {
  if (split) {
    return dialogButton("End split", {
      title: `End the split of ${name}?`,
      body: `All new runs take ${versionLabel(version)} again. To keep ${versionLabel(split.version)} instead, move the tag.`,
      submit: "End split",
      action: () => rpc("Tag/TagSplit", { flow, name, target: versionLabel(split.version), percent: 0 }),
    });
  }
  const others = options.filter((option) => option !== versionLabel(version));
  return (
    others.length > 0 &&
    dialogButton("Split", {
      title: `Split ${name}`,
      fields: [
        { name: "target", label: "Version", options: others },
        { name: "percent", label: "Percent of new runs", type: "number", value: "10", required: true },
        {
          name: "auto",
          label: "Then",
          options: [
            ["", "Keep that share"],
            ["yes", "Raise it while the version does well, else roll back"],
          ],
        },
      ],
      submit: "Split",
      action: ({ target, percent, auto }) =>
        rpc("Tag/TagSplit", { flow, name, target, percent: Number(percent), auto: auto ? {} : undefined }),
    })
  );
}

/** @param {Tag} tag @returns {import("../../ui/dialog.js").DialogOptions} */
function overrides({ flow, name, envOverrideJson, variablesOverrideJson }) {
  /** @param {string} label @param {string} text */
  const object = (label, text) => {
    const value = parseField(label, text.trim() || "{}");
    if (!isObject(value) || Array.isArray(value))
      throw new Error(`${label} must be an object, such as {"name": "value"}`);
    return value;
  };
  /** @param {string} json @param {object} kept */
  const removedKeys = (json, kept) => Object.keys(parse(json)).filter((key) => !Object.hasOwn(kept, key));
  return {
    title: `Overrides of ${name}`,
    fields: [
      {
        name: "variables",
        label: "Variables",
        type: "textarea",
        value: pretty(variablesOverrideJson),
        hint: "A JSON object. Its entries win over the flow's variables.",
      },
      {
        name: "env",
        label: "Env",
        type: "textarea",
        value: pretty(envOverrideJson),
        hint: "A JSON object of texts. They win over the tenant's env.",
      },
    ],
    submit: "Save",
    done: "Saved the overrides",
    action: async (typed) => {
      const [variables, env] = [object("Variables", typed.variables), object("Env", typed.env)];
      const [unsetVariables, unsetEnv] = [
        removedKeys(variablesOverrideJson, variables),
        removedKeys(envOverrideJson, env),
      ];
      await rpc("Tag/TagUpdate", { flow, name, env, variablesJson: typed.variables.trim(), unsetVariables, unsetEnv });
    },
  };
}
