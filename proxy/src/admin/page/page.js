// Handsets choose much of the text here. It only ever becomes text nodes, and the page's
// Content-Security-Policy makes the browser refuse anything else.
"use strict";

const POLL_MS = 1000;
// The seconds that a plot spans, which grow with what there is to show.
const SPANS = [30, 60, 120, 300];

const $ = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");
const brief = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 }).format;
const total = (counts) => Object.values(counts).reduce((sum, it) => sum + it, 0);

// Rates, oldest first, and the counters that the next one is taken against.
let samples = [];
let previous = null;

function element(name, className, ...children) {
  const made = document.createElement(name);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

function shape(name, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  made.append(...children);
  return made;
}

const badge = (text, tone) => element("span", `badge ${tone}`, text);

// A column is a heading, a function of the item, and perhaps a class.
function table(items, columns, ifEmpty) {
  if (!items.length) return ifEmpty ? element("p", "muted", ifEmpty) : "";
  const head = element("tr", "", ...columns.map(([heading]) => element("th", "", heading)));
  const row = (item) =>
    element("tr", "", ...columns.map(([, cell, kind]) => element("td", kind, cell(item) ?? "–")));
  return element("table", "", head, ...items.map(row));
}

// Leaves what has not changed, so that it can be selected and copied.
function fill(id, content) {
  if (!$(id).firstChild?.isEqualNode(content)) $(id).replaceChildren(content);
}

function span(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([it]) => seconds >= 2 * it) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

async function ask(path) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`api/v1/${path}`, {
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(30_000),
  });
  $("login").hidden = response.status !== 401;
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

function addSample({ uptime, requests, kernel_drops }) {
  const now = {
    uptime,
    emergency: total(requests.emergency),
    normal: total(requests.normal),
    shed: requests.emergency.shed + requests.normal.shed + kernel_drops,
  };
  if (uptime === previous?.uptime) return;
  if (previous && uptime > previous.uptime) {
    const rate = (key) => Math.max(0, now[key] - previous[key]) / (uptime - previous.uptime);
    samples.push({ uptime, emergency: rate("emergency"), normal: rate("normal"), shed: rate("shed") });
    samples = samples.filter((it) => uptime - it.uptime <= SPANS.at(-1));
  } else {
    // It has been restarted.
    samples = [];
  }
  previous = now;
}

function plot(key) {
  const svg = $(`plot-${key}`);
  const [left, right, top, bottom] = [40, svg.clientWidth - 2, 8, svg.clientHeight - 20];
  const peak = Math.max(2, ...samples.map((it) => it[key]));
  const decade = 10 ** Math.floor(Math.log10(peak));
  const ceiling = [1, 2, 4, 6, 10].map((it) => it * decade).find((it) => it >= peak);
  const age = (sample) => previous.uptime - sample.uptime;
  const seconds = SPANS.find((it) => samples.every((sample) => age(sample) <= it));
  const x = (sample) => right - ((right - left) * age(sample)) / seconds;
  const y = (rate) => bottom - ((bottom - top) * rate) / ceiling;
  const label = (text, x, y, anchor) => shape("text", { x, y, "text-anchor": anchor }, text);
  svg.replaceChildren(
    ...[0, ceiling / 2, ceiling].flatMap((rate) => [
      shape("line", { x1: left, x2: right, y1: y(rate), y2: y(rate) }),
      label(brief(rate), left - 8, y(rate) + 4, "end"),
    ]),
    label(`${span(seconds)} ago`, left, bottom + 16, "start"),
    label("now", right, bottom + 16, "end"),
  );
  if (!samples.length) return;
  const points = samples.map((it) => `${x(it)},${y(it[key])}`).join(" ");
  svg.append(
    shape("polygon", { points: `${x(samples[0])},${bottom} ${points} ${right},${bottom}` }),
    shape("polyline", { points }),
  );
  svg.parentNode.querySelector("output").value = `${brief(samples.at(-1)[key])} /s`;
}

function showPhase(text, tone, alarms) {
  Object.assign($("phase"), { textContent: text, className: `badge ${tone}` });
  if ($("alarms").textContent !== alarms.join("")) {
    $("alarms").replaceChildren(...alarms.map((alarm) => element("p", "bad", alarm)));
  }
}

