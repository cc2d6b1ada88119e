// One symbol's or portfolio's returns, against the VaR and ES that were forecast for them.

import { element, render } from "./dom.js";
import { SETTINGS, colour, curve, marks, riskLayout } from "./risk-chart.js";

const [UNSCORED, , BREACH] = [0, 1, 2];
let loading = null;

// The rest of the page does not wait for this large script. After a failure it is asked for again.
function loadPlotly() {
  loading ??= new Promise((resolve) => {
    const script = element("script", { src: "page/plotly.js" });
    script.onload = script.onerror = () => {
      script.remove();
      if (!window.Plotly) loading = null;
      resolve();
    };
    document.head.append(script);
  });
  return loading;
}

function traces(chart, x) {
  const below = (losses) => losses.map((loss) => (loss === null ? null : -loss));
  // Each line goes on to the forecast for the next bar, which is marked.
  const line = (name, key) => {
    const drawn = curve(name, [...x, chart.next.time.replace("Z", "")], below([...chart[key], chart.next[key]]));
    const marker = { color: drawn.line.color, symbol: "diamond", size: [...x.map(() => 0), 9], opacity: 1, line: { width: 0 } };
    return { ...drawn, mode: "lines+markers", line: { ...drawn.line, shape: "hvh" }, marker };
  };
  const marked = (name, symbol, isMarked) => ({ ...marks(name, x.filter(isMarked), chart.returns.filter(isMarked), symbol), hoverinfo: "skip" });
  const isUnscoredBreach = (_, t) => chart.outcome[t] === UNSCORED && chart.var[t] !== null && Math.fround(chart.returns[t]) < -chart.var[t];
  return [
    curve("return", x, chart.returns),
    line("VaR", "var"),
    line("ES", "es"),
    marked("breach", "circle", (_, t) => chart.outcome[t] === BREACH),
    marked("in the warm-up", "circle-open", isUnscoredBreach),
  ];
}

function shapes(chart, x) {
  const label = (text, textposition) => ({ text, textposition, font: { size: 11, color: colour("soft") } });
  const made = chart.limits.map(([measure, most], i) => ({
    type: "line", xref: "paper", x0: 0, x1: 1, y0: -most, y1: -most,
    line: { color: colour("red"), width: 1, dash: "dot" },
    label: label(measure === "var" ? "VaR limit" : "ES limit", ["start", "middle", "end"][i % 3]),
  }));
  const scored = chart.outcome.findIndex((outcome) => outcome !== UNSCORED);
  if (scored === 0) return made;
  const unscored = {
    type: "rect", yref: "paper", y0: 0, y1: 1, x0: x[0], x1: x.at(scored > 0 ? scored - 1 : -1), layer: "below",
    fillcolor: colour("page"), line: { width: 0 }, label: label("warm-up, not scored", "top left"),
  };
  return [...made, unscored];
}

function layout(symbol, chart, x, bar, unit) {
  const xaxis = { type: "date", title: { text: bar.endsWith("d") ? "" : "UTC" } };
  return { ...riskLayout(unit, xaxis), height: 320, hovermode: "x unified", uirevision: symbol, shapes: shapes(chart, x) };
}

export class Chart {
  #wanted = null;
  #drawn = "";

  constructor(root, error) {
    Object.assign(this, { root, error });
  }

  async show(...wanted) {
    this.#wanted = wanted;
    if (!window.Plotly) await loadPlotly();
    const [symbol, chart, bar, unit] = this.#wanted;
    render(this.error, !window.Plotly && "The chart's script could not be loaded, and is being asked for again. The figures are not affected.");
    this.root.hidden = !window.Plotly || !chart.time.length;
    const key = JSON.stringify([symbol, chart, colour("panel"), this.root.clientWidth]);
    if (this.root.hidden || key === this.#drawn) return;
    this.#drawn = key;
    // Without the Z, Plotly leaves the times in UTC.
    const x = chart.time.map((time) => time.replace("Z", ""));
    await Plotly.react(this.root, traces(chart, x), layout(symbol, chart, x, bar, unit), SETTINGS);
  }
}
