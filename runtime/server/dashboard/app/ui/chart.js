// Charts over time: bars for counts, lines for measurements.

import { html, useState } from "../lib/html.js";

/** @typedef {{name: string, tone: string, values: (number | undefined)[]}} Series */

/** A round number, with a round half, that is at least `most`. @param {number} most */
function ceiling(most) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(most, 1)));
  return ([2, 4, 6, 8, 10].find((step) => step * unit >= most) ?? 10) * unit;
}

/**
 * Bars stand in front of each other, so each series must be a part of the one before.
 * @param {{label: string, times: string[], series: Series[], lines?: boolean, format: (value: number) => string, link: (index: number) => string}} props
 */
export function Chart({ label, times, series, lines, format, link }) {
  const [pointed, setPointed] = useState(-1);
  const top = ceiling(Math.max(...series.flatMap(({ values }) => values.map((value) => value ?? 0))));
  const [width, last] = [100 / times.length, times.length - 1];
  const x = (/** @type {number} */ index) => (index + 0.5) * width;
  const y = (/** @type {number} */ value) => 100 - (value / top) * 100;
  const days = Date.parse(times[last]) - Date.parse(times[0]) > 86400e3;
  /** @param {number} index */
  const when = (index) =>
    new Date(times[index]).toLocaleString([], {
      hour: "2-digit",
      minute: "2-digit",
      ...(days && { month: "short", day: "numeric" }),
    });

  /** @param {Series["values"]} values */
  const bars = (values) =>
    values.map((value, index) =>
      value ? `M${(index + 0.12) * width} 100V${Math.min(y(value), 98.5)}h${width * 0.76}V100z` : "",
    );

  /** @param {Series["values"]} values */
  const line = (values) =>
    values.map((value, index) =>
      value === undefined ? "" : `${values[index - 1] === undefined ? "M" : "L"}${x(index)} ${y(value)}`,
    );

  /** A stroke of no length is a dot that stretching does not distort. @param {Series["values"]} values */
  const dots = (values) => values.map((value, index) => (value === undefined ? "" : `M${x(index)} ${y(value)}h0`));
  const shapes = Object.entries(lines ? { line, dots } : { bars });

  /** @param {KeyboardEvent} event */
  const step = (event) => {
    const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (by) setPointed(pointed < 0 ? last : Math.max(0, Math.min(last, pointed + by)));
  };
  /** @param {PointerEvent & {currentTarget: Element}} event */
  const point = ({ clientX, currentTarget }) => {
    const box = currentTarget.getBoundingClientRect();
    setPointed(Math.max(0, Math.min(last, Math.floor(((clientX - box.left) / box.width) * times.length))));
  };
  const away = () => setPointed(-1);
  return html`
    <figure class="chart">
      <figcaption aria-live="polite">
        ${series.map(({ name, tone, values }) => {
          const value = values[pointed];
          return html`<span class="legend ${tone}">${name} <strong>${value !== undefined && format(value)}</strong></span>`;
        })}
        ${pointed >= 0 && html`<span>${when(pointed)}</span>`}
      </figcaption>
      <div class="axis-y">${[top, top / 2, 0].map((value) => html`<span>${format(value)}</span>`)}</div>
      <a href=${link(pointed)} aria-label="${label}. Arrow keys read the values, Enter lists the runs."
         onKeyDown=${step} onPointerMove=${point} onPointerLeave=${away} onBlur=${away}>
        <svg viewBox="0 0 100 100" preserveAspectRatio="none" aria-hidden="true">
          ${pointed >= 0 && html`<rect class="pointed" x=${pointed * width} width=${width} height="100" />`}
          <path class="grid" d="M0 0H100M0 50H100M0 100H100" />
          ${series.map(({ tone, values }) => shapes.map(([name, shape]) => html`<path class="${name} ${tone}" d=${shape(values).join("")} />`))}
        </svg>
      </a>
      <div class="axis-x">${[0, last >> 1, last].map((index) => html`<span>${when(index)}</span>`)}</div>
    </figure>`;
}
