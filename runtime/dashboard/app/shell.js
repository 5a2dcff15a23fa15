// The application shell renders the navigation and the view that the route selects.

import { rpc } from "./lib/api.js";
import { html, useEffect, useRef, useState } from "./lib/html.js";
import { useLoad, useWindowEvent } from "./lib/load.js";
import { navigate, href, route } from "./lib/route.js";
import { SECTIONS } from "./sections.js";
import { EmptyState, Icon, AsyncContent, Logo, Page } from "./ui/basics.js";
import { Dialogs } from "./ui/dialog.js";
import { Toasts } from "./ui/toast.js";

/** @param {{me: Identity, onSignOut: () => void}} props */
export function Shell({ me, onSignOut }) {
  const [{ path, query }, setRoute] = useState(route);
  const [menuOpen, setMenuOpen] = useState(false);
  const main = useRef(/** @type {HTMLElement | null} */ (null));
  useWindowEvent("hashchange", () => {
    const next = route();
    if (String(next.path) !== String(path)) {
      main.current?.focus({ preventScroll: true });
      scrollTo(0, 0);
    }
    setRoute(next);
    setMenuOpen(false);
  });
  useEffect(() => {
    addEventListener("keydown", focusSearch);
    return () => removeEventListener("keydown", focusSearch);
  }, []);

  const sections = SECTIONS.filter((section) => me.admin || section.anyRole);
  const section = path.length ? sections.find(({ name }) => name === path[0]) : sections[0];
  const view = useLoad(async () => (await section?.load())?.default ?? NotFound, [section?.name]);
  const tenant = query.tenant ?? me.tenant ?? "default";
  return html`
    <div class="shell">
      <button class="skip" onClick=${() => main.current?.focus()}>Skip to content</button>
      <aside class=${menuOpen ? "open" : ""}>
        <div class="brand">
          <a href=${href([])}><${Logo} /></a>
          <button class="menu" aria-expanded=${menuOpen} onClick=${() => setMenuOpen(!menuOpen)}>Menu</button>
        </div>
        <nav aria-label="Sections">
          ${sections.map(
            (item) => html`
            ${item.group && html`<span class="group">${item.group}</span>`}
            <a href=${href([item.name])} aria-current=${item === section ? "page" : undefined}>
              <${Icon} path=${item.icon} />${item.title}
            </a>`,
          )}
        </nav>
        <footer>
          ${me.tenant === null && html`<${TenantPicker} tenant=${tenant} section=${section?.name ?? ""} />`}
          <${ThemePicker} />
          <div class="row spread">
            <span class="muted clip" title=${`${me.name} in ${tenant}`}>${me.name}</span>
            <button class="quiet" onClick=${onSignOut}>Sign out</button>
          </div>
        </footer>
      </aside>
      <main ref=${main} tabindex="-1" key=${tenant}>
        <${AsyncContent} state=${view}>
          ${(/** @type {Function} */ View) => html`<${View} path=${path.slice(1)} query=${query} me=${me} />`}
        <//>
      </main>
      <${Dialogs} />
      <${Toasts} />
    </div>`;
}

/** @param {KeyboardEvent} event */
function focusSearch(event) {
  const search = document.querySelector("main input[type=search]");
  const typing = event.target instanceof Element && event.target.closest("input, textarea, select, dialog");
  if (event.key === "/" && !typing && search instanceof HTMLElement) {
    event.preventDefault();
    search.focus();
  }
}

function NotFound() {
  return html`
    <${Page} title="Nothing here">
      <${EmptyState} title="There is no such view, or it needs the role admin"><a href=${href([])}>Go to the start</a><//>
    <//>`;
}

/** @param {{tenant: string, section: string}} props */
function TenantPicker({ tenant, section }) {
  const { data } = useLoad(() => rpc("Tenant/TenantList"), []);
  const names = new Set([tenant, ...(data?.tenants ?? []).map(({ name }) => name)].sort());
  /** @param {{currentTarget: HTMLSelectElement}} event */
  const pick = (event) => navigate(href([section], { tenant: event.currentTarget.value }));
  return html`
    <label class="row spread muted">Tenant
      <select value=${tenant} onChange=${pick}>${[...names].map((name) => html`<option key=${name}>${name}</option>`)}</select>
    </label>`;
}

function ThemePicker() {
  const [theme, setTheme] = useState(() => localStorage.getItem("runnel-theme") ?? "system");
  document.documentElement.dataset.theme = theme;
  /** @param {{currentTarget: HTMLSelectElement}} event */
  const pick = ({ currentTarget: { value } }) => {
    localStorage.setItem("runnel-theme", value);
    setTheme(value);
  };
  return html`
    <label class="row spread muted">Theme
      <select value=${theme} onChange=${pick}>${["system", "light", "dark"].map((name) => html`<option>${name}</option>`)}</select>
    </label>`;
}
