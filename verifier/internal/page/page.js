import { badge, html, percent, show, table } from "./dom.js";
import { drawPath, drawRates } from "./draw.js";

const worstFirst = ["faulty", "unheard", "unverified", "warming", "idle", "ok"];
const maxListed = 200;
const search = document.getElementById("search");

let status = null;
let chosen = null; // the ID that the user picked, if any
let history = { id: null, samples: [] };

const name = r => (r.prefix || "prefixes") + (r.prefixes > 1 ? ` and ${(r.prefixes - 1).toLocaleString()} more` : "");
const asList = asns => asns.map(asn => `AS${asn}`).join(" ");
const promised = r => r.promise && r.promise.state !== "none";
const promiseBadge = p => html("span", { class: `badge ${p.state}` }, `promise ${p.state}`);
const badges = r => [badge(r.state), promised(r) && promiseBadge(r.promise)];
const rank = r => r.promise?.state === "broken" && r.state !== "faulty" ? 0.5 : worstFirst.indexOf(r.state);

// parse returns an address as a number and its length in bits, or null.
function parse(text) {
  const join = (parts, bits) => parts.reduce((n, part) => n << bits | BigInt(part), 0n);
  if (/^\d+\.\d+\.\d+\.\d+$/.test(text)) return { value: join(text.split("."), 8n), bits: 32 };
  if (!/^[\da-f:]+$/.test(text) || !URL.canParse(`http://[${text}]`)) return null;
  const [head, tail = []] = text.split("::").map(half => half.split(":").filter(Boolean).map(group => `0x${group}`));
  return { value: join([...head, ...Array(8 - head.length - tail.length).fill(0), ...tail], 16n), bits: 128 };
}

function contains(prefix, address) {
  const [text, length] = prefix.split("/"), first = parse(text);
  return first?.bits === address.bits && (first.value ^ address.value) >> BigInt(first.bits - length) === 0n;
}

function matches(route, word) {
  const prefixes = [route.prefix, ...route.examples], address = parse(word);
  if (address && prefixes.some(p => contains(p, address))) return true;
  return [...prefixes, asList(route.as_path), route.state, route.scope, route.promise?.state].join(" ").toLowerCase().includes(word);
}

function listed() {
  const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
  return status.routes.filter(r => words.every(w => matches(r, w)))
    .sort((a, b) => rank(a) - rank(b));
}

const current = routes => routes.find(r => r.id === chosen) ?? routes[0];

function promise(p) {
  const a = p.announcement;
  return html("div", {},
    html("p", {}, html("b", {}, "Promise: "), p.reason),
    p.evidence && html("p", {}, html("b", {}, "Evidence: "), p.evidence),
    a && html("p", {}, html("b", {}, "Signed: "), `AS${a.signer} announced ${a.prefix} with the path ${a.path} on ${new Date(a.time).toLocaleString()}. `,
      "The probe counts are this verifier's own measurement, not proof for a third party."));
}

function renderPromises() {
  const rows = (status.recorders ?? []).flatMap(r => r.neighbours ?? [])
    .flatMap(n => n.promises.map(p => [`AS${n.asn}` + (n.point ? ` at ${n.point}` : ""), badge(p.state), p.terms.join("; "), p.reason]));
  document.getElementById("promises").hidden = rows.length === 0;
  show("neighbours", table(["From", "", "Promise", "Why"], rows));
}

