// Modal dialogs confirm an action or collect its input. If the action fails, the dialog shows the error and keeps the
// input.

import { html, useLayoutEffect, useRef, useState } from "../lib/html.js";
import { refresh, useWindowEvent } from "../lib/load.js";
import { ErrorAlert } from "./basics.js";
import { Input, valuesOf } from "./fields.js";
import { toast } from "./toast.js";

/**
 * @typedef {object} DialogOptions
 * @property {string} title
 * @property {Children} [body]
 * @property {import("./fields.js").Field[]} [fields]
 * @property {string} [submit] The label of the submit button. A dialog without one only shows information.
 * @property {boolean} [danger]
 * @property {boolean} [wide]
 * @property {(values: Record<string, string>, form: HTMLFormElement) => Promise<unknown>} [action]
 * @property {string} [done] The text of the toast that is shown when the action succeeds.
 */

/** @type {(options: DialogOptions) => void} */
let open = () => {};

/** @param {DialogOptions} options */
export const openDialog = (options) => open(options);

export function Dialogs() {
  const [shown, setShown] = useState(/** @type {DialogOptions[]} */ ([]));
  open = (options) => setShown((others) => [...others, options]);
  useWindowEvent("hashchange", () => setShown([]));
  /** @param {DialogOptions} options */
  const remove = (options) => setShown((all) => all.filter((other) => other !== options));
  return shown.map((options) => html`<${Dialog} key=${options} ...${options} onClose=${() => remove(options)} />`);
}

/** @param {DialogOptions & {onClose: () => void}} props */
function Dialog({ title, body, fields = [], submit, danger, wide, action, done, onClose }) {
  const dialog = useRef(/** @type {HTMLDialogElement | null} */ (null));
  const [{ busy, error }, setState] = useState(/** @type {{busy?: boolean, error?: Error}} */ ({}));
  useLayoutEffect(() => dialog.current?.showModal(), []);

  /** @param {SubmitEvent & {currentTarget: HTMLFormElement}} event */
  const send = async (event) => {
    event.preventDefault();
    if (busy) return;
    setState({ busy: true });
    try {
      await action?.(valuesOf(event.currentTarget), event.currentTarget);
      dialog.current?.close();
      if (done) toast(done);
      refresh();
    } catch (error) {
      setState({ error: /** @type {Error} */ (error) });
    }
  };
  return html`
    <dialog ref=${dialog} class=${wide ? "wide" : ""} aria-label=${title} onClose=${onClose}>
      <form class="stack" onSubmit=${send}>
        <h2>${title}</h2>
        ${typeof body === "string" ? html`<p>${body}</p>` : body}
        ${fields.map((field) => html`<${Input} ...${field} />`)}
        <${ErrorAlert} error=${error} />
        <footer class="row">
          <button type="button" onClick=${() => dialog.current?.close()}>Close</button>
          ${submit && html`<button class=${danger ? "danger" : "primary"} aria-disabled=${busy}>${submit}</button>`}
        </footer>
      </form>
    </dialog>`;
}

/**
 * Renders a button that opens a dialog.
 * @param {string} text
 * @param {DialogOptions} options
 * @param {string} [kind] The button's CSS class.
 */
export const dialogButton = (text, options, kind = "quiet") =>
  html`<button type="button" class=${kind} onClick=${() => openDialog(options)}>${text}</button>`;

/**
 * Renders a button that asks for confirmation and then deletes something.
 * @param {string} what
 * @param {string} consequence
 * @param {() => Promise<unknown>} action
 */
export const deleteButton = (what, consequence, action) =>
  dialogButton("Delete", {
    title: `Delete ${what}?`,
    body: consequence,
    submit: "Delete",
    danger: true,
    action,
    done: `Deleted ${what}`,
  });
