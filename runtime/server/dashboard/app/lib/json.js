// JSON that keeps 64-bit integers exact, which JavaScript's numbers do not.

/** @type {{rawJSON?: (text: string) => object, isRawJSON?: (value: unknown) => boolean}} */
const exact = /** @type {object} */ (JSON);

const TOKENS = /"[^"\\]*(?:\\.[^"\\]*)*"|\{\s*\}|\[\s*\]|[{}[\],:]|[^\s{}[\],:"]+/g;

/** Integers too large for a number become values that `JSON.stringify` writes back digit for digit. @param {string} text @returns {Json} */
export function parse(text) {
  if (!exact.rawJSON || !/\d{16}/.test(text)) return JSON.parse(text);
  /** @type {(key: string, value: unknown, context?: {source?: string}) => unknown} */
  const keep = (_, value, { source = "" } = {}) =>
    /^-?\d+$/.test(source) && !Number.isSafeInteger(value) ? exact.rawJSON?.(source) : value;
  return JSON.parse(text, keep);
}

/** Reads what somebody typed into a field. @param {string} label @param {string} text @returns {Json} */
export function parseField(label, text) {
  try {
    return parse(text);
  } catch (error) {
    throw new Error(`${label} is not JSON: ${/** @type {Error} */ (error).message}`, { cause: error });
  }
}

/** @param {unknown} value */
export const isObject = (value) => typeof value === "object" && value !== null && !exact.isRawJSON?.(value);

/** Text as it is, anything else as JSON. @param {unknown} value */
export const asText = (value) => (typeof value === "string" ? value : (JSON.stringify(value) ?? ""));

/** The pieces of indented JSON. The text is never parsed, so digits and the order of keys stay. @param {string} text */
export function* indented(text) {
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
export const pretty = (text) => Array.from(indented(text), (piece) => piece.text).join("");
