// The API key is kept in web storage. A cookie would also be sent to webhooks, which share this origin, and flows could
// read it.

const NAME = "runnel-key";

export const storedKey = () => sessionStorage.getItem(NAME) ?? localStorage.getItem(NAME);

/** @param {string} key @param {boolean} persistent Whether the key stays stored after the tab is closed. */
export function storeKey(key, persistent) {
  forgetKey();
  (persistent ? localStorage : sessionStorage).setItem(NAME, key);
}

export function forgetKey() {
  sessionStorage.removeItem(NAME);
  localStorage.removeItem(NAME);
}
