// Routes are URL fragments, such as #/runs?status=failed, so that names and search terms stay out of proxy logs.

/** @typedef {Record<string, string | number | null | undefined>} Query */

export function route() {
  const [, path = "", query = ""] = /^#\/?([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  return { path: path.split("/").filter(Boolean).map(decoded), query: Object.fromEntries(new URLSearchParams(query)) };
}

/** @param {string} text */
function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** Builds a query string such as `?a=1`, and omits entries whose value is empty. @param {Query} query */
export function queryText(query) {
  const entries = Object.entries(query).filter(([, value]) => value != null && value !== "");
  return entries.length ? `?${new URLSearchParams(entries.map(([name, value]) => [name, String(value)]))}` : "";
}

/** Builds a link to a view of the current tenant. @param {string[]} path @param {Query} [query] */
export function href(path, query) {
  return `#/${path.map(encodeURIComponent).join("/")}${queryText({ tenant: route().query.tenant, ...query })}`;
}

/**
 * Builds a link to the current view with some query parameters changed. It leads to the first page unless `cursor` is
 * given.
 * @param {Query} changes
 */
export function withQuery(changes) {
  const { path, query } = route();
  return href(path, { ...query, cursor: null, ...changes });
}

/** @param {string} link */
export function navigate(link) {
  location.hash = link;
}
