// JSON and logs.

import { html, useMemo, useState } from "../lib/html.js";
import { indented, pretty } from "../lib/json.js";
import { Copy } from "./basics.js";

/** Payloads reach 10 MiB. Past this many characters, the rest is shown on request and without colours. */
const SHOWN = 20000;

/** @param {string} json */
function coloured(json) {
  const pieces = [];
  let room = SHOWN;
  for (const { text, kind } of indented(json)) {
    pieces.push(kind ? html`<span class=${kind}>${text.slice(0, room)}</span>` : text);
    room -= text.length;
    if (room < 0) break;
  }
  return { pieces, cut: room < 0 };
}

/** Shows `json`, which is JSON as text, or else `text`. @param {{title: string, json?: string, text?: string}} props */
export function Code({ title, json, text = "" }) {
  const source = json ?? text;
  const [whole, setWhole] = useState("");
  const { pieces, cut } = useMemo(() => {
    if (whole === source) return { pieces: json ? pretty(json) : text, cut: false };
    return json ? coloured(json) : { pieces: text.slice(0, SHOWN), cut: text.length > SHOWN };
  }, [source, whole]);
  if (!source) return null;
  return html`
    <figure class="code" aria-label=${title}>
      <figcaption>
        ${title}
        <span>
          ${cut && html`<button type="button" class="quiet" onClick=${() => setWhole(source)}>Show all</button>`}
          <${Copy} text=${source} />
        </span>
      </figcaption>
      <pre tabindex="0">${pieces}${cut && "…"}</pre>
    </figure>`;
}
