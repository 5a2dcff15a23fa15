import { html } from "../lib/html.js";
import { RunLink } from "./basics.js";

/** The key or the run that made a change. @param {Authorship} change */
export const author = ({ api_key, execution_id }) =>
  api_key ?? (execution_id && html`run <${RunLink} id=${execution_id} />`);
