// Shows one level and one series at a time. curves.py describes what `unpack` reads.
// The page has risk-chart.js above this, in one module.

const facts = JSON.parse(document.getElementById("facts").textContent);
const buttons = [...document.querySelectorAll("#levels button")];
const [symbolMenu, modelMenu, chart, section, notice] = ["symbol", "model", "chart", "series", "unknown"].map((id) =>
  document.getElementById(id),
);
const [SCORED, HAS_ES, BREACH, ZONE] = [1, 2, 4, 8];
const ZONES = { green: "#8fcf9f", amber: "#f0b93a", red: "#c62f2f" };
const [MOST_PRINTED, PRINTED_WIDTH] = [6, 680];
const IS_FRACTION = facts.unit.endsWith("return");
let level = 0;
let latest = 0;
let redraw = () => {};

async function unpack(index) {
  const text = atob(document.getElementById(`packed-${index}`).textContent);
  const stream = new Blob([Uint8Array.from(text, (c) => c.charCodeAt(0))]).stream();
  const buffer = await new Response(stream.pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
  const bytes = new Uint8Array(buffer);
  const timesAt = 4 + new DataView(buffer).getUint32(0, true);
  const header = JSON.parse(new TextDecoder().decode(bytes.subarray(4, timesAt)));
  const { bars, unit, step } = header;
  const perModel = 2 * buttons.length;
  const curvesAt = timesAt + 8 * bars;
  const plane = (1 + facts.models.length * perModel) * bars;

  let now = 0n;
  const times = Array.from({ length: bars }, (_, t) => {
    for (let byte = 0; byte < 8; byte++) now += BigInt(bytes[timesAt + byte * bars + t]) << BigInt(8 * byte);
    const time = Number(BigInt.asIntN(64, now));
    // Plotly would show a number of milliseconds in the reader's own time zone.
    return facts.time === "row" ? time : new Date(time / 1000).toISOString().slice(0, facts.time === "date" ? 10 : 23);
  });
  const stored = (curve) =>
    Array.from({ length: bars }, (_, t) => {
      const at = curvesAt + curve * bars + t;
      const zigzag = bytes[at] | (bytes[at + plane] << 8);
      return (zigzag >> 1) ^ -(zigzag & 1);
    });
  const summed = (curve) => {
    let sum = 0;
    return stored(curve).map((change) => (sum += change));
  };
  const value = (steps) => unit * Math.sinh(((steps << 16) >> 16) * step);
  const statusAt = curvesAt + 2 * plane;
  const statuses = bytes.subarray(statusAt, statusAt + facts.models.length * buttons.length * bars);
  const exact = (place) => new DataView(buffer).getFloat32(statusAt + statuses.length + 4 * place, true);
  return {
    ...header,
    times,
    returns: stored(0).map(value),
    risk(model, curve) {
      const first = summed(1 + model * perModel);
      return (curve ? summed(1 + model * perModel + curve).map((x, t) => x + first[t]) : first).map(value);
    },
    status(model) {
      const at = (model * buttons.length + level) * bars;
      return [...statuses.subarray(at, at + bars)];
    },
    breachesOf(model) {
      const [start, hasAny, found] = [(model * buttons.length + level) * bars, new Uint8Array(bars), []];
      let before = 0;
      statuses.forEach((bits, at) => {
        if (!(bits & BREACH)) return;
        hasAny[at % bars] = 1;
        if (at < start) before++;
      });
      let [returnAt, riskAt] = [0, hasAny.reduce((sum, x) => sum + x, before)];
      for (let t = 0; t < bars; returnAt += hasAny[t++]) {
        if (statuses[start + t] & BREACH) found.push({ time: times[t], loss: -exact(returnAt), risk: exact(riskAt++), worth: header.worth?.[returnAt] });
      }
      return found;
    },
  };
}

// Plotly reads tags and links in its labels.
const asText = (label) => label.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const END = innerWidth < 600 ? 6 : 15;
const shortened = (label) => (label.length > 2 * END ? `${label.slice(0, END - 1)}…${label.slice(-END)}` : label);

const when = (time) => (facts.time === "row" ? String(time) : time.replace("T", " ").replace(/\.000$/, ""));

// All figures of a series have the same decimals, enough for three digits of a usual return.
function formatFor(series) {
  const usual = 10 * series.unit * (IS_FRACTION ? 100 : 1);
  const digits = Math.min(Math.max(2 - Math.floor(Math.log10(usual)), 0), 12);
  const style = IS_FRACTION ? "percent" : "decimal";
  return new Intl.NumberFormat("en", { style, minimumFractionDigits: digits, maximumFractionDigits: digits }).format;
}

// The same for money.
function moneyFor(breaches) {
  const digits = breaches.some(({ loss, worth }) => loss * worth >= 1000) ? 0 : 2;
  const { format } = new Intl.NumberFormat("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
  return (fraction, worth) => (worth === undefined ? "" : format(fraction * worth));
}

function draw(series, breaches, width) {
  const model = modelMenu.selectedIndex;
  const status = series.status(model);
  const below = (index, bit) => series.risk(model, index).map((loss, t) => (status[t] & bit ? -loss : null));
  const [figure, text] = [formatFor(series), series.times.map(when)];
  const money = moneyFor(breaches);
  const both = (x, worth) => figure(x) + (worth === undefined ? "" : ` (${money(x, worth)})`);
  const kind = facts.unit === "log return" ? "<br>as a log return" : "";
  const hovertemplate = `%{text}<br>%{y}${kind}`;
  const line = (name, y) => ({ ...curve(name, series.times, y), text, hovertemplate });
  const zones = facts.models.map((_, i) => series.status(i).map((bits) => Math.floor(bits / ZONE) || null));
  const [strips, curves] = [20 * facts.models.length, 380];
  const traces = [
    line("return", series.returns),
    { ...line("ES", below(2 * level + 1, HAS_ES)), showlegend: status.some((bits) => bits & HAS_ES) },
    line("VaR", below(2 * level, SCORED)),
    {
      ...marks("breach", breaches.map(({ time }) => time), breaches.map(({ loss }) => -loss)),
      text: breaches.map(({ time, loss, risk, worth }) => `${when(time)}<br>loss ${both(loss, worth)}<br>VaR ${both(risk, worth)}${kind}`),
      hovertemplate: "%{text}",
    },
    {
      type: "heatmap",
      yaxis: "y2",
      x: series.times,
      z: zones,
      text: zones.map((row) => row.map((zone) => Object.keys(ZONES)[zone - 1] ?? "")),
      hovertemplate: `%{x${facts.time === "row" ? "" : "|%Y-%m-%d"}}: %{text}<extra></extra>`,
      hoverongaps: false,
      zmin: 1,
      zmax: 3,
      colorscale: Object.values(ZONES).map((color, i) => [i / 2, color]),
      showscale: false,
    },
  ];
  const rows = facts.models.map((_, i) => i);
  const unit = IS_FRACTION ? facts.unit : "return or profit, as in the file";
  const xaxis = { anchor: "y2", title: { text: { row: "row", time: "UTC" }[facts.time] } };
  const layout = {
    ...riskLayout(unit, xaxis, { domain: [(strips + 20) / (curves + strips), 1] }),
    width,
    height: curves + strips + 90,
    hovermode: "closest",
    uirevision: symbolMenu.selectedIndex,
    yaxis2: {
      domain: [0, strips / (curves + strips)],
      range: [rows.length - 0.5, -0.5],
      tickvals: rows,
      ticktext: facts.models.map((label) => asText(shortened(label))),
      showgrid: false,
      zeroline: false,
      fixedrange: true,
      automargin: true,
    },
    shapes: rows.slice(1).map((i) => ({
      type: "line", xref: "paper", yref: "y2", x0: 0, x1: 1, y0: i - 0.5, y1: i - 0.5,
      line: { color: colour("panel"), width: 3 },
    })),
  };
  return Plotly.react(chart, traces, layout, SETTINGS);
}

function element(tag, text, className = "") {
  const made = Object.assign(document.createElement(tag), { className });
  for (const part of tag === "th" ? text.split(/(?<=[:,_])/) : [text]) made.append(part, document.createElement("wbr"));
  return made;
}

// A row is a label, and then cells of a text, an outcome and a detail.
function tabulate(id, caption, header, rows) {
  const table = document.getElementById(id);
  table.replaceChildren();
  table.createCaption().textContent = caption;
  if (!rows.length) return;
  table.createTHead().insertRow().append(...header.map((name) => element("th", name)));
  const body = table.createTBody();
  for (const [label, ...cells] of rows) {
    const row = body.insertRow();
    row.append(element("th", label));
    for (const [text, outcome = "", detail = ""] of cells) {
      const cell = row.appendChild(element("td", text, outcome));
      if (detail) cell.append(element("small", detail));
    }
  }
}

function describe(series, breaches) {
  const [name, model, at] = [symbolMenu.value, modelMenu.value, buttons[level].textContent];
  const [drawn, all] = [breaches.length, series.breaches[modelMenu.selectedIndex][level]].map((x) => x.toLocaleString("en"));
  document.getElementById("shown").textContent = `: ${name}, ${model} at ${at}`;
  document.getElementById("thinned").textContent =
    series.stride > 1
      ? `To keep this file small, only the worst return of each ${series.stride} bars is drawn, with the worst light. ` +
        `That shows ${drawn} of the ${all} breaches, and exceptions.csv has them all. The tests use every bar.`
      : "";
  tabulate("tests", `Tests of ${name} at ${at}`, ["Test", ...facts.models], series.table[level]);
  const [figure, money] = [formatFor(series), moneyFor(breaches)];
  const rows = breaches.map(({ time, loss, risk, worth }) => [when(time), ...[loss, risk, loss - risk].map((x) => [figure(x), "", money(x, worth)])]);
  const count = drawn === all ? all : `${drawn} of ${all}`;
  const caption = `Breaches of ${name}, ${model} at ${at}: ${count}${IS_FRACTION ? `, as ${facts.unit}s` : ""}`;
  tabulate("breaches", caption, [{ date: "Date", time: "Time, UTC", row: "Row" }[facts.time], "Loss", "VaR", "Excess"], rows.reverse());

  const [quarterly, years] = [document.getElementById("quarterly"), series.quarters[modelMenu.selectedIndex] ?? []];
  if (!quarterly) return;
  quarterly.hidden = !years.length;
  const title = `${name}, ${model} at 99%: the zone, and the exceptions in the 250 days before`;
  tabulate("quarters", title, ["Year", "March", "June", "September", "December"], years);
}

async function show() {
  const request = ++latest;
  section.ariaBusy = "true";
  buttons.forEach((button, i) => (button.ariaPressed = String(i === level)));
  for (const part of document.querySelectorAll("[data-level]")) part.hidden = Number(part.dataset.level) !== level;
  const series = await unpack(symbolMenu.selectedIndex);
  if (request !== latest) return;
  const breaches = series.breachesOf(modelMenu.selectedIndex);
  describe(series, breaches);
  redraw = (width) => draw(series, breaches, width);
  await redraw();
  section.ariaBusy = String(request !== latest);
}

// The address has the series, the model and the level, so that Back and a bookmark restore them.
function followAddress() {
  const [asked, unknown] = [new URLSearchParams(location.search), []];
  const place = (key, names, usual) => {
    const at = names.indexOf(asked.get(key));
    if (at < 0 && asked.has(key)) unknown.push(`${key} ${asked.get(key)}`);
    return at < 0 ? usual : at;
  };
  symbolMenu.selectedIndex = place("series", [...symbolMenu.options].map((x) => x.value), 0);
  modelMenu.selectedIndex = place("model", [...modelMenu.options].map((x) => x.value), facts.first);
  level = place("level", buttons.map((x) => x.textContent.slice(0, -1)), 0);
  notice.hidden = !unknown.length;
  notice.textContent = `This report has no ${unknown.join(" and no ")}, so it shows another.`;
  show();
}

function choose() {
  const chosen = { series: symbolMenu.value, model: modelMenu.value, level: buttons[level].textContent.slice(0, -1) };
  notice.hidden = true;
  show();
  try {
    history.replaceState(null, "", `?${new URLSearchParams(chosen)}${location.hash}`);
  } catch {
    // A preview in a sandboxed frame has no address to change.
  }
}

// Paper cannot scroll, so a wide table is printed in parts. Each has the names of the rows.
function splitForPrint() {
  for (const table of document.querySelectorAll("table")) {
    const columns = (table.rows[0]?.cells.length ?? 1) - 1;
    if (columns <= MOST_PRINTED) continue;
    const each = Math.ceil(columns / Math.ceil(columns / MOST_PRINTED));
    for (let first = 1; first <= columns; first += each) {
      const part = Object.assign(table.cloneNode(true), { id: "", className: "part" });
      for (const row of part.rows) [...row.cells].forEach((cell, i) => i && (i < first || i >= first + each) && cell.remove());
      table.before(part);
    }
    table.classList.add("split");
  }
}

buttons.forEach((button, i) =>
  button.addEventListener("click", () => {
    level = i;
    choose();
  }),
);
symbolMenu.addEventListener("change", choose);
modelMenu.addEventListener("change", choose);
addEventListener("popstate", followAddress);
addEventListener("beforeprint", () => {
  splitForPrint();
  document.documentElement.style.colorScheme = "light";
  redraw(PRINTED_WIDTH);
});
addEventListener("afterprint", () => {
  for (const part of document.querySelectorAll(".part")) part.remove();
  for (const table of document.querySelectorAll(".split")) table.classList.remove("split");
  document.documentElement.style.colorScheme = "";
  redraw().then(() => Plotly.Plots.resize(chart));
});
matchMedia("(prefers-color-scheme: dark)").onchange = () => document.documentElement.style.colorScheme || redraw();
followAddress();
