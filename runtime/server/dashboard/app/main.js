// Signs in, then shows the view that the URL names.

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
const askForKey = (error) => render(html`<${SignIn} error=${error} onKey=${enter} />`, root);

/** @param {Error} [error] */
function leave(error) {
  forgetKey();
  askForKey(error);
}

/** @param {string} key @param {boolean} [lasting] How to store a new key. */
async function enter(key, lasting) {
  // The view's code is fetched meanwhile. The shell asks for it again, and shows any failure.
  SECTIONS.find(({ name }) => name === (route().path[0] ?? ""))
    ?.load()
    .catch(() => {});
  const me = await rest("GET", ["dashboard", "identity"], { key });
  if (lasting !== undefined) storeKey(key, lasting);
  render(html`<${Shell} me=${me} onLeave=${() => leave()} />`, root);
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
  return key ? enter(key) : askForKey();
}

addEventListener("unauthenticated", () => leave(new Error("The key is no longer valid.")));
addEventListener("hashchange", () => route().query.ticket && start().catch(askForKey));
start().catch(askForKey);
