// This component draws a time series as a bar chart or a line chart.

import { html, useState } from "../lib/html.js";

/** @typedef {{name: string, tone: string, values: (number | undefined)[]}} Series */

/**
 * Returns the top of the y axis: a round number that is at least `largest`, and whose half is also round.
 * @param {number} largest
 */
function axisMaximum(largest) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(largest, 1)));
  return ([2, 4, 6, 8, 10].find((step) => step * unit >= largest) ?? 10) * unit;
}

/**
 * Bars overlap instead of stacking, so each series must count a subset of the series before it.
 * @param {{
 *   label: string,
 *   times: string[],
 *   series: Series[],
 *   lines?: boolean,
 *   format: (value: number) => string,
 *   link: (index: number) => string
 * }} props
 */
export function Chart({ label, times, series, lines, format, link }) {
  const [activeIndex, setActiveIndex] = useState(-1);
  const top = axisMaximum(Math.max(...series.flatMap(({ values }) => values.map((value) => value ?? 0))));
  const [width, last] = [100 / times.length, times.length - 1];
  const x = (/** @type {number} */ index) => (index + 0.5) * width;
  const y = (/** @type {number} */ value) => 100 - (value / top) * 100;
  const days = Date.parse(times[last]) - Date.parse(times[0]) > 86400e3;
  /** @param {number} index */
  const timeLabel = (index) =>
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

  /** Draws dots as zero-length strokes, which stay round when the SVG is stretched. @param {Series["values"]} values */
  const dots = (values) => values.map((value, index) => (value === undefined ? "" : `M${x(index)} ${y(value)}h0`));
  const shapes = Object.entries(lines ? { line, dots } : { bars });

  /** @param {KeyboardEvent} event */
  const step = (event) => {
    const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (by) setActiveIndex(activeIndex < 0 ? last : Math.max(0, Math.min(last, activeIndex + by)));
  };
  /** @param {PointerEvent & {currentTarget: Element}} event */
  const onPointerMove = ({ clientX, currentTarget }) => {
    const box = currentTarget.getBoundingClientRect();
    setActiveIndex(Math.max(0, Math.min(last, Math.floor(((clientX - box.left) / box.width) * times.length))));
  };
  const clearActive = () => setActiveIndex(-1);
  return html`
    <figure class="chart">
      <figcaption aria-live="polite">
        ${series.map(({ name, tone, values }) => {
          const value = values[activeIndex];
          return html`<span class="legend ${tone}">${name} <strong>${value !== undefined && format(value)}</strong></span>`;
        })}
        ${activeIndex >= 0 && html`<span>${timeLabel(activeIndex)}</span>`}
      </figcaption>
      <div class="axis-y">${[top, top / 2, 0].map((value) => html`<span>${format(value)}</span>`)}</div>
      <a href=${link(activeIndex)} aria-label="${label}. Arrow keys read the values, Enter lists the runs."
         onKeyDown=${step} onPointerMove=${onPointerMove} onPointerLeave=${clearActive} onBlur=${clearActive}>
        <svg viewBox="0 0 100 100" preserveAspectRatio="none" aria-hidden="true">
          ${activeIndex >= 0 && html`<rect class="active-bucket" x=${activeIndex * width} width=${width} height="100" />`}
          <path class="grid" d="M0 0H100M0 50H100M0 100H100" />
          ${series.map(({ tone, values }) => shapes.map(([name, shape]) => html`<path class="${name} ${tone}" d=${shape(values).join("")} />`))}
        </svg>
      </a>
      <div class="axis-x">${[0, last >> 1, last].map((index) => html`<span>${timeLabel(index)}</span>`)}</div>
    </figure>`;
}
