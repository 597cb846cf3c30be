// Fetches the cluster's overview as JSON every two seconds, and draws it.
// During an upgrade the overview may come from an older master, so newer fields may be missing.

import { abbreviated, bar, count, element, empty, heatMap, lineChart, size, span, time } from "./charts.js";

// The master takes a sample this often, so a faster refresh would show nothing new.
const REFRESH_MS = 2000;
// Longer than a master waits for the leading one, so that its error message arrives first.
const FETCH_TIMEOUT_MS = 8000;
// The layers that can serve a get, fastest first: the key in `served_by`, the label, and the medium's CSS class.
const LAYERS = [
  ["memtable", "Memtable", "memory"],
  ["row_cache", "KVCache", "memory"],
  ["block_cache", "BlockCache", "memory"],
  ["fast_files", "Fast files", "fast"],
  ["hot_level", "Hot level", "fast"],
  ["bucket_cache", "BucketCache", "fast"],
  ["slow_tier", "Slow tier", "slow"],
];
const STATE_STYLES = { up: "good", leading: "good", draining: "warn", down: "bad" };

const byId = (id) => document.getElementById(id);
const show = (id, ...children) => byId(id).replaceChildren(...children);
const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
const state = (name, words = name) => span(`state ${STATE_STYLES[name] ?? "quiet"}`, words);
const key = (text, ifEmpty) => (text ? element("span", { class: "key", title: text }, text) : span("quiet", ifEmpty));
const legend = (...entries) => element("div", { class: "legend" }, ...entries);
const swatch = (style, words, ...rest) => span(`swatch ${style}`, words, ...rest);
const strong = (words) => element("b", {}, words);

// An HTML table. Each column is a heading, a function from a row to its cell, and optionally a CSS class.
function grid(rows, columns, ifEmpty) {
  if (!rows.length) return empty(ifEmpty);
  const line = (tag, content) =>
    element("tr", {}, ...columns.map((column) => element(tag, { class: column[2] ?? "" }, content(column))));
  const body = rows.map((row) => line("td", (column) => column[1](row)));
  return element("table", {}, element("thead", {}, line("th", (column) => column[0])), element("tbody", {}, ...body));
}

function tierColumns(rows) {
  const tiers = [["memory", "Memtables", "memtable_bytes"], ["fast", "Fast", "fast_bytes"], ["slow", "Slow", "slow_bytes"]];
  const maxBytes = Math.max(...rows.map((row) => row.memtable_bytes + row.fast_bytes + row.slow_bytes));
  return [
    ["Rows/s", (row) => count(row.load), "number"],
    ...tiers.map(([style, name, field]) => [swatch(style, name), (row) => size(row[field]), "number"]),
    ["Size by tier", (row) => bar(...tiers.map(([style, , field]) => [style, row[field] / maxBytes]))],
  ];
}

function drawHealth(style, words, problems) {
  byId("health").className = `state ${style}`;
  show("health", words);
  show("problems", ...problems.map((problem) => element("li", {}, problem)));
  document.title = `${words} · Terrace`;
}

function drawFigures({ samples, servers, table_count, region_count, fast_bytes, slow_bytes }) {
  const now = samples.at(-1) ?? { read: 0, written: 0 };
  const figures = [
    ["Rows read a second", count(now.read)],
    ["Rows written a second", count(now.written)],
    ["Get latency, p99", time(now.get_p99)],
    ["Region servers up", `${servers.filter((server) => server.state !== "down").length} of ${servers.length}`],
    [`Regions in ${plural(table_count, "table")}`, count(region_count)],
    ["Fast tier", size(fast_bytes)],
    ["Slow tier", size(slow_bytes)],
  ];
  show("figures", ...figures.map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value))));
}

function drawTraffic({ samples }) {
  const now = samples.at(-1) ?? {};
  const width = byId("throughput").clientWidth;
  const rates = [{ field: "read", style: "fast", filled: true }, { field: "written", style: "slow", filled: true }];
  show("throughput", lineChart(width, samples, rates, abbreviated), legend(
    swatch("fast", "Read ", strong(count(now.read ?? 0))),
    swatch("slow", "Written ", strong(count(now.written ?? 0))),
  ));
  const calls = [["get", "Get", "fast"], ["write", "Write", "slow"]];
  const times = calls.flatMap(([call, , style]) =>
    [{ field: `${call}_p50`, style }, { field: `${call}_p99`, style: `${style} faint` }]);
  const entry = ([call, name, style]) =>
    swatch(style, `${name} `, strong(time(now[`${call}_p50`])), `, p99 ${time(now[`${call}_p99`])}`);
  show("latency", lineChart(width, samples, times, time), legend(...calls.map(entry)));
}

