// This view lists approval requests, and lets the user approve or reject them.

import { rest } from "../lib/api.js";
import { html } from "../lib/html.js";
import { FAST_POLL_MS, useLoad } from "../lib/load.js";
import { withQuery } from "../lib/route.js";
import { Card, EmptyState, DescriptionList, AsyncContent, Page, RunLink, Tabs, Time } from "../ui/basics.js";
import { dialogButton } from "../ui/dialog.js";
import { Pager } from "../ui/table.js";

const STATUSES = {
  pending: "Pending",
  approved: "Approved",
  rejected: "Rejected",
  expired: "Expired",
  canceled: "Canceled",
};

/** @param {ViewProps} props */
export default function Approvals({ query: { status = "pending", cursor }, me }) {
  const state = useLoad(
    () => rest("GET", ["approvals"], { query: { status, cursor } }),
    [status, cursor],
    FAST_POLL_MS,
  );
  const tabs = Object.entries(STATUSES).map(([name, title]) => [title, withQuery({ status: name }), name === status]);
  const empty = html`
    <${Card}>
      <${EmptyState} title=${`No ${status} approvals`} command="runnel approval list">A flow asks for one with an <code>approval</code> node.<//>
    <//>`;
  return html`
    <${Page} title="Approvals">
      <${Tabs} label="Status" items=${tabs} />
      <${AsyncContent} state=${state}>
        ${(/** @type {{approvals: Approval[], next_cursor: string | null}} */ { approvals, next_cursor }) => html`
          ${approvals.length ? approvals.map((approval) => card(approval, me)) : empty}
          <${Pager} next=${next_cursor} />`}
      <//>
    <//>`;
}

/** @param {Approval} approval @param {Identity} me */
function card(approval, me) {
  const { id, message, role, execution_id: run, status } = approval;
  /** @param {string} verb @param {string} done @param {string} kind */
  const decide = (verb, done, kind) =>
    dialogButton(
      verb,
      {
        title: `${verb} this?`,
        body: html`<p class="prose">${message}</p>`,
        fields: [{ name: "comment", label: "Comment", hint: "Optional. The flow can read it." }],
        submit: verb,
        danger: !kind,
        done,
        action: ({ comment }) =>
          rest("POST", ["approvals", id, verb.toLowerCase()], { json: { comment: comment || null } }),
      },
      kind,
    );
  const allowed = me.admin || !role || me.roles.includes(role);
  const buttons = allowed
    ? [decide("Reject", "Rejected", ""), decide("Approve", "Approved", "primary")]
    : html`<span class="muted">Deciding needs the role ${role}</span>`;
  return html`
    <article key=${id} class="card padded stack">
      <h2 class="prose">${message}</h2>
      <div class="row spread">
        <${DescriptionList} items=${[
          ["Flow", `${approval.flow} / ${approval.node}`],
          ["Run", me.admin && html`<${RunLink} id=${run} />`],
          ["Role", role],
          ["Asked", html`<${Time} at=${approval.created_at} />`],
          ["Expires", status === "pending" && approval.expires_at && html`<${Time} at=${approval.expires_at} />`],
          ["Decided", approval.decided_by && html`<${Time} at=${approval.decided_at} /> by ${approval.decided_by}`],
          ["Comment", approval.comment],
        ]} />
        <div class="row">${status === "pending" && buttons}</div>
      </div>
    </article>`;
}
