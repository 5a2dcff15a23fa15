// Copies the libraries from node_modules into app/vendor, so that building the binary needs no Node.js.

import { readFileSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

const SOURCES = {
  "preact.js": "preact/dist/preact.mjs",
  "hooks.js": "preact/hooks/dist/hooks.mjs",
  "htm.js": "htm/dist/htm.mjs",
  "dagre.js": "@dagrejs/dagre/dist/dagre.esm.js",
  "diff.js": "diff/libesm/diff/array.js",
  "diff-base.js": "diff/libesm/diff/base.js",
  "preact.LICENSE.txt": "preact/LICENSE",
  "htm.LICENSE.txt": "htm/LICENSE",
  "dagre.LICENSE.txt": "@dagrejs/dagre/LICENSE",
  "diff.LICENSE.txt": "diff/LICENSE",
};

/**
 * Returns the expected content of each file in app/vendor. It is the package's file, with relative imports and no
 * source map comment.
 */
export function vendored() {
  return Object.entries(SOURCES).map(([name, source]) => ({
    file: new URL(`app/vendor/${name}`, import.meta.url),
    text: readFileSync(new URL(`node_modules/${source}`, import.meta.url), "utf8")
      .replace('from"preact"', 'from"./preact.js"')
      .replace("'./base.js'", "'./diff-base.js'")
      .replace(/^\/\/# sourceMappingURL=.*\n?/m, ""),
  }));
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  for (const { file, text } of vendored()) writeFileSync(file, text);
}