function detail(r) {
  const share = r.affected && `${percent(r.affected.estimate)} (${percent(r.affected.low)} to ${percent(r.affected.high)})`;
  const samples = history.id === r.id ? history.samples : [];
  return [
    html("h2", {}, badges(r), name(r), " ", html("small", {}, `${r.scope}, since ${new Date(r.since).toLocaleString()}`)),
    html("p", {}, r.reason),
    r.warning && html("p", {}, html("b", {}, "Warning: "), r.warning),
    share && html("p", {}, html("b", {}, "Affected: "), share),
    r.advice && html("p", {}, html("b", {}, "Next: "), r.advice),
    r.promise && promise(r.promise),
    r.cover_traffic && html("p", { class: "note" }, "Probes ride on cover traffic, which finds faults but not an adversary."),
    r.carrier && r.carrier !== "id" && html("p", { class: "note" }, `Carrier: ${r.carrier}`),
    r.prefixes > 1 && html("p", { class: "note" }, `For example ${r.examples.join(", ")}`),
    r.as_path.length > 0 && drawPath(r, status.asn),
    samples.length > 0 && [html("h3", {}, "Response rate of the last 64 probes"), drawRates(r, samples)],
    r.provers.length > 0 && table(["Prover", "From", "State", "Sent", "Valid", "Invalid", "Voided", "Secrets"], r.provers.map(p =>
      [`AS${p.asn}`, p.predecessor ? `AS${p.predecessor}` : "any", badge(p.state), ...[p.sent, p.valid, p.invalid, p.voided, p.secrets].map(n => n.toLocaleString())])),
  ];
}

function render() {
  if (!status) return;
  const routes = listed(), route = current(routes);
  const counts = worstFirst.map(s => [s, status.routes.filter(r => r.state === s).length]).filter(([, n]) => n > 0);
  document.title = status.alerts.length > 0 ? `(${status.alerts.length}) routeproof` : "routeproof";
  show("asn", `AS${status.asn}`);
  show("summary", [...counts.map(([s, n]) => `${n} ${s}`),
    `${status.verified_prefixes.toLocaleString()} of ${status.prefixes.toLocaleString()} prefixes have a prover on their path`].join(" · "));
  show("routes",
    routes.slice(0, maxListed).map(r => html("button", { "data-id": r.id, "aria-pressed": r === route }, badges(r), name(r), html("small", {}, asList(r.as_path)))),
    routes.length > maxListed && html("p", { class: "note" }, `${routes.length - maxListed} more; search to narrow the list.`),
    routes.length === 0 && html("p", { class: "note" }, status.routes.length > 0 ? "No route matches. A segment is found by its path or its example prefixes." : "No route has a prover on its path."));
  show("detail", route ? detail(route) : html("p", { class: "note" }, "No route to show."));
  renderPromises();
  show("alerts", status.alert_history.length === 0 ? html("p", { class: "note" }, "No alert so far.") :
    table(["Time", "", "Alert", "Why"], status.alert_history.map(a => [new Date(a.ends_at ?? a.starts_at).toLocaleString(), badge(a.status), a.summary, a.reason ?? ""])));
}

async function read(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(5000) });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return response.json();
}

async function readHistory() {
  const id = status && current(listed())?.id;
  if (id) history = { id, samples: await read(`v1/history/${id}`).catch(() => []) };
  render();
}

async function refresh() {
  try {
    status = await read("v1/status");
    document.body.classList.remove("stale");
    show("problems", status.feeds.filter(f => !f.up).map(f => html("p", {}, `The feed ${f.name} is down: ${f.problem}`)),
      (status.interfaces ?? []).filter(i => i.problem).map(i => html("p", {}, `No program is attached to ${i.name}: ${i.problem}`)),
      (status.portals ?? []).filter(p => p.warning).map(p => html("p", {}, `Warning: ${p.warning}: ${p.problem}`)),
      (status.recorders ?? []).filter(r => r.problem).map(r => html("p", {}, `Promises are not checked: ${r.problem}`)));
    await readHistory();
  } catch (error) {
    document.body.classList.add("stale");
    show("problems", html("p", {}, `The verifier does not answer (${error.message}). What is shown is out of date.`));
  }
  setTimeout(refresh, 2000);
}

search.addEventListener("input", () => { render(); readHistory(); });
document.getElementById("routes").addEventListener("click", event => {
  chosen = event.target.closest("button")?.dataset.id ?? chosen;
  render();
  document.querySelector('#routes [aria-pressed="true"]')?.focus();
  readHistory();
});
refresh();
