// The form that tries trades on the chosen portfolio.

import { LIMIT_USED, limitFigure, limitName } from "./book.js";
import { byId, element, note, render } from "./dom.js";
import { amountsLike, isKnown, levelName, orDash } from "./format.js";
import { send } from "./monitor.js";
import { table } from "./table.js";

const form = byId("what-if");
let shown = null;
let outcome = null;
let turn = 0;

function addTrade() {
  byId("trades").append(byId("trade").content.cloneNode(true));
  return byId("trades").lastElementChild;
}

// A result must never stand beside trades, positions or a close that it is not of.
function forget() {
  [outcome, turn] = [null, turn + 1];
  draw();
}

function request() {
  const [trades, currencies] = [new Map(), new Map()];
  for (const row of byId("trades").children) {
    const [symbol, size, currency] = [...row.querySelectorAll("input")].map((input) => input.value.trim());
    if (!symbol && !size) continue;
    if (!symbol || !size) throw new Error("Give each trade a symbol and a size. A sale is negative.");
    trades.set(symbol, (trades.get(symbol) ?? 0) + Number(size));
    if (currency) currencies.set(symbol, currency);
  }
  if (!trades.size) throw new Error("Give a symbol and a size. A sale is negative.");
  return { trades: Object.fromEntries(trades), currencies: Object.fromEntries(currencies) };
}

function results({ tried, time }) {
  const { book, level } = shown;
  const formats = amountsLike([book]);
  const mine = (rows) => rows.filter((row) => row.model === book.model && row.level === Number(level));
  const sizeOf = (row, key) => row?.[isKnown(book.value) ? `${key}_money` : key];
  const compared = (name, key, before, after) => ({ name, before: sizeOf(before, key), after: sizeOf(after, key) });
  const [[before], [after]] = [mine(tried.before), mine(tried.after)];
  const worst = tried.stress_after.filter((row) => isKnown(row.pnl)).sort((a, b) => a.pnl - b.pnl)[0];
  const rows = [
    compared(`${levelName(level)} VaR`, "var", before, after),
    compared(`${levelName(level)} ES`, "es", before, after),
    ...mine(tried.horizons_after).map((row, i) => compared(`VaR over ${row.horizon} bars`, "var", mine(tried.horizons_before)[i], row)),
    ...(worst ? [compared(`P&L in ${worst.scenario}`, "pnl", tried.stress_before.find((row) => row.scenario === worst.scenario), worst)] : []),
  ];
  const format = isKnown(book.value) ? formats.money : formats.share;
  const change = (row) => (isKnown(row.before) && isKnown(row.after) ? row.after - row.before : null);
  const columns = [
    { name: book.model, className: "wrap", cell: (row) => row.name },
    { name: "Before", cell: (row) => orDash(row.before, format) },
    { name: "After", cell: (row) => orDash(row.after, format) },
    { name: "Change", cell: (row) => orDash(change(row), (size) => (size > 0 ? "+" : "") + format(size)) },
  ];
  const limits = [
    { name: "Limit on", className: "wrap", cell: (row) => [`${row.portfolio}: `, limitName(row)].flat() },
    limitFigure("Limit", "limit", formats, { className: "minor" }),
    limitFigure("After", "value", formats),
    LIMIT_USED,
  ];
  const isChecked = tried.limits.every((limit) => isKnown(limit.within));
  const verdict = !tried.within_limits ? ["failed", "A limit would be exceeded."] : !isChecked ? ["notice", "Not every limit could be checked."] : ["passed", "Every limit would hold."];
  return [
    tried.limits.length > 0 && element("p", ...verdict),
    table("tried", columns, rows),
    tried.limits.length > 0 && table("tried-limits", limits, tried.limits),
    tried.cautions.map((text) => element("p", "notice", text)),
    note(`Tried at ${time} UTC, on the last close. Nothing was traded or stored.`),
  ].flat();
}

function draw() {
  render(byId("tried"), outcome?.tried ? results(outcome) : outcome && element("p", outcome.isError ? "failed" : "note", outcome.words));
}

export function showWhatIf(symbol, book, level) {
  const basis = JSON.stringify([symbol, book.closed, book.value, book.positions.map((row) => [row.symbol, row.weight])]);
  const isOther = shown?.basis !== basis;
  shown = { symbol, book, level, basis };
  render(byId("trade-unit"), book.tradesWeights ? "Sizes are weights: 0.05 buys for 5% of the capital." : "Sizes are quantities, a future's in contracts. A sale is negative.", book.currency && " Give a currency only for a foreign symbol that no portfolio holds.");
  form.classList.toggle("one-currency", !book.currency);
  if (isOther && outcome?.tried && shown.symbol === outcome.tried.symbol) outcome = { words: "Its positions or its last close have changed. Try again." };
  else if (isOther && !outcome?.isPending) outcome = null;
  draw();
}

form.oninput = forget;
byId("add-trade").onclick = () => addTrade().querySelector("input").focus();
form.onsubmit = async (event) => {
  event.preventDefault();
  const [mine, symbol] = [++turn, shown.symbol];
  let found;
  outcome = { words: "Working it out.", isPending: true };
  draw();
  try {
    const tried = await send("POST", `v1/portfolios/${encodeURIComponent(shown.symbol)}/what-if`, request());
    found = { tried, time: new Date().toISOString().slice(11, 19) };
  } catch (error) {
    found = { words: error.message, isError: true };
  }
  if (mine !== turn) return;
  outcome = symbol === shown.symbol ? found : null;
  draw();
};
addTrade();
