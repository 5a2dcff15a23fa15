// These views show tenants with their limits and usage. A tenant's own key can only view that tenant.

import { rpc } from "../lib/api.js";
import { bytes, count } from "../lib/format.js";
import { html } from "../lib/html.js";
import { SLOW_POLL_MS, useLoad } from "../lib/load.js";
import { href } from "../lib/route.js";
import { Badge, Card, Chips, DescriptionList, AsyncContent, Page, ErrorAlert, Time } from "../ui/basics.js";
import { dialogButton } from "../ui/dialog.js";
import { table } from "../ui/table.js";

/** @param {ViewProps} props */
export default function Tenants({ path: [name], me }) {
  const shown = name ?? me.tenant;
  return shown ? html`<${TenantDetail} name=${shown} operator=${!me.tenant} />` : html`<${List} />`;
}

/** @param {string | undefined} value */
const limit = (value) => (Number(value) ? count(value) : "no limit");

// The list omits usage, because reading it would open every tenant's database.
function List() {
  const state = useLoad(() => rpc("Tenant/TenantList"), []);
  const create = dialogButton(
    "Create tenant",
    {
      title: "Create a tenant",
      fields: [{ name: "name", label: "Name", required: true, hint: "It is part of the tenant's webhook URLs." }],
      submit: "Create",
      done: "Created the tenant",
      action: ({ name }) => rpc("Tenant/TenantCreate", { name }),
    },
    "primary",
  );
  return html`
    <${Page} title="Tenants" actions=${create}>
      <${AsyncContent} state=${state}>
        ${(/** @type {TenantListResponse} */ { tenants }) => html`
          <${Card}>
            ${table("Tenants", tenants, [
              ["Tenant", ({ name }) => html`<a href=${href(["tenants", name])}><strong>${name}</strong></a>`],
              ["Status", ({ status }) => html`<${Badge} status=${status} />`],
              ["Runs an hour", ({ limits }) => limit(limits.max_executions_per_hour)],
              ["Runs at once", ({ limits }) => limit(limits.max_concurrent_executions)],
              ["Created", ({ createdAt }) => html`<${Time} at=${createdAt} />`],
              ["Actions", ({ name }) => html`<a href=${href([], { tenant: name })}>Switch to it</a>`, "actions"],
            ])}
          <//>`}
      <//>
    <//>`;
}

/** @param {{name: string, operator: boolean}} props */
function TenantDetail({ name, operator }) {
  const state = useLoad(() => rpc("Tenant/TenantGet", { name }), [name]);
  const active = state.data?.status === "active";
  const usage = useLoad(
    async () => (active ? rpc("Report/TenantUsage", {}, { tenant: name }) : undefined),
    [name, active],
    SLOW_POLL_MS,
  ).data;
  /** @param {[string, string]} entry */
  const meter = ([name, maximum]) => {
    const [used, max] = [usage?.used[name], Number(maximum)];
    return used && max > 0 && html`<meter aria-label=${name} value=${used} max=${max} high=${max * 0.8} />`;
  };
  return html`
    <${Page} title=${name} breadcrumb=${operator && ["Tenants", href(["tenants"])]}
      badge=${state.data && html`<${Badge} status=${state.data.status} />`}
      actions=${operator && state.data && [suspendOrResumeButton(state.data), dialogButton("Change limits", limitsForm(state.data), "primary")]}>
      <${AsyncContent} state=${state}>
        ${(/** @type {Tenant} */ { createdAt, limits, egressAllow, egressDeny, database, purgeAt, problem }) => html`
          <${ErrorAlert} error=${problem && { message: problem }} />
          <${Card} padded>
            <${DescriptionList} items=${[
              ["Created", html`<${Time} at=${createdAt} />`],
              ["Purged", purgeAt && html`<${Time} at=${purgeAt} />`],
              ["Database", database + (usage ? `, ${bytes(usage.databaseBytes)}` : "")],
              ["May call", egressAllow ? html`<${Chips} items=${egressAllow} />` : "any public host"],
              ["May not call", egressDeny && html`<${Chips} items=${egressDeny} />`],
            ]} />
          <//>
          <${Card} title="Limits and usage">
            ${table("Limits and usage", Object.entries(limits).sort(), [
              ["Name", ([name]) => html`<code>${name}</code>`, "long"],
              ["Used", ([name]) => usage?.used[name] && count(usage.used[name]), "number"],
              ["Limit", ([, maximum]) => limit(maximum), "number"],
              ["Share", meter],
            ])}
          <//>`}
      <//>
    <//>`;
}

/** @param {Tenant} tenant @returns {import("../ui/dialog.js").DialogOptions} */
function limitsForm({ name, limits, egressAllow = [], egressDeny = [] }) {
  const fields = [
    ...Object.entries(limits)
      .sort()
      .map(([name, value]) => ({ name, label: name, value, type: "number", required: true })),
    { name: "egress_allow", label: "egress_allow", value: egressAllow.join(",") },
    { name: "egress_deny", label: "egress_deny", value: egressDeny.join(",") },
  ];
  return {
    title: `Limits of ${name}`,
    body: "0 means no limit. Hosts have commas between.",
    fields,
    submit: "Save",
    done: "Saved the limits",
    action: (typed) => {
      const changed = fields.filter(({ name, value }) => typed[name] !== value).map(({ name }) => [name, typed[name]]);
      return rpc("Tenant/TenantSetLimits", { name, limits: Object.fromEntries(changed) });
    },
  };
}

/** @param {Tenant} tenant */
function suspendOrResumeButton({ name, status }) {
  const [verb, body] =
    status === "active"
      ? ["Suspend", "Its events and its own keys are refused. What it has accepted runs to its end."]
      : ["Resume", "It takes events again."];
  const action = () => rpc(status === "active" ? "Tenant/TenantSuspend" : "Tenant/TenantResume", { name });
  return dialogButton(verb, { title: `${verb} ${name}?`, body, submit: verb, danger: status === "active", action }, "");
}
