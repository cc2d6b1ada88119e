// Shows one level and one series at a time. curves.py describes what `unpack` reads.
"use strict";

const facts = JSON.parse(document.getElementById("facts").textContent);
const buttons = [...document.querySelectorAll("#levels button")];
const [symbolMenu, modelMenu, chart, section] = ["symbol", "model", "chart", "series"].map((id) =>
  document.getElementById(id),
);
const [SCORED, HAS_ES, BREACH, ZONE] = [1, 2, 4, 8];
const ZONES = { green: "#8fcf9f", amber: "#f0b93a", red: "#c62f2f" };
let level = 0;
let latest = 0;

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
  return {
    ...header,
    times,
    returns: stored(0).map(value),
    risk(model, curve) {
      const first = summed(1 + model * perModel);
      return (curve ? summed(1 + model * perModel + curve).map((x, t) => x + first[t]) : first).map(value);
    },
    status(model) {
      const at = curvesAt + 2 * plane + (model * buttons.length + level) * bars;
      return [...bytes.subarray(at, at + bars)];
    },
  };
}

// Plotly reads tags and links in its labels.
const asText = (label) => label.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const END = innerWidth < 600 ? 6 : 15;
const shortened = (label) => (label.length > 2 * END ? `${label.slice(0, END - 1)}…${label.slice(-END)}` : label);

function draw(series) {
  const model = modelMenu.selectedIndex;
  const status = series.status(model);
  const below = (curve, bit) => series.risk(model, curve).map((loss, t) => (status[t] & bit ? -loss : null));
  const atBreach = (_, t) => status[t] & BREACH;
  const line = (name, y, color, width) => ({ name, x: series.times, y, mode: "lines", line: { color, width } });
  const zones = facts.models.map((_, i) => series.status(i).map((bits) => Math.floor(bits / ZONE) || null));
  const [strips, curves] = [20 * facts.models.length, 380];
  const traces = [
    line("return", series.returns, "#a7b0bc", 0.7),
    line("ES", below(2 * level + 1, HAS_ES), "#7b4fb3", 1),
    line("VaR", below(2 * level, SCORED), "#1f5fa8", 1.3),
    {
      name: "breach",
      x: series.times.filter(atBreach),
      y: series.returns.filter(atBreach),
      mode: "markers",
      marker: { color: ZONES.red, size: 5 },
      hoverinfo: "skip",
    },
    {
      type: "heatmap",
      yaxis: "y2",
      x: series.times,
      z: zones,
      text: zones.map((row) => row.map((zone) => Object.keys(ZONES)[zone - 1] ?? "")),
      hovertemplate: "%{text}<extra></extra>",
      hoverongaps: false,
      zmin: 1,
      zmax: 3,
      colorscale: Object.values(ZONES).map((color, i) => [i / 2, color]),
      showscale: false,
    },
  ];
  const rows = facts.models.map((_, i) => i);
  const layout = {
    height: curves + strips + 90,
    margin: { t: 30, r: 10, b: 40, l: 50 },
    font: { family: "system-ui, sans-serif", size: 12 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    hovermode: "x",
    uirevision: symbolMenu.selectedIndex,
    xaxis: { anchor: "y2", title: { text: { row: "row", time: "UTC" }[facts.time] }, automargin: true },
    yaxis: { domain: [(strips + 20) / (curves + strips), 1], hoverformat: ".3r", automargin: true },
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
      line: { color: "#fff", width: 3 },
    })),
  };
  const modeBarButtons = [["zoom2d", "pan2d", "resetScale2d", "toImage"]];
  return Plotly.react(chart, traces, layout, { responsive: true, displaylogo: false, modeBarButtons });
}

function element(tag, text, className = "") {
  const made = Object.assign(document.createElement(tag), { className });
  for (const part of tag === "th" ? text.split(/(?<=[:,])/) : [text]) made.append(part, document.createElement("wbr"));
  return made;
}

function tabulate(series) {
  const table = document.getElementById("tests");
  table.replaceChildren();
  table.createTHead().insertRow().append(...["Test", ...facts.models].map((name) => element("th", name)));
  const body = table.createTBody();
  for (const [label, ...cells] of series.table[level]) {
    const row = body.insertRow();
    row.append(element("th", label));
    for (const [text, outcome, detail] of cells) {
      row.appendChild(element("td", text, outcome)).append(element("small", detail));
    }
  }
}

async function show() {
  const request = ++latest;
  section.ariaBusy = "true";
  buttons.forEach((button, i) => (button.ariaPressed = String(i === level)));
  for (const part of document.querySelectorAll("[data-level]")) part.hidden = Number(part.dataset.level) !== level;
  const series = await unpack(symbolMenu.selectedIndex);
  if (request !== latest) return;
  document.getElementById("shown").textContent =
    `: ${symbolMenu.value}, ${modelMenu.value} at ${buttons[level].textContent}`;
  document.getElementById("thinned").textContent =
    series.stride > 1
      ? `To keep this file small, only the worst return of each ${series.stride} bars is drawn, with the worst light. The tests use every bar.`
      : "";
  tabulate(series);
  await draw(series);
  section.ariaBusy = String(request !== latest);
}

buttons.forEach((button, i) =>
  button.addEventListener("click", () => {
    level = i;
    show();
  }),
);
symbolMenu.addEventListener("change", show);
modelMenu.addEventListener("change", show);
show();
