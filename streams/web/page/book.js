// The chosen portfolio: its headline figures and limits, where its risk comes from, and its stress tests.

import { open } from "./address.js";
import { button, byId, element, note, render, tag } from "./dom.js";
import { amountsLike, count, counted, isKnown, levelName, meter, moment, orDash, percent } from "./format.js";
import { faultWords, result, signed, varUsed, waitingWords } from "./portfolios.js";
import { Order, figure, table } from "./table.js";

const FIRST_POSITIONS = 15;

let redraw;
let isWhole = false;
const order = new Order("Part of ES", () => redraw());
const total = (rows, key) => (rows.some((row) => isKnown(row[key])) ? rows.reduce((sum, row) => sum + (row[key] ?? 0), 0) : null);
const card = (title, ...children) => element("div", { className: "card", key: title }, element("h4", "", title), ...children);

export function limitName({ measure, level, model, scenario }) {
  if (measure === "stress_money") return ["Loss under stress", scenario && element("small", "", ` ${scenario}`)];
  return measure === "loss_money" ? "Loss in the bar" : [`${levelName(level)} ${measure.startsWith("es") ? "ES" : "VaR"}`, element("small", "", ` ${model}`)];
}

export const limitFigure = (name, key, { money, share }, more) => ({ name, cell: (row) => orDash(row[key], row.measure.endsWith("money") ? money : share), ...more });
export const LIMIT_USED = { name: "Used", cell: (row) => (isKnown(row.used) ? meter(row.used) : tag("unchecked", "warning", "A figure is lacking")) };

function tiles(book, bar, { amount, share }) {
  const tile = (name, value, below, isOld) => element("div", `tile${isOld ? " outdated" : ""}`, element("span", "", name), element("strong", "", value), element("span", "", below));
  const basis = book.basis === "gross" ? "gross exposure" : "capital";
  const forecast = (name, fraction, below) => tile(name, [amount(fraction, book.value), book.suspect && "?"], isKnown(fraction) && isKnown(book.value) && `${share(fraction)} of ${basis}${below ?? ""}`, book.waiting);
  const outcome = (name, made, otherwise) => {
    const used = varUsed(made);
    return tile(name, orDash(made?.pnl, (pnl) => result(book, pnl, amount(pnl, made.value))), isKnown(used) ? [meter(used), " of its VaR"] : otherwise);
  };
  return [
    forecast("VaR", book.var),
    forecast("ES", book.es),
    outcome("P&L in the open bar", book.isOpen ? book.open : null, !book.isOpen && "No price since the close"),
    outcome(book.closed ? `P&L of ${moment(book.closed, bar)}` : "P&L of the last bar", book.last, book.last && "No VaR stood for it"),
    ...book.horizons.map((x) => forecast(`VaR over ${x.horizon} bars`, x.var, `, ${x.rule} rule`)),
  ];
}

function limits(book, formats) {
  const name = (row) => [limitName(row), row.measure === "loss_money" && !book.isOpen && row.value > 0 && element("small", "", " closed")].flat();
  const columns = [{ name: "Limit on", cell: name }, limitFigure("Limit", "limit", formats), limitFigure("Now", "value", formats), LIMIT_USED];
  return book.limits.length > 0 && card("Limits", table("limits", columns, book.limits));
}

function children(book, { money }) {
  if (!book.children.length) return null;
  const keys = ["var_money", "var_contribution_money", "es_contribution_money"];
  const sums = { name: "Total", ...Object.fromEntries(keys.map((key) => [key, total(book.children, key)])) };
  const columns = [
    { name: "Child", cell: (row) => row.name ?? (row.child === book.symbol ? "Its own positions" : button("plain name", row.child, () => open(row.child))) },
    figure("VaR alone", keys[0], money),
    figure("Part of VaR", keys[1], money),
    figure("Part of ES", keys[2], money),
  ];
  const rows = book.children.toSorted((a, b) => b[keys[2]] - a[keys[2]]);
  const saved = sums[keys[0]] - sums[keys[1]];
  const words = saved >= 0 ? `Diversification between them saves ${money(saved)} of VaR.` : `Together their VaR is ${money(-saved)} more than apart. That can happen when they move alike.`;
  return card("Risk by child", table("children", columns, rows, { key: (row) => row.child, footer: [sums] }), book.children.length > 1 && note(words));
}

function partBar(part, most) {
  const bar = element("i", part < 0 ? "hedge" : "");
  bar.style.width = `${Math.min((50 * Math.abs(part)) / most, 50).toFixed(1)}%`;
  return element("span", "part", bar);
}

