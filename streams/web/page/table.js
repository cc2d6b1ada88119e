// The tables of symbols, of one symbol's models and of a portfolio's positions, as lists of columns.

import { button, byId, count, element, kindName, moment, percent, redraw, tag } from "./dom.js";

const PAGE_ROWS = 15;
const MOST_POSITIONS = 50;
const LIGHTS = ["green", "amber", "red"];

// A figure that does not exist is a dash, never a zero.
const shown = (value, format) => (value === null ? element("span", "absent", "–") : format(value));
const figure = (name, key, format, hint) => ({ name, hint, value: (row) => row[key], cell: (row) => shown(row[key], format) });
const named = (name, key) => ({ ...figure(name, key, (text) => Object.assign(button("plain", text), { title: text })), ascending: true });
// Rounded down, so that a rejection never reads 0.050.
const pValue = (p) => element("span", p < 0.05 ? "tag amber" : "", p < 0.001 ? "<0.001" : (Math.floor(p * 1000) / 1000).toFixed(3));

const SUSPECT = "It rests on a close that is probably wrong. See the suspect price alarm.";
const loss = (row, key) =>
  shown(row[key], (value) => (row.suspect ? Object.assign(tag(`${percent(value)}?`, "warning"), { title: SUSPECT }) : percent(value)));
const VAR = {
  ...figure("VaR", "var", percent, "Value at Risk for the next bar"),
  cell: (row) => (row.warmup ? element("span", "absent", `in ${count(row.warmup)} bars`) : loss(row, "var")),
};
const ES = { ...figure("ES", "es", percent, "Expected Shortfall for the next bar"), cell: (row) => loss(row, "es") };
const BREACHES = {
  name: "Breaches",
  hint: "Breaches of the bars scored, coloured by the Basel traffic light",
  value: (row) => (row.observations ? LIGHTS.indexOf(row.traffic_light) * 1e6 + row.breaches : null),
  cell: (row) =>
    shown(row.traffic_light, (light) => Object.assign(tag(`${row.breaches}/${row.observations}`, light), { title: light })),
};
const AE = figure("A/E", "ae", (ratio) => ratio.toFixed(2), "Actual over expected breaches");
const DRIFT = {
  name: "Drift",
  hint: "Evidence that the model understates risk. The alarm fires at 100%.",
  value: (row) => (row.observations ? row.evidence + row.drifting : null),
  cell: (row) => (row.drifting ? tag("firing", "critical") : shown(DRIFT.value(row), (share) => `${Math.floor(100 * share)}%`)),
};
const SYMBOL = named("Symbol", "symbol");
const SYMBOL_COLUMNS = [
  { ...SYMBOL, cell: (row) => (row.isBook ? element("span", "", SYMBOL.cell(row), " ", tag("portfolio", "routine")) : SYMBOL.cell(row)) },
  {
    name: "Alarms",
    hint: "Of every model and level",
    value: (row) => row.urgency,
    cell: (row) => element("span", "", ...row.alarms.map(([kind, severity]) => tag(kindName(kind), severity)), row.isBook && row.suspect ? tag("suspect", "warning") : ""),
  },
  ...[VAR, ES],
  {
    ...figure("Return", "change", percent, "Of the last bar. Red if it breached VaR."),
    cell: (row) => (row.breached ? Object.assign(tag(percent(row.change), "red"), { title: "breach" }) : shown(row.change, percent)),
  },
  ...[BREACHES, DRIFT],
  { name: "Last bar", hint: "Its start, in UTC", value: (row) => row.time, cell: (row, bar) => shown(row.time, (time) => moment(time, bar)) },
];
const MODEL_COLUMNS = [
  ...[named("Model", "model"), VAR, ES, BREACHES, DRIFT, AE],
  figure("Kupiec", "kupiec_p", pValue, "The p-value of the number of breaches"),
  figure("Christoff.", "christoffersen_p", pValue, "The p-value of their number and spacing"),
  figure("Z2", "z2", (z) => z.toFixed(2), "Near zero for a correct ES, negative for one too small"),
  figure("Score", "quantile_score", (score) => (score * 1e4).toLocaleString("en", { minimumSignificantDigits: 3, maximumSignificantDigits: 3 }), "The quantile score, in basis points. Lower is better."),
  figure("Corr.", "correction", (factor) => `×${factor.toFixed(2)}`, "The correction: the factor by which it has scaled itself"),
];
const money = (amount) => amount.toLocaleString("en", { maximumFractionDigits: Math.abs(amount) < 1000 ? 2 : 0 });
const POSITION_COLUMNS = [
  { ...SYMBOL, name: "Position", cell: (row) => element("span", "", SYMBOL.cell(row), " ", ...["stale", "suspect"].filter((mark) => row[mark]).map((mark) => tag(mark, "warning"))) },
  figure("Weight", "weight", percent, "Its exposure over the portfolio's value"),
  figure("Exposure", "exposure", money),
  figure("P&L", "pnl", money, "Since the last close, at the latest price"),
  figure("Part of ES", "part", percent, "The parts sum to the ES. A hedge's is negative."),
  figure("In money", "money", money),
  figure("Returns", "history", count, "How many of the window's returns it has"),
];
const CHILD_COLUMNS = [
  { name: "Child", cell: (row) => row.child },
  figure("VaR alone", "var_money", money),
  figure("Part of VaR", "var_contribution_money", money, "The parts sum to the parent's VaR"),
  figure("Part of ES", "es_contribution_money", money),
];
const limited = (key) => (row) => (row[key] === null ? "–" : (row.measure.endsWith("money") ? money : percent)(row[key]));
const LIMIT_COLUMNS = [
  { name: "Limit on", cell: (row) => (row.measure === "stress_money" ? `loss in ${row.scenario ?? "stress"}` : row.level === null ? "loss in the bar" : `${+(row.level * 100).toFixed(4)}% ${row.measure.startsWith("es") ? "ES" : "VaR"}`) },
  { name: "Limit", cell: limited("limit") },
  { name: "Now", cell: limited("value") },
  { name: "Used", cell: (row) => (row.used === null ? "–" : tag(`${Math.round(row.used * 100)}%`, row.within ? "routine" : "critical")) },
];
const STRESS_COLUMNS = [
  { name: "Scenario", cell: (row) => row.scenario },
  { name: "Profit or loss", cell: (row) => (row.pnl === null ? "–" : row.pnl_money === null ? percent(row.pnl) : money(row.pnl_money)) },
  { name: "Left out", hint: "The share of the gross exposure with no history there", cell: (row) => (row.lacking.length ? percent(row.left_out) : "") },
];

