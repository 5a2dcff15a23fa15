// This is the entry point. It signs in, and then renders the view that the URL names.

import { rest } from "./lib/api.js";
import { html } from "./lib/html.js";
import { forgetKey, storedKey, storeKey } from "./lib/key.js";
import { route, withQuery } from "./lib/route.js";
import { SECTIONS } from "./sections.js";
import { Shell } from "./shell.js";
import { SignIn } from "./sign-in.js";
import { render } from "./vendor/preact.js";

const root = /** @type {HTMLElement} */ (document.getElementById("app"));

/** @param {Error} [error] */
const showSignIn = (error) => render(html`<${SignIn} error=${error} onSignIn=${signIn} />`, root);

/** @param {Error} [error] */
function signOut(error) {
  forgetKey();
  showSignIn(error);
}

/**
 * @param {string} key
 * @param {boolean} [persistent] Whether to keep the key after the tab closes. Omit it for a key that is already stored.
 */
async function signIn(key, persistent) {
  // Preload the view's module while the key is checked. The shell imports it again and reports any failure.
  SECTIONS.find(({ name }) => name === (route().path[0] ?? ""))
    ?.load()
    .catch(() => {});
  const me = await rest("GET", ["dashboard", "identity"], { key });
  if (persistent !== undefined) storeKey(key, persistent);
  render(html`<${Shell} me=${me} onSignOut=${() => signOut()} />`, root);
}

async function start() {
  const { ticket } = route().query;
  if (ticket) {
    history.replaceState(null, "", withQuery({ ticket: null }));
    try {
      storeKey((await rest("POST", ["dashboard", "tickets", "redeem"], { key: ticket })).key, true);
    } catch (error) {
      if (!storedKey()) throw error;
    }
  }
  const key = storedKey();
  return key ? signIn(key) : showSignIn();
}

addEventListener("unauthenticated", () => signOut(new Error("The key is no longer valid.")));
addEventListener("hashchange", () => route().query.ticket && start().catch(showSignIn));
start().catch(showSignIn);
