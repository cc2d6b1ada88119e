// The table of symbols, the riskiest first, with their latest prices.

import { open } from "./address.js";
import { BREACHES, DRIFT, alarmTags, forecast, named } from "./columns.js";
import { byId, element, render, tag } from "./dom.js";
import { count, levelName, orDash, percentsLike, price } from "./format.js";
import { Order, table } from "./table.js";

const PAGE_ROWS = 20;
const SEVERITIES = ["info", "warning", "critical"];

let board, current;
let page = 0;
const order = new Order("VaR", () => turnTo(0));

function columns() {
  const share = percentsLike(board.symbols.map((row) => row.var));
  const move = (row) => orDash(row.change, (change) => (row.breached ? tag(share(change), "red", "Beyond its VaR") : share(change)));
  const latest = (row) => orDash(row.price, (value) => [price(value), element("span", { className: "dot", title: row.isOpen ? "In the open bar" : "A close" }, row.isOpen && "•")]);
  const latestDay = board.symbols.reduce((day, row) => (row.time > day ? row.time : day), "").slice(0, 10);
  const briefly = (time) => (board.bar.endsWith("d") || !time.startsWith(latestDay) ? time.slice(0, 10) : time.slice(11, 19));
  return [
    named("Symbol", "symbol"),
    { name: "Alarms", className: "text", value: (row) => Math.max(0, ...row.alarms.map(([, severity, state]) => 1 + SEVERITIES.indexOf(severity) + 3 * (state === "open"))), cell: alarmTags },
    { name: "Price", hint: "Its latest", value: (row) => row.price, cell: latest },
    { name: board.returns === "log" ? "Log return" : "Return", hint: "In the open bar. Until that has a price, in the last closed bar.", value: (row) => row.change, cell: move },
    forecast("VaR", "var", share),
    forecast("ES", "es", share, { className: "minor" }),
    { ...BREACHES, className: "minor" },
    DRIFT,
    { name: "Bar", className: "minor", hint: "The start of its price's bar, in UTC. An earlier day's has only the date.", value: (row) => row.time, cell: (row) => orDash(row.time, briefly) },
  ];
}

const sought = () => byId("search").value.trim().toLowerCase();
const matching = () => board.symbols.filter((row) => row.symbol.toLowerCase().includes(sought()));

function turnTo(wanted) {
  const shown = columns();
  const rows = order.sorted(shown, matching());
  const last = Math.max(Math.ceil(rows.length / PAGE_ROWS) - 1, 0);
  page = Math.min(wanted, last);
  const first = page * PAGE_ROWS;
  const visible = rows.slice(first, first + PAGE_ROWS);
  render(byId("table"), table("symbols", shown, visible, { key: (row) => row.symbol, current, onChoose: open, order }));
  const none = board.symbols.length ? "No symbol matches." : "No tick has come yet.";
  render(byId("range"), rows.length ? last > 0 && `${count(first + 1)} to ${count(first + visible.length)} of ${count(rows.length)}` : none);
  Object.assign(byId("previous"), { hidden: !last, disabled: page === 0 });
  Object.assign(byId("next"), { hidden: !last, disabled: page === last });
}

export const riskiest = (rows) => rows.reduce((most, row) => ((row.var ?? -Infinity) > (most.var ?? -Infinity) ? row : most), rows[0]);

export function showSymbols(latest, symbol) {
  [board, current] = [latest, symbol];
  turnTo(page);
  const kind = board.returns === "log" ? "log returns" : "simple returns";
  render(byId("legend"), `${levelName(board.chosen.level)} VaR and ES of ${board.chosen.model}, over the next ${board.bar} bar, in ${kind}. A dot marks an open bar.`);
}

byId("search").oninput = () => turnTo(0);
byId("search").onkeydown = ({ key }) => {
  const rows = key === "Enter" ? matching() : [];
  const found = rows.length === 1 ? rows[0] : (rows.find((row) => row.symbol === byId("search").value.trim()) ?? rows.find((row) => row.symbol.toLowerCase() === sought()));
  if (found) open(found.symbol);
};
byId("previous").onclick = () => turnTo(page - 1);
byId("next").onclick = () => turnTo(page + 1);