// Rows are kept, and cells replaced only if they differ, so a click outlives a poll.
function fill(body, columns, rows, key, current, bar) {
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((row, i) => {
    const line = body.rows[i] ?? body.appendChild(element("tr", "", ...columns.map((_, j) => element(j ? "td" : "th"))));
    line.dataset.key = row[key];
    line.ariaCurrent = String(row[key] === current);
    columns.forEach((column, j) => {
      const cell = element(j ? "td" : "th", "", column.cell(row, bar));
      if (!cell.isEqualNode(line.cells[j])) line.cells[j].replaceWith(cell);
    });
  });
}

const heading = (column, content) => Object.assign(element("th", "", content), { scope: "col", title: column.hint ?? "" });

function showPlain(table, columns, rows, key, current) {
  table.hidden = !rows.length;
  redraw(table.tHead, null, () => [element("tr", "", ...columns.map((column) => heading(column, column.name)))]);
  fill(table.tBodies[0], columns, rows, key, current);
}

export const showModels = (rows, current) => showPlain(byId("models"), MODEL_COLUMNS, rows, "model", current);

export function showBook(book) {
  byId("book").hidden = !book;
  if (!book) return;
  const basis = book.basis === "gross" ? "gross exposure" : "capital";
  const figures = book.var === null ? "" : ` VaR is ${money(book.var)} and ES ${money(book.es)}.`;
  const more = book.positions.length > MOST_POSITIONS ? ` These are the riskiest ${MOST_POSITIONS} of ${count(book.positions.length)} positions.` : "";
  const worth = book.value === null ? (book.basis === "gross" ? "" : "Give it a capital for figures in money.") : `Its ${basis} is ${money(book.value)}${book.currency ? ` ${book.currency}` : ""}.${figures}`;
  const used = book.used ? `, which is ${Math.round(book.used * 100)}% of its VaR` : "";
  const result = book.pnl ? ` Since the last close it is ${book.pnl < 0 ? "down" : "up"} ${money(Math.abs(book.pnl))}${used}.` : "";
  const gain = book.children.reduce((sum, child) => sum + child.var_money - child.var_contribution_money, 0);
  const spread = book.children.length ? ` Diversification between its children saves ${money(gain)} of VaR.` : "";
  showPlain(byId("children"), CHILD_COLUMNS, book.children, "child");
  showPlain(byId("book-limits"), LIMIT_COLUMNS, book.limits, "measure");
  showPlain(byId("stress"), STRESS_COLUMNS, book.stress, "scenario");
  const longer = book.horizons.map((x) => ` Over ${x.horizon} bars VaR is ${x.var_money === undefined ? percent(x.var) : money(x.var_money)}, by the ${x.rule} rule.`);
  byId("worth").textContent = worth + longer.join("") + result + spread + (book.suspect ? " These figures are suspect: a position has a close that is probably wrong." : "") + more;
  showPlain(byId("positions"), POSITION_COLUMNS, book.positions.slice(0, MOST_POSITIONS), "symbol");
}

