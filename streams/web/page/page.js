// Polls the monitor, hands each section its figures, and says plainly when they are no longer live.

import { choose, chosen } from "./address.js";
import { showAttention } from "./attention.js";
import { showBook } from "./book.js";
import { Detail } from "./detail.js";
import { button, byId, fillSelect, render, reveal } from "./dom.js";
import { count, levelName } from "./format.js";
import { listenToDialog } from "./handling.js";
import { History } from "./history.js";
import { get } from "./monitor.js";
import { inTreeOrder, showTree } from "./portfolios.js";
import { riskiest, showSymbols } from "./symbols.js";
import { followTheme } from "./theme.js";
import { showWhatIf } from "./what-if.js";

const POLL_MS = 1000;
const HISTORY_LINES = 25;
const SCOPES = { actionable: "Actionable alerts", critical: "Critical alerts", all: "All alerts" };

// A held symbol has few actionable alerts of its own, so a symbol begins with all.
const details = { portfolio: new Detail("portfolio", "book_model", "actionable"), symbol: new Detail("symbol", "model", "all") };
const past = new History(byId("past"), HISTORY_LINES, showDates);
// With none in the address, the first that the page showed stays, though the ranking changes.
const firstShown = {};
let latest = null;
let timer = null;
let turns = 0;

const isPortfolio = (board, name) => board.portfolios.some((row) => row.symbol === name);

function names(board) {
  const usual = (key, rows, first) => (firstShown[key] = rows.some((row) => row.symbol === firstShown[key]) ? firstShown[key] : first()?.symbol);
  // A bookmark may have a portfolio as its symbol.
  const [symbol, portfolio] = isPortfolio(board, chosen("symbol")) ? ["", chosen("symbol")] : [chosen("symbol"), ""];
  return {
    portfolio: chosen("portfolio") || portfolio || usual("portfolio", board.portfolios, () => inTreeOrder(board.portfolios)[0]),
    symbol: symbol || usual("symbol", board.symbols, () => riskiest(board.symbols)),
  };
}

function showChoices({ options, primary, chosen: shown }) {
  const marked = (key) => options[key].map((model) => [model, model === primary[key] ? `${model} (primary)` : model]);
  fillSelect(byId("model"), marked("model"), shown.model);
  fillSelect(byId("book_model"), marked("book_model"), shown.book_model || latest.portfolio?.book?.model || primary.book_model);
  const level = (each) => Object.assign(button("", levelName(each), () => choose("level", each)), { ariaPressed: String(each === shown.level) });
  render(byId("levels"), options.level.map(level));
}

function showDates(dates) {
  const date = chosen("date");
  const listed = dates.some(([day]) => day === date) || !date ? dates : [[date, 0], ...dates];
  fillSelect(byId("date"), [["", "All dates"], ...listed.map(([day, events]) => [day, `${day} (${count(events)})`])], date);
}

function draw() {
  if (!latest) return;
  const { board, portfolio, symbol } = latest;
  showChoices(board);
  showAttention(board);
  byId("portfolios").hidden = byId("to-portfolios").hidden = !portfolio;
  showTree(board, portfolio?.symbol);
  details.portfolio.show(portfolio, board);
  showBook(portfolio?.symbol, portfolio?.book, board);
  if (portfolio?.book) showWhatIf(portfolio.symbol, portfolio.book, board.chosen.level);
  showSymbols(board, symbol?.symbol);
  details.symbol.show(symbol, board);
  const scope = chosen("scope") in SCOPES ? chosen("scope") : "actionable";
  fillSelect(byId("scope"), Object.entries(SCOPES), scope);
  past.show(board, { scope, date: chosen("date") });
}

function showStatus(error) {
  const hasToken = Boolean(sessionStorage.getItem("token"));
  const needsToken = error?.status === 401 || (error?.status === 403 && hasToken);
  byId("login").hidden = !needsToken;
  byId("refused").textContent = needsToken && hasToken ? "That is not the token." : "";
  for (const part of document.querySelectorAll("main, nav, #levels")) part.hidden = needsToken || !latest;
  document.body.classList.toggle("lost", Boolean(error) && !needsToken);
  const since = latest ? ` These figures are from ${latest.time.toISOString().slice(11, 19)} UTC.` : "";
  render(byId("status"), !needsToken && (error ? `Not live. ${error.message}${since}` : "Live"));
  if (error && !needsToken) document.title = "Not live · tailgauge";
}

async function read() {
  const choices = Object.fromEntries(["model", "book_model", "level"].map((key) => [key, chosen(key)]));
  const board = await get("board", choices);
  const wanted = names(board);
  const [portfolio, symbol] = await Promise.all([wanted.portfolio, wanted.symbol].map((name) => name && get("symbol", { ...choices, symbol: name })));
  return { board, portfolio, symbol, time: new Date() };
}

async function poll() {
  clearTimeout(timer);
  const [turn, started] = [++turns, performance.now()];
  try {
    const found = await read();
    if (turn !== turns) return;
    latest = found;
    showStatus(null);
    draw();
  } catch (error) {
    if (turn !== turns) return;
    showStatus(error);
    if (!byId("login").hidden) return;
  }
  // A large board is asked for less often, so that an open page takes little from the ticks.
  timer = setTimeout(poll, Math.min(Math.max(POLL_MS, 10 * (performance.now() - started)), 5 * POLL_MS));
}

addEventListener("openname", ({ detail: name }) => {
  const key = isPortfolio(latest.board, name) ? "portfolio" : "symbol";
  byId(key).classList.toggle("loading", latest[key]?.symbol !== name);
  choose(key, name);
  reveal(byId(key));
});
for (const key of ["model", "book_model", "scope", "date"]) byId(key).onchange = () => choose(key, byId(key).value);
for (const link of document.querySelectorAll("nav button")) link.onclick = () => byId(link.value).scrollIntoView();
byId("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  byId("token").value = "";
  poll();
};
addEventListener("hashchange", poll);
// A browser stops the timers of a page that is out of sight.
document.addEventListener("visibilitychange", () => document.hidden || poll());
listenToDialog(poll);
followTheme(() => document.body.classList.contains("lost") || draw());
poll();
