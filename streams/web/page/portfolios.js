// How much can I lose, and how much have I lost? The tree of portfolios.

import { open } from "./address.js";
import { BREACHES, alarmTags, forecast, nameButton } from "./columns.js";
import { byId, element, render, tag } from "./dom.js";
import { amountsLike, counted, isKnown, kindName, levelName, meter, moment, orDash } from "./format.js";
import { table } from "./table.js";

const risk = (row) => (row.var ?? -Infinity) * (row.value ?? 1);

// Each parent is followed by its children, the riskiest first.
export function inTreeOrder(rows) {
  const names = new Set(rows.map((row) => row.symbol));
  const ranked = rows.toSorted((a, b) => risk(b) - risk(a) || a.symbol.localeCompare(b.symbol));
  const children = Map.groupBy(ranked, (row) => (names.has(row.parent) ? row.parent : null));
  const below = (parent, depth) => (children.get(parent) ?? []).flatMap((row) => [{ ...row, depth }, ...below(row.symbol, depth + 1)]);
  return below(null, 0);
}

// A profit uses none of the VaR.
export const varUsed = (result) => (isKnown(result?.pnl) && result.var > 0 ? Math.max(-result.pnl, 0) / result.var : null);

export const signed = (fraction, text) => element("span", fraction < 0 ? "loss" : fraction > 0 ? "gain" : "", fraction > 0 && "+", text);

// A portfolio's own profit or loss, which a wrong price would spoil.
export const result = (book, pnl, text) => (book.suspect || book.faults.suspect_price ? tag(`${text}?`, "warning", "It may rest on a wrong price") : signed(pnl, text));

export const faultWords = ({ faults }) => Object.entries(faults).map(([kind, symbols]) => `It holds ${symbols} with a ${kindName(kind)} alarm, so its figures may be wrong.`);

export function waitingWords({ waiting, closed }, bar) {
  const others = waiting.count - waiting.symbols.length;
  const names = waiting.symbols.join(", ") + (others ? ` and ${counted(others, "other")}` : "");
  const since = closed ? ` Until then its VaR and ES are those of ${moment(closed, bar)}, and its profit or loss is counted from that close.` : "";
  return `It is waiting for ${names} to close the bar of ${moment(waiting.bar, bar)}.${since}`;
}

export function showTree(board, current) {
  const { amount } = amountsLike(board.portfolios);
  const currencies = [...new Set(board.portfolios.map((row) => row.currency))];
  const latest = (row) => (row.isOpen ? row.open : row.last);
  const forecastOf = (value, row) => amount(value, row.value);
  const dated = (column) => ({ ...column, cell: (row) => element("span", row.waiting ? "outdated" : "", column.cell(row)) });
  function name(row) {
    const made = element("span", "branch", row.depth > 0 && element("span", "absent", "└ "), nameButton(row.symbol), currencies.length > 1 && element("small", "", ` ${row.currency}`));
    made.style.paddingLeft = `${Math.max(row.depth - 1, 0)}em`;
    return [made, " ", row.waiting && tag("waiting", "warning", waitingWords(row, board.bar)), " ", faultWords(row).length > 0 && tag("price fault", "warning", faultWords(row).join(" "))];
  }
  const columns = [
    { name: "Portfolio", cell: name },
    dated(forecast("VaR", "var", forecastOf)),
    dated(forecast("ES", "es", forecastOf, { className: "minor" })),
    {
      name: "P&L",
      hint: "In the open bar. Until that has a price, in the last closed bar.",
      cell: (row) => orDash(latest(row)?.pnl, (pnl) => [result(row, pnl, amount(pnl, latest(row).value)), element("small", "which", row.isOpen ? "open" : "closed")]),
    },
    { name: "Of its VaR", hint: "That loss, over the VaR that stood for its bar", cell: (row) => orDash(varUsed(latest(row)), meter) },
    board.portfolios.some((row) => isKnown(row.limitUsed) || row.unchecked) && {
      name: "Limit used",
      hint: "The most that it uses of any limit",
      cell: (row) => [row.unchecked > 0 && tag(`${row.unchecked} unchecked`, "warning", "A figure is lacking"), orDash(row.limitUsed, meter)],
    },
    { ...BREACHES, className: "minor" },
    { name: "Last close", className: "minor", hint: "The start of its last closed bar, in UTC", cell: (row) => orDash(row.closed, (time) => moment(time, board.bar)) },
    { name: "Alarms", className: "text minor", cell: alarmTags },
  ];
  render(byId("tree"), table("tree", columns, inTreeOrder(board.portfolios), { key: (row) => row.symbol, current, onChoose: open }));
  const models = [...new Set(board.portfolios.map((row) => row.model))].join(" or ");
  render(byId("tree-legend"), `${levelName(board.chosen.level)} VaR and ES of ${models}, over the next ${board.bar} bar${currencies.length === 1 && currencies[0] ? `, in ${currencies[0]}` : ""}`);
}
