// Asking before a change. A refusal is shown in the dialog, which keeps what was typed.

import { html, useLayoutEffect, useRef, useState } from "../lib/html.js";
import { refresh, useWindowEvent } from "../lib/load.js";
import { Problem } from "./basics.js";
import { Input, valuesOf } from "./fields.js";
import { toast } from "./toast.js";

/**
 * @typedef {object} Question
 * @property {string} title
 * @property {Children} [body]
 * @property {import("./fields.js").Field[]} [fields]
 * @property {string} [submit] The button's text. Without it the dialog only shows something.
 * @property {boolean} [danger]
 * @property {boolean} [wide]
 * @property {(values: Record<string, string>, form: HTMLFormElement) => Promise<unknown>} [action]
 * @property {string} [done] The notice afterwards.
 */

/** @type {(question: Question) => void} */
let open = () => {};

/** @param {Question} question */
export const ask = (question) => open(question);

export function Dialogs() {
  const [shown, setShown] = useState(/** @type {Question[]} */ ([]));
  open = (question) => setShown((others) => [...others, question]);
  useWindowEvent("hashchange", () => setShown([]));
  /** @param {Question} question */
  const remove = (question) => setShown((all) => all.filter((other) => other !== question));
  return shown.map((question) => html`<${Dialog} key=${question} ...${question} onClose=${() => remove(question)} />`);
}

/** @param {Question & {onClose: () => void}} props */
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
        <${Problem} error=${error} />
        <footer class="row">
          <button type="button" onClick=${() => dialog.current?.close()}>Close</button>
          ${submit && html`<button class=${danger ? "danger" : "primary"} aria-disabled=${busy}>${submit}</button>`}
        </footer>
      </form>
    </dialog>`;
}

/** A button that asks. @param {string} text @param {Question} question @param {string} [kind] Its class. */
export const asking = (text, question, kind = "quiet") =>
  html`<button type="button" class=${kind} onClick=${() => ask(question)}>${text}</button>`;

/** A button that deletes something, after asking. @param {string} what @param {string} consequence @param {() => Promise<unknown>} action */
export const deleting = (what, consequence, action) =>
  asking("Delete", {
    title: `Delete ${what}?`,
    body: consequence,
    submit: "Delete",
    danger: true,
    action,
    done: `Deleted ${what}`,
  });
