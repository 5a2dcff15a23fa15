// This module calls the Connect and REST APIs. URLs are relative, so the dashboard also works under a proxy's path.

import { parse } from "./json.js";
import { storedKey } from "./key.js";
import { queryText, route } from "./route.js";

/**
 * @typedef {object} Options
 * @property {import("./route.js").Query} [query]
 * @property {Json} [json]
 * @property {BodyInit} [body]
 * @property {Record<string, string>} [headers]
 * @property {string} [key] The API key to send instead of the stored one.
 * @property {string} [tenant] The tenant to address instead of the one in the page's URL.
 * @property {AbortSignal} [signal]
 */

export class ApiError extends Error {
  /** @param {string} code @param {string} message @param {Json} [details] */
  constructor(code, message, details) {
    super(message);
    this.code = code;
    this.details = details;
  }
}

/** @param {string} method @param {string} url @param {Options} options */
async function send(method, url, { query = {}, json, body, headers, key, tenant = route().query.tenant, signal }) {
  const response = await fetch(url + queryText(query), {
    method,
    signal,
    cache: "no-store",
    body: json === undefined ? body : JSON.stringify(json),
    headers: {
      authorization: `Bearer ${key ?? storedKey()}`,
      ...(tenant && { "runnel-tenant": encodeURIComponent(tenant) }),
      ...(json !== undefined && { "content-type": "application/json" }),
      ...headers,
    },
  }).catch(() => {
    throw new ApiError("UNREACHABLE", "the server does not answer; check that it is running");
  });
  if (response.ok) return response;
  if (response.status === 401 && key === undefined) dispatchEvent(new Event("unauthenticated"));
  const errorBody = await response.json().catch(() => ({}));
  if (errorBody.error) throw new ApiError(errorBody.error.code, errorBody.error.message, errorBody.error.details);
  const [, code, message] = /^([A-Z_]+): (.*)$/s.exec(errorBody.message ?? "") ?? [];
  throw new ApiError(code ?? `HTTP_${response.status}`, message ?? errorBody.message ?? response.statusText);
}

/**
 * Calls a unary method of the Connect API. The type of `request` rejects a field that the method does not have, even
 * if the object was built elsewhere or by spreading.
 * @template {keyof Methods} Name
 * @template {Methods[Name]["request"]} Request
 * @param {Name} name The service and the method, such as `Tag/TagMove`.
 * @param {Request & Record<Exclude<keyof Request, keyof Methods[Name]["request"]>, never>} [request]
 * @param {Options} [options]
 * @returns {Promise<Methods[Name]["response"]>}
 */
export async function rpc(name, request, options = {}) {
  const url = `runnel.v1.${name.replace("/", "Service/")}`;
  return (await send("POST", url, { ...options, json: request ?? {} })).json();
}

/** @param {string} method @param {string[]} path The segments after `/api`. @param {Options} [options] */
export async function restResponse(method, path, options = {}) {
  // A browser would normalise a segment such as "..", and the request would then reach a different resource.
  const dots = path.find((segment) => /^\.{0,2}$/.test(segment));
  if (dots !== undefined) throw new ApiError("VALIDATION_ERROR", `the name "${dots}" cannot be written in a URL`);
  return send(method, `api/${path.map(encodeURIComponent).join("/")}`, options);
}

/** @param {string} method @param {string[]} path @param {Options} [options] @returns {Promise<Json>} */
export async function rest(method, path, options) {
  const text = await (await restResponse(method, path, options)).text();
  return text ? parse(text) : null;
}
