// The shape of `fetch` and its response. `send` and `parse` are the native functions in fetch.rs.
(async function fetch(
  /** @type {(request: unknown[]) => { status: number, headers: [string, string][], text: string | null }} */ send,
  /** @type {(text: string) => unknown} */ parse,
  /** @type {unknown} */ url,
  /** @type {{ method?: string, headers?: Iterable<[string, unknown]> | Record<string, unknown>, body?: unknown }} */ options = {},
) {
  const { method = "GET", headers = {}, body = null } = options;
  if (body !== null && typeof body !== "string") {
    throw new TypeError("the body of a fetch must be a string; use JSON.stringify");
  }
  const given = Symbol.iterator in headers ? [...headers] : Object.entries(headers);
  const response = send([method, String(url), given.map(([name, value]) => [name, String(value)]), body]);

  /** @type {Map<string, string>} */
  const received = new Map();
  for (const [name, value] of response.headers) {
    received.set(name, received.has(name) ? `${received.get(name)}, ${value}` : value);
  }
  const text = () => {
    if (response.text === null) {
      const message = "the response is not valid text; the `http` node gives its bytes in base64";
      throw Object.assign(new Error(message), { code: "HTTP_BODY" });
    }
    return response.text;
  };
  return {
    status: response.status,
    ok: response.status >= 200 && response.status < 300,
    headers: {
      get: (/** @type {string} */ name) => received.get(name.toLowerCase()) ?? null,
      has: (/** @type {string} */ name) => received.has(name.toLowerCase()),
      entries: () => received.entries(),
      [Symbol.iterator]: () => received.entries(),
    },
    text: async () => text(),
    json: async () => parse(text()),
  };
});