function drawLayers({ served_by }) {
  const total = Object.values(served_by).reduce((sum, gets) => sum + gets, 0);
  const row = ([id, name, style]) => {
    const share = served_by[id] / total || 0;
    const percent = share ? (share < 0.001 ? "<0.1%" : `${(100 * share).toFixed(1)}%`) : "–";
    return [span(share ? "" : "quiet", name), bar([style, share]), span(share ? "" : "quiet", percent)];
  };
  show("layers", element("div", { class: "layers" }, ...LAYERS.flatMap(row)),
    legend(swatch("memory", "Memory"), swatch("fast", "Local disk"), swatch("slow", "Shared store")));
}

function drawServers({ masters, servers }) {
  const master = ({ address, state: name }) => state(name, name === "up" ? address : `${address} (${name})`);
  show("masters", "masters", ...masters.map(master));
  const budget = (field, style) => (server) => {
    if (!server[field]) return span("quiet", "–");
    const [used, limit] = server[field];
    return span("budget", span("", size(used), span("quiet", ` of ${size(limit)}`)), bar([style, used / limit]));
  };
  show("servers", grid(servers, [
    ["Region server", (server) => server.address],
    ["State", (server) => state(server.state)],
    ["Zone", (server) => server.zone || span("quiet", "–")],
    ["Replicas", (server) => count(server.regions), "number"],
    ["Leading", (server) => count(server.leaders), "number"],
    ["Memtables", budget("memtables", "memory")],
    ["Cache", budget("cache", "memory")],
    ["Local disk", budget("disk", "fast")],
  ], "No region server has joined yet."));
}

function drawInternalCharts({ samples }) {
  const now = samples.at(-1) ?? {};
  const width = byId("syncs").clientWidth;
  const syncs = [{ field: "sync_p50", style: "fast" }, { field: "sync_p99", style: "fast faint" }];
  show("syncs", lineChart(width, samples, syncs, time),
    legend(swatch("fast", "Sync ", strong(time(now.sync_p50)), `, p99 ${time(now.sync_p99)}`)));
  const drawRate = (id, field, style, name) => {
    const latest = now[field] == null ? "–" : abbreviated(now[field]);
    show(id, lineChart(width, samples, [{ field, style, filled: true }], abbreviated),
      legend(swatch(style, `${name} `, strong(latest))));
  };
  drawRate("store-requests", "store_requests", "slow", "By region servers");
  drawRate("stalls", "stalled_regions", "memory", "Stalled regions");
}

function drawInternals({ servers }) {
  // A server has no `internals` if it is down, or runs a release that does not report them.
  const column = (heading, field, format) => {
    const cell = ({ internals }) => (internals?.[field] == null ? span("quiet", "–") : format(internals[field]));
    return [heading, cell, "number"];
  };
  show("internals", grid(servers, [
    ["Region server", (server) => server.address],
    column("Log sync, p99", "sync_p99", time),
    column("Follower lag", "lag_entries", (entries) => `${count(entries)} ${entries === 1 ? "entry" : "entries"}`),
    column("Level-0 runs", "level0_runs", count),
    column("Stalled regions", "stalled_regions", (regions) => span(regions ? "warn" : "", abbreviated(regions))),
    column("Compaction debt", "compaction_debt_bytes", size),
    column("Garbage", "garbage_bytes", size),
    column("Store requests/s", "store_requests", abbreviated),
  ], "No region server has joined yet."));
}

function drawTables({ tables, table_count }) {
  show("tables-note", tables.length < table_count ? `the busiest ${tables.length} of ${count(table_count)}` : "");
  const link = ({ name, enabled }) =>
    span("", element("a", { href: `#${encodeURIComponent(name)}` }, name), span("warn", enabled ? "" : " disabled"));
  show("tables", grid(tables, [
    ["Table", link],
    ["Families", (table) => table.families.join(", ")],
    ["Replicas", (table) => count(table.replicas), "number"],
    ["Regions", (table) => count(table.regions), "number"],
    ...tierColumns(tables),
  ], span("", "No tables yet. Try ", element("code", {}, "terrace table create users --family info"))));
}

