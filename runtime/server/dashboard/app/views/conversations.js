// Sessions, and one session as a transcript.

import { rpc } from "../lib/api.js";
import { html } from "../lib/html.js";
import { LIVE, useLoad } from "../lib/load.js";
import { go, href } from "../lib/route.js";
import { Badge, Card, Empty, Facts, FlowLink, Loaded, Page, Time } from "../ui/basics.js";
import { Code } from "../ui/code.js";
import { deleting } from "../ui/dialog.js";
import { Pager, table } from "../ui/table.js";
import { Transcript } from "../ui/transcript.js";
import { runTable } from "./runs/table.js";

/** @param {ViewProps} props */
export default function Conversations({ path: [id], query }) {
  return id ? html`<${Conversation} id=${id} />` : html`<${List} cursor=${query.cursor} />`;
}

/** @param {{cursor?: string}} props */
function List({ cursor }) {
  const state = useLoad(() => rpc("Session/SessionList", { cursor }), [cursor], LIVE);
  const empty = html`
    <${Empty} title="No conversations" command="runnel session list">A chat, or a webhook with <code>session</code>, starts one.<//>`;
  return html`
    <${Page} title="Conversations">
      <${Loaded} state=${state}>
        ${(/** @type {SessionListResponse} */ { sessions, nextCursor }) => html`
          <${Card}>
            ${table(
              "Conversations",
              sessions,
              [
                ["With", ({ id, key }) => html`<a href=${href(["conversations", id])}>${key}</a>`, "rest"],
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
    ({ status }) => (status === "active" ? LIVE : 0),
  );
  const session = state.data;
  const remove = deleting(
    "this conversation",
    "Its variables are forgotten, and its unfinished runs are canceled.",
    async () => {
      await rpc("Session/SessionDelete", { id });
      go(href(["conversations"]));
    },
  );
  return html`
    <${Page} title=${session?.key ?? "Conversation"} above=${["Conversations", href(["conversations"])]}
      beside=${session && html`<${Badge} status=${session.status} />`} actions=${session && remove}>
      <${Loaded} state=${state}>
        ${(/** @type {Session} */ { flow, createdAt, expiresAt, variablesJson, executions, messages }) => html`
          <div class="columns">
            ${messages && html`<${Card} title="Transcript"><${Transcript} messages=${messages} /><//>`}
            <${Card} title="Session" padded>
              <${Facts} items=${[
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
