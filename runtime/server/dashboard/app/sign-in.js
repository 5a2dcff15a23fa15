import { html, useState } from "./lib/html.js";
import { Logo, Problem } from "./ui/basics.js";

/** @param {{error?: Error, onKey: (key: string, lasting: boolean) => Promise<void>}} props */
export function SignIn({ error, onKey }) {
  const [refusal, setRefusal] = useState(/** @type {Error | undefined} */ (undefined));
  /** @param {SubmitEvent & {currentTarget: HTMLFormElement}} event */
  const submit = (event) => {
    event.preventDefault();
    const form = new FormData(event.currentTarget);
    onKey(String(form.get("key")).trim(), form.has("lasting")).catch(setRefusal);
  };
  return html`
    <main class="sign-in">
      <form class="card padded stack" onSubmit=${submit}>
        <h1><${Logo} /></h1>
        <label class="field">API key
          <input name="key" type="password" autocomplete="current-password" pattern="[ -~]+" required autofocus />
        </label>
        <label class="check"><input name="lasting" type="checkbox" />Stay signed in on this device</label>
        <${Problem} error=${refusal ?? error} />
        <button class="primary">Sign in</button>
        <p class="muted">
          The first key is <code>admin.key</code> in the server's data folder. <code>runnel key create NAME</code> makes more.
        </p>
      </form>
    </main>`;
}
