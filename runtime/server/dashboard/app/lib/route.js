// A view's URL is a fragment, such as #/runs?status=failed, so that names and searches reach no proxy's log.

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

/** `?a=1`, without the empty entries. @param {Query} query */
export function queryText(query) {
  const entries = Object.entries(query).filter(([, value]) => value != null && value !== "");
  return entries.length ? `?${new URLSearchParams(entries.map(([name, value]) => [name, String(value)]))}` : "";
}

/** A link within the present tenant. @param {string[]} path @param {Query} [query] */
export function href(path, query) {
  return `#/${path.map(encodeURIComponent).join("/")}${queryText({ tenant: route().query.tenant, ...query })}`;
}

/** A link to the present view with some of its query changed, at the list's first page. @param {Query} changes */
export function withQuery(changes) {
  const { path, query } = route();
  return href(path, { ...query, cursor: null, ...changes });
}

/** @param {string} link */
export function go(link) {
  location.hash = link;
}