// Those that are listed are the largest either way, so a hedge is not the first to be left out.
function positions(book, { amount }) {
  const inMoney = (fraction) => amount(fraction, book.value);
  const most = Math.max(...book.positions.map((row) => Math.abs(row.part ?? 0))) || 1;
  const name = (row) => (row.isCurrency || row.symbol.startsWith("cash:") ? row.symbol : button("plain name", row.symbol, () => open(row.symbol)));
  const columns = [
    { name: "Position", isName: true, value: (row) => row.symbol, cell: (row) => row.name ?? [name(row), ...["stale", "suspect"].map((mark) => row[mark] && tag(mark, "warning"))] },
    figure("Exposure", "weight", inMoney, { className: "minor", hint: "The total is net of shorts, and leaves out currencies" }),
    book.isOpen && figure("P&L", "pnl", (pnl) => signed(pnl, inMoney(pnl)), { hint: "Since the last close, at the latest price" }),
    figure("Part of ES", "part", inMoney, { hint: "The parts sum to the ES. A hedge's is negative." }),
    { name: "Share", cell: (row) => orDash(book.es ? row.part : null, (part) => [!row.name && partBar(part, most), element("span", "share", percent(part / book.es))]) },
    figure("Returns", "history", count, { className: "minor", hint: "How many of the window's returns it has" }),
  ];
  const by = order.columnOf(columns);
  const size = (row) => Math.abs((by.isName ? row.part : by.value(row)) ?? 0);
  const ranked = book.positions.toSorted((a, b) => size(b) - size(a));
  const isLong = ranked.length > FIRST_POSITIONS + 1;
  const cut = isLong && !isWhole ? FIRST_POSITIONS : ranked.length;
  const sum = (label, rows) => ({ name: label, weight: total(rows.filter((row) => !row.isCurrency), "weight"), pnl: total(rows, "pnl"), part: total(rows, "part") });
  const rest = ranked.slice(cut);
  const footer = [...(rest.length ? [sum(counted(rest.length, "other"), rest)] : []), sum("Total", ranked)];
  const toggle = () => {
    isWhole = !isWhole;
    redraw();
  };
  return card(
    "Risk by position",
    table("positions", columns, order.sorted(columns, ranked.slice(0, cut)), { key: (row) => row.symbol, order, footer }),
    isLong && note(!isWhole && `These are the ${cut} largest, of either sign. `, button("link", isWhole ? "Show fewer" : `Show all ${count(ranked.length)}`, toggle)),
  );
}

function stress(book, { amount }) {
  const lacking = (row) => `Taken as unchanged: ${row.lacking.slice(0, 20).join(", ")}${row.lacking.length > 20 ? ", ..." : ""}`;
  const columns = [
    { name: "Scenario", className: "wrap", cell: (row) => element("span", { title: row.from ? `${row.from} to ${row.to}` : "" }, row.scenario) },
    figure("P&L", "pnl", (pnl) => signed(pnl, amount(pnl, book.value))),
    book.stress.some((row) => row.lacking.length) && {
      name: "Left out",
      hint: "The share of the gross exposure with no history there",
      cell: (row) => row.lacking.length > 0 && tag(percent(row.left_out), "warning", lacking(row)),
    },
  ];
  return book.stress.length > 0 && card("Stress", table("stress", columns, book.stress, { key: (row) => row.scenario }));
}

export function showBook(symbol, given, board) {
  redraw = () => showBook(symbol, given, board);
  byId("book").hidden = byId("worth").hidden = !given;
  if (!given) return;
  const { bar } = board;
  const book = { symbol, faults: board.portfolios.find((row) => row.symbol === symbol)?.faults ?? {}, ...given };
  const formats = amountsLike([book]);
  const cautions = [
    book.waiting && waitingWords(book, bar),
    book.suspect && "These figures are suspect: a position has a close that is probably wrong.",
    ...faultWords(book),
  ];
  const worth = isKnown(book.value)
    ? `Its ${book.basis === "gross" ? "gross exposure" : "capital"} is ${formats.money(book.value)}${book.currency ? ` ${book.currency}` : ""}.`
    : book.basis !== "gross" && "Give it a capital for figures in money.";
  render(byId("worth"), worth);
  render(byId("book-cautions"), cautions.filter(Boolean).map((text) => element("p", "notice", text)));
  render(byId("tiles"), tiles(book, bar, formats));
  render(byId("cards"), [limits, children, positions, stress].map((part) => part(book, formats)));
}
