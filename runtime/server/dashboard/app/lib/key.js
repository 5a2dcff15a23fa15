// The key is never a cookie: webhooks share this origin, and their flows would be sent it.

const NAME = "runnel-key";

export const storedKey = () => sessionStorage.getItem(NAME) ?? localStorage.getItem(NAME);

/** @param {string} key @param {boolean} lasting Whether it outlives the tab. */
export function storeKey(key, lasting) {
  forgetKey();
  (lasting ? localStorage : sessionStorage).setItem(NAME, key);
}

export function forgetKey() {
  sessionStorage.removeItem(NAME);
  localStorage.removeItem(NAME);
}
