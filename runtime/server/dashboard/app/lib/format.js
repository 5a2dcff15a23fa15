// Numbers and times for people.

/** @param {number | string | undefined} value */
export const count = (value) => Number(value ?? 0).toLocaleString("en");

/** @param {number} value */
export const compact = (value) => value.toLocaleString("en", { notation: "compact", maximumFractionDigits: 1 });

/** @param {number | string | undefined} value @param {string} noun */
export const counted = (value, noun) => `${count(value)} ${noun}${Number(value) === 1 ? "" : "s"}`;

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
  const ahead = time.getTime() - Date.now();
  const [size, unit] = TIME_UNITS.find(([size]) => Math.abs(ahead) >= size) ?? [1, "ms"];
  if (unit === "ms") return "just now";
  const amount = `${Math.floor(Math.abs(ahead) / size)} ${unit}`;
  return ahead > 0 ? `in ${amount}` : `${amount} ago`;
}

/** As `<input type="datetime-local">` takes it. @param {string | number} time */
export function localTime(time) {
  const date = new Date(time);
  const shifted = new Date(date.getTime() - date.getTimezoneOffset() * 60e3);
  return Number.isNaN(shifted.getTime()) ? "" : shifted.toISOString().slice(0, 19);
}

/** Ids that were made together begin alike, so the end tells them apart. @param {string} id */
export const shortId = (id) => id.slice(-8);

/** A node in one loop pass, as `runnel runs resume --node` takes it. @param {{node: string, path?: number[]}} step */
export const place = ({ node, path = [] }) => node + path.map((pass) => `[${pass}]`).join("");

/** The items of a list that was typed with commas or spaces. @param {string} text */
export const words = (text) => text.split(/[\s,]+/).filter(Boolean);
