// These components render form controls from `Field` descriptions.

import { localTime } from "../lib/format.js";
import { html, useId, useLayoutEffect, useRef } from "../lib/html.js";
import { navigate, route, withQuery } from "../lib/route.js";

const TIME = "datetime-local";

/**
 * @typedef {object} Field
 * @property {string} name
 * @property {string} label
 * @property {string} [type] The `type` of an `<input>`, or `textarea`.
 * @property {string} [value]
 * @property {(string | [string, string])[]} [options] The options of a `<select>`. Each is a value, or a value and its
 * label.
 * @property {string[]} [suggestions] Values that the input suggests. Other values can be typed too.
 * @property {boolean} [required]
 * @property {string} [placeholder]
 * @property {string} [hint]
 */

/**
 * Renders an uncontrolled input. `value` is only the initial value, so reloading a view never overwrites what the user
 * typed.
 * @param {Field} field
 */
export function Input({ name, label, type = "text", value = "", options, suggestions, required, placeholder, hint }) {
  const id = useId();
  const common = { id, name, required, placeholder, "aria-describedby": hint && `${id}-hint`, autocomplete: "off" };
  const choices = options?.map((option) => (typeof option === "string" ? [option, option] : option));
  const control = choices
    ? html`
      <select ...${common}>
        ${choices.map(([choice, text]) => html`<${SelectOption} key=${choice} value=${choice} text=${text} initiallySelected=${choice === value} />`)}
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

/** @param {{value: string, text: string, initiallySelected: boolean}} props */
const SelectOption = ({ value, text, initiallySelected }) =>
  html`<option value=${value} defaultSelected=${initiallySelected}>${text}</option>`;

/** @param {HTMLFormElement} form @returns {Record<string, string>} */
export const valuesOf = (form) =>
  Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value)]));

/** Renders a form whose fields are kept in sync with the URL's query parameters. @param {{fields: Field[]}} props */
export function Filters({ fields }) {
  const { query } = route();
  const form = useRef(/** @type {HTMLFormElement | null} */ (null));
  // Times in the URL are absolute, so a link means the same in every time zone.
  const values = fields.map(({ name, type, value = "" }) =>
    type === TIME ? localTime(query[name]) : (query[name] ?? value),
  );
  // Links and the back button also change the query, so copy its values into the controls.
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
    navigate(withQuery(typed));
  };
  return html`
    <form class="filters" role="search" ref=${form} onSubmit=${apply} onChange=${apply}>
      ${fields.map((field, index) => html`<${Input} key=${field.name} ...${field} value=${values[index]} />`)}
      <button hidden>Apply</button>
    </form>`;
}

/**
 * Returns the options of a filter: "Any", the known values, and the selected value even if it is unknown.
 * @param {string[]} known
 * @param {string} [selected]
 * @returns {Field["options"]}
 */
export const filterOptions = (known, selected) => [["", "Any"], ...new Set(selected ? [...known, selected] : known)];
