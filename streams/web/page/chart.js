// One symbol's returns against the VaR and ES that were forecast for them.

import { byId } from "./dom.js";

const [UNSCORED, , BREACH] = [0, 1, 2];
let drawn = "";

export function showChart(symbol, chart, bar) {
  const key = JSON.stringify([symbol, chart]);
  byId("chart").hidden = !chart?.time.length;
  if (byId("chart").hidden || key === drawn) return;
  drawn = key;

  // Without the Z, Plotly leaves the times in UTC.
  const x = chart.time.map((time) => time.replace("Z", ""));
  const below = (losses) => losses.map((loss) => (loss === null ? null : -loss));
  // Each line goes on to the forecast for the next bar, which is marked.
  const line = (name, key, color) => ({
    name,
    x: [...x, chart.next.time.replace("Z", "")],
    y: below([...chart[key], chart.next[key]]),
    mode: "lines+markers",
    line: { color, width: 1.5, shape: "hvh" },
    marker: { color, symbol: "diamond", size: [...x.map(() => 0), 9], opacity: 1, line: { width: 0 } },
  });
  const atBreach = (_, t) => chart.outcome[t] === BREACH;
  const traces = [
    { name: "return", x, y: chart.returns, mode: "lines", line: { color: "#8994a3", width: 1 } },
    line("VaR", "var", "#1f5fa8"),
    line("ES", "es", "#7b4fb3"),
    {
      name: "breach",
      x: x.filter(atBreach),
      y: chart.returns.filter(atBreach),
      mode: "markers",
      marker: { color: "#c62f2f", size: 8 },
      hoverinfo: "skip",
    },
  ];
  const label = (text, textposition) => ({ text, textposition, font: { size: 11, color: "#5b6675" } });
  const shapes = chart.limits.map(([measure, most], i) => ({
    type: "line", xref: "paper", x0: 0, x1: 1, y0: -most, y1: -most,
    line: { color: "#b3261e", width: 1, dash: "dot" },
    label: label(measure === "var" ? "VaR limit" : "ES limit", ["start", "middle", "end"][i % 3]),
  }));
  const scored = chart.outcome.findIndex((outcome) => outcome !== UNSCORED);
  if (scored !== 0) {
    shapes.push({
      type: "rect", yref: "paper", y0: 0, y1: 1, x0: x[0], x1: x.at(scored > 0 ? scored - 1 : -1), layer: "below",
      fillcolor: "#f1f3f6", line: { width: 0 }, label: label("not scored", "top left"),
    });
  }
  const layout = {
    height: 340,
    margin: { t: 28, r: 8, b: 36, l: 48 },
    font: { family: "system-ui, sans-serif", size: 12 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    hovermode: "x unified",
    uirevision: symbol,
    xaxis: { type: "date", title: { text: bar.endsWith("d") ? "" : "UTC" }, automargin: true },
    yaxis: { tickformat: ".3~p", hoverformat: ".3p", automargin: true },
    shapes,
  };
  const modeBarButtons = [["zoom2d", "pan2d", "resetScale2d"]];
  return Plotly.react(byId("chart"), traces, layout, { responsive: true, displaylogo: false, modeBarButtons });
}
