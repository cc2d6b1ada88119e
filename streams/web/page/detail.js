// Can I trust the model? A symbol's or a portfolio's chart, its models side by side, and its alerts.

import { choose } from "./address.js";
import { handledWords, kindTag, line, when, words } from "./alerts.js";
import { Chart } from "./chart.js";
import { BREACHES, DRIFT, forecast, nameButton } from "./columns.js";
import { byId, element, render, tag } from "./dom.js";
import { count, counted, levelName, percentsLike } from "./format.js";
import { History } from "./history.js";
import { figure, table } from "./table.js";

const OWN_LINES = 5;

// Rounded down, so that a rejection never reads 0.050.
const pValue = (p) => element("span", p < 0.05 ? "tag amber" : "", p < 0.001 ? "<0.001" : (Math.floor(p * 1000) / 1000).toFixed(3));
const basisPoints = (score) => (score * 1e4).toLocaleString("en", { minimumSignificantDigits: 3, maximumSignificantDigits: 3 });

function modelColumns({ models, primary }, isWarmUp) {
  const share = percentsLike(models.map((row) => row.var));
  const role = (row) => (row.model === primary ? tag("primary", "handled") : row.lead >= 1 && tag("better", "green", "It has been clearly better than the primary model"));
  return [
    { name: "Model", cell: (row) => [nameButton(row.model), role(row)] },
    forecast("VaR", "var", share),
    forecast("ES", "es", share),
    isWarmUp ? { ...BREACHES, cell: (row) => BREACHES.cell({ ...row, isWarmUp: false }) } : BREACHES,
    { ...DRIFT, className: "" },
    figure("A/E", "ae", (ratio) => ratio.toFixed(2), { hint: "Actual over expected breaches" }),
    figure("Kupiec", "kupiec", pValue, { hint: "The p-value of the number of breaches" }),
    figure("Christoff.", "christoffersen", pValue, { hint: "The p-value of their number and spacing" }),
    figure("Z2", "z2", (z) => z.toFixed(2), { hint: "Near zero for a correct ES, negative for one too small" }),
    figure("Score", "quantile_score", basisPoints, { hint: "The quantile score, in basis points. Lower is better." }),
    models.some((row) => row.correction) && figure("Corr.", "correction", (factor) => `×${factor.toFixed(2)}`, { hint: "The correction: the factor by which it has scaled itself" }),
  ];
}

function testedOn(row, { book }) {
  if (!row.observations) return `No bar has been scored yet.${book ? " After a warm-up, its backtest takes some seconds to come." : ""}`;
  if (!row.isWarmUp) return `The tests are of the last ${counted(row.observations, "scored bar")}.`;
  const [breaches, bars] = row.live;
  const live = bars ? `Live, ${row.model} has been breached on ${count(breaches)} of ${counted(bars, "bar")}, which is too few to test.` : "No live bar has been scored yet.";
  return `The warm-up's tests are of its last ${counted(row.observations, "bar")}${book ? ", on today's positions" : ""}, and raise no alarm. ${live}`;
}

export class Detail {
  #root;
  #chart;
  #history;
  #modelKey;

  // `modelKey` is the address's name for its model, and `scope` says which past alerts it begins with.
  constructor(id, modelKey, scope) {
    [this.#root, this.#modelKey] = [byId(id), modelKey];
    this.#part(".trust").append(byId("trust").content.cloneNode(true));
    this.#chart = new Chart(this.#part(".chart"), this.#part(".chart-error"));
    this.#history = new History(this.#part(".past"), OWN_LINES);
    const select = Object.assign(this.#part(".scope"), { value: scope });
    select.onchange = () => this.#history.narrow({ scope: select.value });
  }

  #part(selector) {
    return this.#root.querySelector(selector);
  }

  show(detail, board) {
    this.#root.hidden = !detail;
    if (!detail) return;
    const { symbol, chart } = detail;
    this.#root.classList.remove("loading");
    render(this.#part(".title"), chart ? `${symbol}: ${chart.model} at ${levelName(chart.level)}` : symbol);
    render(this.#part(".absence"), detail.absence);
    this.#part(".found").hidden = !chart;
    if (!chart) return;
    const choice = { key: (row) => row.model, current: chart.model, onChoose: (model) => choose(this.#modelKey, model) };
    const isWarmUp = detail.models.every((row) => row.isWarmUp);
    const title = element("h4", "", "Backtests ", isWarmUp && tag("of the warm-up", "warning"));
    render(this.#part(".side-by-side"), title, table("models", modelColumns(detail, isWarmUp), detail.models, choice));
    render(this.#part(".tested"), testedOn(detail.models.find((row) => row.model === chart.model), detail));
    this.#showAlarms(detail.alarms, board.bar);
    this.#history.show(board, { symbol, scope: this.#part(".scope").value });
    const isPortfolio = this.#modelKey !== "model";
    this.#chart.show(symbol, chart, board.bar, `${isPortfolio ? "simple" : board.returns} return`);
  }

  #showAlarms(alarms, bar) {
    const isOpen = ({ alert }) => alert.actionable && !alert.acknowledged && !alert.silenced_by;
    const show = (each) => line(each.alert.id, kindTag(each.alert, isOpen(each) ? undefined : "handled"), [...words(each.alert, each.now), when(each.alert, bar), handledWords(each.alert)]);
    const others = alarms.filter(({ alert }) => !alert.actionable);
    render(
      this.#part(".own"),
      element("ul", "alerts", alarms.filter(({ alert }) => alert.actionable).map(show)),
      others.length > 0 && element("details", "", element("summary", "", `${counted(others.length, "standing alarm")} for information`), element("ul", "alerts", others.map(show))),
    );
  }
}
