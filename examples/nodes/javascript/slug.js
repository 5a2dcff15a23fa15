// A node type in JavaScript: `slug` makes a title into a URL path segment that it has not given out before.

import { increment } from "runnel:node/store@1.0.0";

/** @typedef {import("runnel:node/node@1.0.0").Outcome} Outcome */
/** @typedef {import("runnel:node/types@1.0.0").Error} NodeError */

/** @type {typeof import("runnel:node/node@1.0.0")} */
export const node = {
  describe: () => [
    {
      name: "slug",
      description: "Makes a title into a unique URL path segment. Needs `allow.store: [slugs]`.",
      inputSchema: JSON.stringify({
        type: "object",
        properties: { title: { type: "string", description: "Any text." } },
        required: ["title"],
        additionalProperties: false,
      }),
      outputSchema: JSON.stringify({ type: "object", properties: { slug: { type: "string" } } }),
      ports: [],
    },
  ],

  run({ input }) {
    const { title } = JSON.parse(input);
    const words = typeof title === "string" ? title.toLowerCase().match(/[a-z0-9]+/g) : null;
    if (words === null) {
      return failed({ code: "VALIDATION_ERROR", message: "`title` must be text with a letter or a digit" });
    }
    try {
      return { tag: "done", val: { output: JSON.stringify({ slug: unique(words.join("-")) }) } };
    } catch (thrown) {
      // A host call that is refused throws, with the host's error as `payload`. It is no instance of this `Error`.
      if (typeof thrown === "object" && thrown !== null && "payload" in thrown) {
        return failed(/** @type {NodeError} */ (thrown.payload));
      }
      throw thrown;
    }
  },
};

/**
 * @param {string} slug
 * @returns {string}
 */
function unique(slug) {
  const uses = increment("slugs", slug, { tag: "int", val: 1n }, { tag: "int", val: 0n }, undefined).value.val;
  // Words are joined by single hyphens, so a numbered slug cannot equal another title's.
  return uses > 1 ? `${slug}--${uses}` : slug;
}

/**
 * @param {NodeError} error
 * @returns {Outcome}
 */
function failed(error) {
  return { tag: "failed", val: { error } };
}
