// These functions format numbers, times and ids for display.

/** @param {number | string | undefined} value */
export const count = (value) => Number(value ?? 0).toLocaleString("en");

/** @param {number} value */
export const compact = (value) => value.toLocaleString("en", { notation: "compact", maximumFractionDigits: 1 });

/** @param {number | string | undefined} value @param {string} noun */
export const pluralize = (value, noun) => `${count(value)} ${noun}${Number(value) === 1 ? "" : "s"}`;

/** @param {number} value @param {[number, string][]} units Largest first. */
function inUnits(value, units) {
  const [size, unit] = units.find(([size]) => value >= size) ?? units[units.length - 1];
  const amount = value / size;
  return `${Number(amount.toFixed(amount < 1 ? 2 : amount < 10 ? 1 : 0))} ${unit}`;
}

/** @type {[number, string][]} */
const TIME_UNITS = [
  [86400e3, "d"],
  [3600e3, "h"],
  [60e3, "min"],
  [1e3, "s"],
  [1, "ms"],
];

/** @param {number | string | undefined} ms */
export const duration = (ms) => (ms === undefined ? "" : inUnits(Number(ms), TIME_UNITS));

/** @param {number | string} size */
export const bytes = (size) =>
  inUnits(Number(size), [
    [1e9, "GB"],
    [1e6, "MB"],
    [1e3, "kB"],
    [1, "B"],
  ]);

/** @param {Date} time */
export function relative(time) {
  const offsetMs = time.getTime() - Date.now();
  const [size, unit] = TIME_UNITS.find(([size]) => Math.abs(offsetMs) >= size) ?? [1, "ms"];
  if (unit === "ms") return "just now";
  const amount = `${Math.floor(Math.abs(offsetMs) / size)} ${unit}`;
  return offsetMs > 0 ? `in ${amount}` : `${amount} ago`;
}

/**
 * Formats a time in the local time zone, in the form that `<input type="datetime-local">` accepts.
 * @param {string | number} time
 */
export function localTime(time) {
  const date = new Date(time);
  const shifted = new Date(date.getTime() - date.getTimezoneOffset() * 60e3);
  return Number.isNaN(shifted.getTime()) ? "" : shifted.toISOString().slice(0, 19);
}

/** Returns the end of an id, because ids created at about the same time share their beginning. @param {string} id */
export const shortId = (id) => id.slice(-8);

/**
 * Names a node in one loop pass, such as `ask[2]`. `runnel runs resume --node` accepts the same form.
 * @param {{node: string, path?: number[]}} step
 */
export const stepName = ({ node, path = [] }) => node + path.map((pass) => `[${pass}]`).join("");

/** Splits a list whose items are separated by commas or spaces. @param {string} text */
export const splitList = (text) => text.split(/[\s,]+/).filter(Boolean);
