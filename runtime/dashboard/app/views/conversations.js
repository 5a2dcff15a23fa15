// These views list sessions, and show one session with its transcript.

import { rpc } from "../lib/api.js";
import { html } from "../lib/html.js";
import { FAST_POLL_MS, useLoad } from "../lib/load.js";
import { navigate, href } from "../lib/route.js";
import { Badge, Card, EmptyState, DescriptionList, FlowLink, AsyncContent, Page, Time } from "../ui/basics.js";
import { Code } from "../ui/code.js";
import { deleteButton } from "../ui/dialog.js";
import { Pager, table } from "../ui/table.js";
import { Transcript } from "../ui/transcript.js";
import { runTable } from "./runs/table.js";

/** @param {ViewProps} props */
export default function Conversations({ path: [id], query }) {
  return id ? html`<${Conversation} id=${id} />` : html`<${List} cursor=${query.cursor} />`;
}

/** @param {{cursor?: string}} props */
function List({ cursor }) {
  const state = useLoad(() => rpc("Session/SessionList", { cursor }), [cursor], FAST_POLL_MS);
  const empty = html`
    <${EmptyState} title="No conversations" command="runnel session list">A chat, or a webhook with <code>session</code>, starts one.<//>`;
  return html`
    <${Page} title="Conversations">
      <${AsyncContent} state=${state}>
        ${(/** @type {SessionListResponse} */ { sessions, nextCursor }) => html`
          <${Card}>
            ${table(
              "Conversations",
              sessions,
              [
                ["With", ({ id, key }) => html`<a href=${href(["conversations", id])}>${key}</a>`, "fill-width"],
                ["Flow", ({ flow }) => html`<${FlowLink} flow=${flow} />`],
                ["Status", ({ status }) => html`<${Badge} status=${status} />`],
                ["Last heard", ({ lastActivityAt }) => html`<${Time} at=${lastActivityAt} />`],
              ],
              { empty, key: ({ id }) => id },
            )}
            <${Pager} next=${nextCursor} />
          <//>`}
      <//>
    <//>`;
}

/** @param {{id: string}} props */
function Conversation({ id }) {
  const state = useLoad(
    () => rpc("Session/SessionGet", { id }),
    [id],
    ({ status }) => (status === "active" ? FAST_POLL_MS : 0),
  );
  const session = state.data;
  const remove = deleteButton(
    "this conversation",
    "Its variables are forgotten, and its unfinished runs are canceled.",
    async () => {
      await rpc("Session/SessionDelete", { id });
      navigate(href(["conversations"]));
    },
  );
  return html`
    <${Page} title=${session?.key ?? "Conversation"} breadcrumb=${["Conversations", href(["conversations"])]}
      badge=${session && html`<${Badge} status=${session.status} />`} actions=${session && remove}>
      <${AsyncContent} state=${state}>
        ${(/** @type {Session} */ { flow, createdAt, expiresAt, variablesJson, executions, messages }) => html`
          <div class="columns">
            ${messages && html`<${Card} title="Transcript"><${Transcript} messages=${messages} /><//>`}
            <${Card} title="Session" padded>
              <${DescriptionList} items=${[
                ["Flow", html`<${FlowLink} flow=${flow} />`],
                ["Began", html`<${Time} at=${createdAt} />`],
                ["Expires", html`<${Time} at=${expiresAt} />`],
              ]} />
              <${Code} title="Variables" json=${variablesJson} />
            <//>
          </div>
          <${Card} title="Runs">${runTable(
            "Runs",
            executions?.map((execution) => ({ execution })),
          )}<//>`}
      <//>
    <//>`;
}
