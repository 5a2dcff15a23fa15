import { html, useState } from "./lib/html.js";
import { Logo, ErrorAlert } from "./ui/basics.js";

/** @param {{error?: Error, onSignIn: (key: string, persistent: boolean) => Promise<void>}} props */
export function SignIn({ error, onSignIn }) {
  const [signInError, setSignInError] = useState(/** @type {Error | undefined} */ (undefined));
  /** @param {SubmitEvent & {currentTarget: HTMLFormElement}} event */
  const submit = (event) => {
    event.preventDefault();
    const form = new FormData(event.currentTarget);
    onSignIn(String(form.get("key")).trim(), form.has("persistent")).catch(setSignInError);
  };
  return html`
    <main class="sign-in">
      <form class="card padded stack" onSubmit=${submit}>
        <h1><${Logo} /></h1>
        <label class="field">API key
          <input name="key" type="password" autocomplete="current-password" pattern="[ -~]+" required autofocus />
        </label>
        <label class="check"><input name="persistent" type="checkbox" />Stay signed in on this device</label>
        <${ErrorAlert} error=${signInError ?? error} />
        <button class="primary">Sign in</button>
        <p class="muted">
          The first key is <code>admin.key</code> in the server's data folder. <code>runnel key create NAME</code> makes more.
        </p>
      </form>
    </main>`;
}
