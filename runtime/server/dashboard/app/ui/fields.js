// Form controls, described as data.

import { localTime } from "../lib/format.js";
import { html, useId, useLayoutEffect, useRef } from "../lib/html.js";
import { go, route, withQuery } from "../lib/route.js";

const TIME = "datetime-local";

/**
 * @typedef {object} Field
 * @property {string} name
 * @property {string} label
 * @property {string} [type] That of an `<input>`, or `textarea`.
 * @property {string} [value]
 * @property {(string | [string, string])[]} [options] The only choices, each maybe with a label.
 * @property {string[]} [suggestions] Choices beside which anything can be typed.
 * @property {boolean} [required]
 * @property {string} [placeholder]
 * @property {string} [hint]
 */

/** Takes `value` as the start only, so that a view's reloading never undoes typing. @param {Field} field */
export function Input({ name, label, type = "text", value = "", options, suggestions, required, placeholder, hint }) {
  const id = useId();
  const common = { id, name, required, placeholder, "aria-describedby": hint && `${id}-hint`, autocomplete: "off" };
  const choices = options?.map((option) => (typeof option === "string" ? [option, option] : option));
  const control = choices
    ? html`
      <select ...${common}>
        ${choices.map(([choice, text]) => html`<${Choice} key=${choice} value=${choice} text=${text} first=${choice === value} />`)}
      </select>`
    : type === "textarea"
      ? html`<textarea ...${common} defaultValue=${value} spellcheck=${false} rows=${Math.min(14, value.split("\n").length + 2)} />`
      : html`<input ...${common} type=${type} defaultValue=${value} step="any" list=${suggestions && `${id}-list`} />`;
  return html`
    <div class="field ${type}">
      <label for=${id}>${label}</label>
      ${control}
      ${suggestions && html`<datalist id="${id}-list">${suggestions.map((text) => html`<option value=${text} />`)}</datalist>`}
      ${hint && html`<small id="${id}-hint">${hint}</small>`}
    </div>`;
}

/** @param {{value: string, text: string, first: boolean}} props */
const Choice = ({ value, text, first }) => html`<option value=${value} defaultSelected=${first}>${text}</option>`;

/** @param {HTMLFormElement} form @returns {Record<string, string>} */
export const valuesOf = (form) =>
  Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value)]));

/** Fields that are the URL's query. @param {{fields: Field[]}} props */
export function Filters({ fields }) {
  const { query } = route();
  const form = useRef(/** @type {HTMLFormElement | null} */ (null));
  // Times in the URL are absolute, so a link means the same in every time zone.
  const values = fields.map(({ name, type, value = "" }) =>
    type === TIME ? localTime(query[name]) : (query[name] ?? value),
  );
  // Links and the back button change the query too.
  useLayoutEffect(() => {
    fields.forEach(({ name }, index) => {
      const control = /** @type {HTMLInputElement} */ (form.current?.elements.namedItem(name));
      control.value = values[index];
    });
  }, [JSON.stringify(values)]);
  /** @param {Event & {currentTarget: HTMLFormElement}} event */
  const apply = (event) => {
    event.preventDefault();
    const typed = valuesOf(event.currentTarget);
    for (const { name } of fields.filter(({ type }) => type === TIME)) typed[name] = new Date(typed[name]).toJSON();
    go(withQuery(typed));
  };
  return html`
    <form class="filters" role="search" ref=${form} onSubmit=${apply} onChange=${apply}>
      ${fields.map((field, index) => html`<${Input} key=${field.name} ...${field} value=${values[index]} />`)}
      <button hidden>Apply</button>
    </form>`;
}

/** The choices of a filter: none, those known, and the one in force. @param {string[]} known @param {string} [chosen] @returns {Field["options"]} */
export const anyOf = (known, chosen) => [["", "Any"], ...new Set(chosen ? [...known, chosen] : known)];
