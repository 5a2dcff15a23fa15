// Loading what a view shows, and keeping it fresh.

import { useEffect, useLayoutEffect, useState } from "./html.js";

/** How often a live view asks again. Asking costs runs nothing, while a stream makes each report every change. */
export const LIVE = 2000;
/** For figures that are dearer to work out. */
export const CALM = 10000;

/** @template T @typedef {{data?: T, error?: Error}} Loading */

/** Makes every view load again, after a change. */
export const refresh = () => dispatchEvent(new Event("refresh"));

/** @param {string} name @param {() => void} listener */
export function useWindowEvent(name, listener) {
  useLayoutEffect(() => {
    addEventListener(name, listener);
    return () => removeEventListener(name, listener);
  });
}

/**
 * @template T
 * @param {(signal: AbortSignal) => Promise<T>} load
 * @param {unknown[]} inputs It starts afresh when one of these changes.
 * @param {number | ((data: T) => number)} [every] Milliseconds until it loads again; 0 for never.
 * @returns {Loading<T>}
 */
export function useLoad(load, inputs, every = 0) {
  const subject = JSON.stringify(inputs);
  const [state, setState] = useState(/** @type {Loading<T> & {subject?: string}} */ ({}));
  const [round, setRound] = useState(0);
  useWindowEvent("refresh", () => setRound((count) => count + 1));

  useLayoutEffect(() => {
    const stop = new AbortController();
    /** @param {(before: Loading<T>) => Loading<T>} next */
    const settle = (next) =>
      stop.signal.aborted || setState((before) => ({ ...next(before.subject === subject ? before : {}), subject }));
    load(stop.signal).then(
      (data) => settle(() => ({ data })),
      (error) => settle(({ data }) => ({ data, error })),
    );
    return () => stop.abort();
  }, [subject, round]);

  // The next load is timed from the end of the last, so a slow server is never asked twice at once.
  useEffect(() => {
    const delay = typeof every === "number" ? every : state.data === undefined ? 0 : every(state.data);
    if (!delay || state.subject !== subject) return;
    const timer = setInterval(() => {
      if (document.hidden) return;
      clearInterval(timer);
      setRound((count) => count + 1);
    }, delay);
    return () => clearInterval(timer);
  }, [state, subject]);

  return state.subject === subject ? state : {};
}
