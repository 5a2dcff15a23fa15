// This view charts runs, failures and latency over time.

import { rpc } from "../lib/api.js";
import { compact, count, duration } from "../lib/format.js";
import { html } from "../lib/html.js";
import { SLOW_POLL_MS, useLoad } from "../lib/load.js";
import { href, withQuery } from "../lib/route.js";
import { Card, EmptyState, AsyncContent, Page, Tabs } from "../ui/basics.js";
import { Chart } from "../ui/chart.js";
import { runTable } from "./runs/table.js";

/** @type {Record<string, {bucketSeconds: number, buckets: number}>} */
const RANGES = {
  "1h": { bucketSeconds: 60, buckets: 60 },
  "24h": { bucketSeconds: 1800, buckets: 48 },
  "7d": { bucketSeconds: 10800, buckets: 56 },
  "30d": { bucketSeconds: 43200, buckets: 60 },
};

/** @param {ViewProps} props */
export default function Overview({ query }) {
  const { flow } = query;
  const range = Object.hasOwn(RANGES, query.range) ? query.range : "1h";
  const state = useLoad(
    async () => {
      const [{ buckets }, { used }, latest, failures] = await Promise.all([
        rpc("Report/ExecutionStats", { flow, ...RANGES[range] }),
        rpc("Report/TenantUsage"),
        rpc("Report/ExecutionSearch", { flow, limit: 5 }),
        rpc("Report/ExecutionSearch", { flow, limit: 5, status: "failed" }),
      ]);
      return { buckets, used, latest: latest.hits, failures: failures.hits };
    },
    [flow, range],
    SLOW_POLL_MS,
  );

  const ranges = Object.keys(RANGES).map((name) => [name, withQuery({ range: name }), name === range]);
  /** @param {string} title @param {ExecutionHit[] | undefined} hits @param {string} [status] */
  const runs = (title, hits, status) =>
    hits &&
    html`
    <${Card} title=${title} actions=${html`<a href=${href(["runs"], { flow, status })}>See all</a>`}>${runTable(title, hits)}<//>`;
  return html`
    <${Page} title="Overview" breadcrumb=${flow && [flow, href(["flows", flow])]} actions=${html`<${Tabs} small label="Time range" items=${ranges} />`}>
      <${AsyncContent} state=${state}>
        ${(/** @type {NonNullable<typeof state.data>} */ { buckets, used, latest, failures }) =>
          Number(used.max_deployments) || latest
            ? [
                html`<${Statistics} buckets=${buckets} flow=${flow} />`,
                runs("Latest failures", failures, "failed"),
                runs("Latest runs", latest),
              ]
            : html`
              <${Card}>
                <${EmptyState} title="Welcome to Runnel" command="runnel init hello && runnel deploy hello">Deploy a flow, and its runs show up here.<//>
              <//>`}
      <//>
    <//>`;
}

/** @param {{buckets: ExecutionBucket[], flow?: string}} props */
function Statistics({ buckets, flow }) {
  const times = buckets.map(({ start }) => start);
  /** @param {Exclude<keyof ExecutionBucket, "start">} name */
  const values = (name) => buckets.map((bucket) => (bucket[name] === undefined ? undefined : Number(bucket[name])));
  const [runs, failed] = [values("runs"), values("failed")].map((counts) => counts.map((value) => value ?? 0));
  const [total, failures] = [runs, failed].map((counts) => counts.reduce((sum, value) => sum + value));
  /** @param {number} index */
  const link = (index) =>
    href(["runs"], { flow, since: times[Math.max(index, 0)], until: index < 0 ? null : times[index + 1] });
  /** @param {string} name @param {string} value @param {string} to @param {string} [tone] */
  const tile = (name, value, to, tone) =>
    html`<a class="card padded" href=${to}><span class="muted">${name}</span><strong class="toned ${tone}">${value}</strong></a>`;
  const failedRuns = href(["runs"], { flow, since: times[0], status: "failed" });
  const latest = buckets.findLastIndex(({ p95Ms }) => p95Ms !== undefined);
  return html`
    <div class="tiles">
      ${tile("Runs", count(total), link(-1))}
      ${tile("Failed", count(failures), failedRuns, failures ? "bad" : "")}
      ${tile("Failure rate", total ? `${Number(((failures / total) * 100).toPrecision(2))}%` : "–", failedRuns)}
      ${tile("Latest p95", duration(buckets[latest]?.p95Ms) || "–", link(latest))}
    </div>
    <div class="columns">
      <${Card} title="Runs and failures" padded>
        <${Chart} label="Runs and failures" times=${times} format=${compact} link=${link}
          series=${[
            { name: "Runs", tone: "accent", values: runs },
            { name: "Failed", tone: "bad", values: failed },
          ]} />
      <//>
      <${Card} title="Latency" padded>
        <${Chart} lines label="Latency" times=${times} format=${duration} link=${link}
          series=${[
            { name: "p95", tone: "waiting", values: values("p95Ms") },
            { name: "Median", tone: "accent", values: values("p50Ms") },
          ]} />
      <//>
    </div>`;
}
