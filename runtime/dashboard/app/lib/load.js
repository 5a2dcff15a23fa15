// These hooks load the data of a view and poll for changes.

import { useEffect, useLayoutEffect, useState } from "./html.js";

/**
 * The polling interval of live views. Polling does not slow runs down, whereas a stream would make every run report
 * each change.
 */
export const FAST_POLL_MS = 2000;
/** The polling interval for data that is expensive for the server to compute. */
export const SLOW_POLL_MS = 10000;

/** @template T @typedef {{data?: T, error?: Error}} LoadState */

/** Makes every view reload its data. Call it after changing something on the server. */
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
 * @param {unknown[]} inputs When one of these values changes, the data is discarded and loaded again.
 * @param {number | ((data: T) => number)} [pollInterval] The milliseconds between loads, or 0 to turn polling off.
 * @returns {LoadState<T>}
 */
export function useLoad(load, inputs, pollInterval = 0) {
  const inputsKey = JSON.stringify(inputs);
  const [state, setState] = useState(/** @type {LoadState<T> & {inputsKey?: string}} */ ({}));
  const [reloadCount, setReloadCount] = useState(0);
  useWindowEvent("refresh", () => setReloadCount((count) => count + 1));

  useLayoutEffect(() => {
    const controller = new AbortController();
    /** @param {(previous: LoadState<T>) => LoadState<T>} next */
    const settle = (next) =>
      controller.signal.aborted ||
      setState((previous) => ({ ...next(previous.inputsKey === inputsKey ? previous : {}), inputsKey }));
    load(controller.signal).then(
      (data) => settle(() => ({ data })),
      (error) => settle(({ data }) => ({ data, error })),
    );
    return () => controller.abort();
  }, [inputsKey, reloadCount]);

  // The timer starts when the previous load ends, so polls of a slow server never overlap.
  useEffect(() => {
    const delay =
      typeof pollInterval === "number" ? pollInterval : state.data === undefined ? 0 : pollInterval(state.data);
    if (!delay || state.inputsKey !== inputsKey) return;
    const timer = setInterval(() => {
      if (document.hidden) return;
      clearInterval(timer);
      setReloadCount((count) => count + 1);
    }, delay);
    return () => clearInterval(timer);
  }, [state, inputsKey]);

  return state.inputsKey === inputsKey ? state : {};
}
