// These functions parse and format JSON without rounding 64-bit integers, as JavaScript's numbers would.

/** @type {{rawJSON?: (text: string) => object, isRawJSON?: (value: unknown) => boolean}} */
const rawJson = /** @type {object} */ (JSON);

const TOKENS = /"[^"\\]*(?:\\.[^"\\]*)*"|\{\s*\}|\[\s*\]|[{}[\],:]|[^\s{}[\],:"]+/g;

/**
 * Parses JSON. An integer too large for a number becomes a raw JSON value, which `JSON.stringify` writes back exactly.
 * @param {string} text
 * @returns {Json}
 */
export function parse(text) {
  if (!rawJson.rawJSON || !/\d{16}/.test(text)) return JSON.parse(text);
  /** @type {(key: string, value: unknown, context?: {source?: string}) => unknown} */
  const reviver = (_, value, { source = "" } = {}) =>
    /^-?\d+$/.test(source) && !Number.isSafeInteger(value) ? rawJson.rawJSON?.(source) : value;
  return JSON.parse(text, reviver);
}

/**
 * Parses the JSON in a form field, and names the field in the error if it is invalid.
 * @param {string} label
 * @param {string} text
 * @returns {Json}
 */
export function parseField(label, text) {
  try {
    return parse(text);
  } catch (error) {
    throw new Error(`${label} is not JSON: ${/** @type {Error} */ (error).message}`, { cause: error });
  }
}

/** @param {unknown} value */
export const isObject = (value) => typeof value === "object" && value !== null && !rawJson.isRawJSON?.(value);

/** Returns a string unchanged, and any other value as JSON. @param {unknown} value */
export const asText = (value) => (typeof value === "string" ? value : (JSON.stringify(value) ?? ""));

/**
 * Yields the tokens of JSON text with indentation added. The text is not parsed, so digits and key order are preserved.
 * @param {string} text
 */
export function* indentedTokens(text) {
  let depth = 0;
  const newLine = () => `\n${"  ".repeat(Math.max(depth, 0))}`;
  for (const { 0: token, index } of text.matchAll(TOKENS)) {
    if (token === "{" || token === "[") {
      depth += 1;
      yield { text: token + newLine() };
    } else if (token === "}" || token === "]") {
      depth -= 1;
      yield { text: newLine() + token };
    } else if (token === "," || token === ":") {
      yield { text: token + (token === "," ? newLine() : " ") };
    } else if (token[0] === '"') {
      yield { text: token, kind: text[index + token.length] === ":" ? "key" : "string" };
    } else {
      yield { text: token, kind: "literal" };
    }
  }
}

/** @param {string} text */
export const pretty = (text) => Array.from(indentedTokens(text), (piece) => piece.text).join("");