function period(ms) {
  const [seconds, minutes] = [Math.floor(ms / 1000), Math.floor(ms / 60000)];
  return minutes >= 60 ? `${Math.floor(minutes / 60)} h ${minutes % 60} min` : minutes ? `${minutes} min` : `${seconds} s`;
}

const money = (amount) =>
  amount > 0 && amount < 0.005 ? "<0.01" : amount.toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 });

function drawUsage({ usage }) {
  byId("usage-section").hidden = !usage;
  if (!usage) return;
  const { lines, notes, currency, period_ms, listing_age_ms, has_default_prices } = usage;
  const listed = listing_age_ms == null ? "" : `, and bytes stored ${period(listing_age_ms)} ago`;
  show("usage-period", `requests and transfers of the last ${period(period_ms)}${listed}`);
  const column = (heading, field, format) => [heading, (line) => format(line[field]), "number"];
  show("usage", grid(lines, [
    ["Table", (line) => line.name],
    column("Stored", "stored_bytes", size),
    column("Reads", "reads", count),
    column("Writes", "writes", count),
    column("Lists", "lists", count),
    column("Deletes", "deletes", count),
    column("Uploaded", "uploaded_bytes", size),
    column("Downloaded", "downloaded_bytes", size),
    column("Storage cost", "storage_cost", money),
    column("Traffic cost", "traffic_cost", money),
    column(`${currency} a month`, "cost", money),
  ]));
  const prices = has_default_prices ? "S3 Standard's prices, which the masters' prices.* settings replace" : "the masters' prices.* settings";
  show("usage-notes", ...[`costs are for a month at this rate, and at ${prices}`, ...notes].map((note) => element("li", {}, `${note}.`)));
}

function drawRegions({ table, samples }) {
  byId("heat-section").hidden = byId("regions-section").hidden = !table;
  if (!table) return;
  const { name, regions, region_count, replicas, bands, heat } = table;
  show("heat-table", `table ${name}`);
  show("heat", bands.length ? heatMap(samples, bands, heat) : empty("No server reports this table's regions."));
  show("regions-note", regions.length < region_count ? `the first ${regions.length} of ${count(region_count)} in table ${name}` : `table ${name}`);
  const health = ({ working, replicas: addresses }) =>
    element("span", { class: working < replicas ? "warn" : "", title: addresses.join(", ") }, `${working} of ${replicas}`);
  show("regions", grid(regions, [
    ["Region", (region) => String(region.id)],
    ["From", (region) => key(region.start, "first key")],
    ["Up to", (region) => key(region.end, "the end")],
    ["Leader", (region) => region.leader ?? span("bad", "none")],
    ["Replicas", health],
    ...tierColumns(regions),
  ], "No server reports this table's regions."));
}

const SECTIONS = [
  drawFigures, drawTraffic, drawLayers, drawServers, drawInternalCharts, drawInternals, drawTables, drawUsage, drawRegions,
];

async function fetchOverview() {
  // The URL's fragment names the table to show. No table is named "*", so the master then picks the busiest.
  // fetch() rejects a URL with a password in it, so the base is built from the origin, which has none.
  const url = new URL(`page/overview/${location.hash.slice(1).replaceAll("/", "") || "*"}`, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(FETCH_TIMEOUT_MS) }).catch(() => null);
  if (!response?.ok) throw new Error(response ? await response.text() : "this master does not answer");
  return response.json();
}

let timer = null;
let latestRefresh = 0;

async function refresh() {
  const thisRefresh = ++latestRefresh;
  const main = document.querySelector("main");
  clearTimeout(timer);
  const overview = await fetchOverview().catch((error) => error);
  // A click on a table may have started a newer refresh meanwhile.
  if (thisRefresh !== latestRefresh) return;
  timer = document.hidden ? null : setTimeout(refresh, REFRESH_MS);
  main.classList.toggle("stale", overview instanceof Error);
  if (overview instanceof Error) return drawHealth("bad", "No news from the cluster", [overview.message]);
  const { problems, cluster_id, version } = overview;
  main.hidden = false;
  drawHealth(problems.length ? "warn" : "good", problems.length ? plural(problems.length, "problem") : "All is well", problems);
  show("identity", `cluster ${cluster_id} · version ${version}`);
  for (const draw of SECTIONS) draw(overview);
}

addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", refresh);
refresh();
