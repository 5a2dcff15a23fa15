// Toasts briefly report the result of an action.

import { html, useState } from "../lib/html.js";
import { refresh } from "../lib/load.js";

/** @typedef {{text: string, failed: boolean}} Toast */

/** @type {(toast: Toast) => void} */
let show = () => {};

/** @param {string} text */
export const toast = (text, failed = false) => show({ text, failed });

/**
 * Runs an action that needs no confirmation, shows its result in a toast, and reloads the views.
 * @param {string} done
 * @param {() => Promise<unknown>} action
 */
export async function runWithToast(done, action) {
  try {
    await action();
    toast(done);
  } catch (error) {
    toast(/** @type {Error} */ (error).message, true);
  }
  refresh();
}

export function Toasts() {
  const [toasts, setToasts] = useState(/** @type {Toast[]} */ ([]));
  show = (toast) => {
    setToasts((shown) => [...shown.slice(-2), toast]);
    setTimeout(() => setToasts((shown) => shown.filter((other) => other !== toast)), toast.failed ? 12000 : 4000);
  };
  return html`
    <div class="toasts" role="status">
      ${toasts.map(({ text, failed }) => html`<div class=${failed ? "bad" : "good"}>${text}</div>`)}
    </div>`;
}