function showStatus(status) {
  const ecscfs = status.peers.filter((peer) => peer.role === "ecscf");
  const usable = ecscfs.filter((peer) => peer.up && peer.enabled).length;
  const alarms = [
    ecscfs.length && !usable && "No E-CSCF is both up and enabled.",
    status.records.failing && "Emergency records cannot be written.",
    status.records.lost && `Emergency records lost: ${count(status.records.lost)}.`,
    status.last_reload_failed && "The last reload failed, so the old configuration is in force.",
  ];
  showPhase(status.phase, status.phase === "serving" ? "good" : "warn", alarms.filter(Boolean));
  $("node").textContent = `${status.domain} · version ${status.version} · up ${span(status.uptime)}`;

  const figures = [
    ["Emergency calls answered", count(status.emergency_calls.answered)],
    ["Emergency calls failed", count(status.emergency_calls.failed + status.emergency_calls.redirected)],
    ["E-CSCFs in service", `${usable} of ${ecscfs.length}`],
    ["Registrations", count(status.tables.find((it) => it.table === "registrations").entries)],
    ["Calls in progress", count(status.calls)],
  ];
  const figure = ([name, value]) => element("div", "card", element("span", "muted", name), element("b", "", value));
  $("figures").replaceChildren(...figures.map(figure));

  const state = (peer) =>
    !peer.enabled ? badge("disabled", "warn") : peer.up ? badge("up", "good") : badge("down", "bad");
  const address = ["Address", (peer) => peer.address];
  fill("ecscfs", table(ecscfs, [address, ["Transport", (it) => it.transport], ["State", state]], "None."));
  const others = status.peers.filter((peer) => peer.role !== "ecscf");
  fill("peers", table(others, [address, ["Role", (it) => it.role], ["State", state]], "None."));
  const refusals = status.refusals.sort((a, b) => b.count - a.count);
  fill("refusals", table(refusals, [["Count", (it) => count(it.count)], ["Reason", (it) => it.text, "long"]], "None."));
}

function showEmergencies({ items }) {
  const tones = { answered: "good", cancelled: "", redirected: "warn" };
  const caller = (it) => {
    const uri = it.asserted.find((it) => it.startsWith("tel:")) ?? it.asserted[0] ?? it.from ?? "";
    return element("span", "", uri, " ", element("bdi", "muted", it.display_name ?? ""));
  };
  const columns = [
    ["Time (UTC)", (it) => it.time.slice(5, 19).replace("T", " ")],
    ["Caller", caller, "long"],
    ["Service", (it) => it.urn?.replace("urn:service:", "")],
    ["E-CSCFs tried", (it) => it.ecscfs.map((tried) => tried.address).join("\n") || null, "lines"],
    ["Took", (it) => (it.setup_ms === null ? null : `${count(it.setup_ms)} ms`)],
    ["Outcome", (it) => badge(it.outcome, tones[it.outcome] ?? "bad")],
  ];
  fill("emergencies", table(items, columns, "None since the start."));
}

function describeHandset({ query, handsets, security_associations, dialogs, steps }) {
  if (!handsets.length && !steps.length) {
    return [element("p", "muted", `Nothing is known of ${query}. A number is known only while its phone is registered.`)];
  }
  const registrations = handsets.flatMap((handset) => handset.registrations.map((it) => ({ ...handset, ...it })));
  const live = registrations.filter((it) => !it.ended_by_network);
  const verdict = live.some((it) => !it.emergency)
    ? badge("registered", "good")
    : badge(live.length ? "registered for emergencies only" : "not registered", "warn");
  return [
    element("p", "", `${query} `, verdict),
    table(registrations, [
      ["Handset", (it) => it.handset],
      ["Kind", (it) => (it.emergency ? "emergency" : "normal")],
      ["Flow", (it) => `${it.flow.transport}, ${it.security}${it.flow.behind_nat ? ", NAT" : ""}`],
      ["Expires in", (it) => span(it.expires_in)],
      ["Identities", (it) => it.identities.join(", "), "long"],
    ]),
    table(security_associations, [
      ["SAs with", (it) => it.handset],
      ["Stage", (it) => it.stage],
      ["Algorithms", (it) => `${it.alg}, ${it.ealg}`],
      ["ESP in / out / dropped", (it) => [it.packets_in, it.packets_out, it.dropped].map(count).join(" / ")],
      ["Last drop", (it) => it.last_drop, "long"],
    ]),
    table(dialogs, [
      ["Dialog of", (it) => it.handset],
      ["Kind", (it) => `${it.emergency ? "emergency " : ""}${it.kind}`],
      ["State", (it) => it.state],
      ["Peer", (it) => it.peer],
    ]),
    table(steps, [
      ["Ago", (it) => span(it.seconds_ago)],
      ["Address", (it) => it.address],
      ["Step", (it) => it.text + (it.count > 1 ? ` (${it.count} times)` : ""), "long"],
    ]),
  ];
}

async function lookUp() {
  if (!$("query").value) return;
  try {
    const known = await ask(`ue?${new URLSearchParams({ id: $("query").value })}`);
    $("handset").replaceChildren(...describeHandset(known));
  } catch (error) {
    $("handset").replaceChildren(element("p", "muted", error.message));
  }
}

async function poll() {
  try {
    const status = await ask("status");
    showStatus(status);
    addSample(status);
    ["emergency", "normal", "shed"].forEach(plot);
    showEmergencies(await ask("emergencies"));
    document.body.className = "";
  } catch (error) {
    document.body.className = "stale";
    if ($("login").hidden) showPhase("no answer", "bad", [`These figures are not current: ${error.message}`]);
    else showPhase("locked", "warn", []);
  }
  setTimeout(poll, POLL_MS);
}

$("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot hold anything else.
  sessionStorage.setItem("token", $("token").value.replace(/[^!-~]/g, ""));
  $("token").value = "";
});
$("look-up").addEventListener("submit", (event) => {
  event.preventDefault();
  lookUp();
});
// A link such as /#ue=001010123456789.
$("query").value = new URLSearchParams(location.hash.slice(1)).get("ue") ?? "";
lookUp();
poll();