export class SymbolTable {
  #by = SYMBOL_COLUMNS[1];
  #ascending = false;
  #page = 0;
  #board = null;
  #current = null;
  #names = new Intl.Collator("en", { numeric: true });

  constructor() {
    const sorter = (column) =>
      button("plain", column.name, () => {
        this.#ascending = column === this.#by ? !this.#ascending : Boolean(column.ascending);
        this.#by = column;
        this.#turnTo(0);
      });
    byId("table").tHead.append(element("tr", "", ...SYMBOL_COLUMNS.map((column) => heading(column, sorter(column)))));
    byId("search").addEventListener("input", () => this.#turnTo(0));
    byId("previous").addEventListener("click", () => this.#turnTo(this.#page - 1));
    byId("next").addEventListener("click", () => this.#turnTo(this.#page + 1));
  }

  // Absent figures go last, whichever way it is sorted.
  sorted(rows) {
    const order = (a, b) => {
      if (a === null || b === null) return (a === null) - (b === null);
      return (typeof a === "string" ? this.#names.compare(a, b) : a - b) * (this.#ascending ? 1 : -1);
    };
    return [...rows].sort((a, b) => order(this.#by.value(a), this.#by.value(b)) || this.#names.compare(a.symbol, b.symbol));
  }

  show(board, current) {
    [this.#board, this.#current] = [board, current];
    this.#turnTo(this.#page);
  }

  #turnTo(page) {
    const sought = byId("search").value.trim().toLowerCase();
    const rows = this.sorted(this.#board.rows.filter((row) => row.symbol.toLowerCase().includes(sought)));
    const last = Math.max(Math.ceil(rows.length / PAGE_ROWS) - 1, 0);
    this.#page = Math.min(page, last);
    const first = this.#page * PAGE_ROWS;
    const visible = rows.slice(first, first + PAGE_ROWS);
    const table = byId("table");
    fill(table.tBodies[0], SYMBOL_COLUMNS, visible, "symbol", this.#current, this.#board.bar);
    SYMBOL_COLUMNS.forEach((column, j) => {
      table.tHead.rows[0].cells[j].ariaSort = column !== this.#by ? null : this.#ascending ? "ascending" : "descending";
    });
    const none = this.#board.rows.length ? "No symbol matches." : "No tick has come yet.";
    const range = last ? `${count(first + 1)} to ${count(first + visible.length)} of ${count(rows.length)}` : "";
    byId("range").textContent = rows.length ? range : none;
    Object.assign(byId("previous"), { hidden: !last, disabled: this.#page === 0 });
    Object.assign(byId("next"), { hidden: !last, disabled: this.#page === last });
  }
}
