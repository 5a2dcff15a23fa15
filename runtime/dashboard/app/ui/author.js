import { html } from "../lib/html.js";
import { RunLink } from "./basics.js";

/**
 * Shows the name of the API key that made a change, or a link to the run that made it.
 * @param {AuditMetadata} change
 */
export const author = ({ api_key, execution_id }) =>
  api_key ?? (execution_id && html`run <${RunLink} id=${execution_id} />`);
