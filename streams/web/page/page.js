// Polls the monitor, and says plainly when what it shows is no longer live.

import { showChart } from "./chart.js";
import { button, byId, count, element, kindName, levelName, moment, redraw, tag } from "./dom.js";
import { SymbolTable, showBook, showModels } from "./table.js";

const POLL_MS = 1000;
const PATIENCE_MS = 8000;
const ROUTINE = ["kupiec", "christoffersen"];

const table = new SymbolTable();
let heardAt = null;
let timer = null;
let latest = 0;

// The choices live in the address, so that a view can be bookmarked and sent.
const choices = () => new URLSearchParams(location.hash.slice(1));
function remember(key, value) {
  const chosen = choices();
  chosen.set(key, value);
  history.replaceState(null, "", `#${chosen}`);
}
function choose(key, value) {
  remember(key, value);
  poll();
}

async function get(path, parameters) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`page/${path}?${new URLSearchParams(parameters)}`, {
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  const content = await response.json();
  if (!response.ok) throw Object.assign(new Error(content.error), { status: response.status });
  return content;
}

function alertLine(alert, bar, note = "") {
  const isOver = ["resolved", "withdrawn"].includes(alert.status);
  const name = kindName(alert.kind) + (alert.status === "firing" || alert.kind === "correction" ? "" : ` ${alert.status}`);
  const text = button("plain", alert.message, () => choose("symbol", alert.symbol));
  text.append(element("small", "", moment(alert.time, bar) + note));
  return element("li", "", element("span", "", tag(name, isOver ? "green" : alert.severity)), text);
}

function showChoices(board) {
  redraw(byId("model"), board.models, (models) => models.map((model) => new Option(model, model)));
  byId("model").value = board.model;
  redraw(byId("levels"), board.levels, (levels) => levels.map((level) => button("", levelName(level), () => choose("level", level))));
  board.levels.forEach((level, i) => (byId("levels").children[i].ariaPressed = String(level === board.level)));
  byId("legend").textContent =
    `${levelName(board.level)} VaR and ES of ${board.model}: the loss over the next ${board.bar} bar, as a ${board.returns} return. ` +
    (board.bookModel ? `A portfolio's are those of ${board.bookModel}, as a simple return. ` : "") +
    `Breaches and tests are over the last ${count(board.window)} bars. ` +
    "Drift is the evidence that the model understates risk, and its alarm fires at 100%.";
}

function showAttention(board) {
  redraw(byId("notices"), board.notices, (notices) => notices.map((text) => element("p", "notice", text)));
  redraw(byId("counts"), board.counts, (counts) =>
    counts.map(([kind, severity, n]) => tag(`${count(n)} ${kindName(kind)}`, ROUTINE.includes(kind) ? "routine" : severity)),
  );
  redraw(byId("urgent"), board.attention, (items) =>
    items.map(({ alert, others }) => alertLine(alert, board.bar, others ? ` · ${count(others)} more on this symbol` : "")),
  );
  const more = board.needing - board.attention.length;
  const routine = board.counts.length ? " The Kupiec and Christoffersen warnings also fire on correct models." : "";
  byId("calm").textContent = more ? `And ${count(more)} more symbols.` : board.needing ? "" : `Nothing.${routine}`;
  const critical = board.counts.some(([, severity]) => severity === "critical");
  document.title = critical ? "Critical · tailgauge" : "tailgauge";
}

function showDetail(detail, board) {
  byId("detail").hidden = !detail;
  if (!detail) return;
  const { symbol, chart, alarms } = detail;
  byId("chosen").textContent = chart ? `${symbol}: ${chart.model} at ${levelName(chart.level)}` : symbol;
  Object.assign(byId("absence"), { hidden: Boolean(chart), textContent: detail.absence ?? "" });
  showModels(detail.models, chart?.model);
  showBook(detail.book);
  const own = byId("own");
  own.hidden = !alarms.length;
  own.firstElementChild.textContent = `Open alarms on this symbol: ${count(alarms.length)}`;
  redraw(own.lastElementChild, alarms, () => alarms.map((alert) => alertLine(alert, board.bar)));
  return showChart(symbol, chart, board.bar);
}

function showStatus(error) {
  const needsToken = error?.status === 401 || (error?.status === 403 && Boolean(sessionStorage.getItem("token")));
  byId("login").hidden = !needsToken;
  byId("refused").textContent = needsToken && sessionStorage.getItem("token") ? "That is not the token." : "";
  document.querySelector("main").hidden = byId("choices").hidden = needsToken || !heardAt;
  document.body.classList.toggle("lost", Boolean(error) && !needsToken);
  const since = heardAt ? ` These figures are from ${heardAt.toISOString().slice(11, 19)} UTC.` : "";
  const cause = error?.status ? error.message : "The monitor does not answer.";
  byId("status").textContent = needsToken ? "" : error ? `Not live. ${cause}${since}` : "Live";
  if (error && !needsToken) document.title = "Not live · tailgauge";
}

async function poll() {
  clearTimeout(timer);
  const turn = ++latest;
  const started = performance.now();
  try {
    const chosen = Object.fromEntries(["model", "book_model", "level"].map((key) => [key, choices().get(key) ?? ""]));
    const board = await get("board", { ...chosen, severity: byId("severity").value });
    const symbol = choices().get("symbol") ?? table.sorted(board.rows)[0]?.symbol;
    const detail = symbol && (await get("symbol", { ...chosen, symbol }));
    if (turn !== latest) return;
    if (symbol && !choices().has("symbol")) remember("symbol", symbol);
    heardAt = new Date();
    showStatus(null);
    showChoices(board);
    showAttention(board);
    table.show(board, symbol);
    redraw(byId("alerts"), board.feed, (alerts) => alerts.map((alert) => alertLine(alert, board.bar)));
    byId("quiet").hidden = board.feed.length > 0;
    await showDetail(detail, board);
  } catch (error) {
    if (turn !== latest) return;
    showStatus(error);
    if (!byId("login").hidden) return;
  }
  // A large board is asked for less often, so that an open page takes little from the ticks.
  if (turn === latest) timer = setTimeout(poll, Math.min(Math.max(POLL_MS, 10 * (performance.now() - started)), 5 * POLL_MS));
}

for (const [id, key] of [["table", "symbol"], ["models", "model"], ["positions", "symbol"]]) {
  byId(id).tBodies[0].addEventListener("click", (event) => {
    const row = event.target.closest("tr");
    if (row) choose(key === "model" && !byId("book").hidden ? "book_model" : key, row.dataset.key);
  });
}
byId("model").addEventListener("change", (event) => choose("model", event.target.value));
byId("severity").addEventListener("change", poll);
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  byId("token").value = "";
  poll();
});
addEventListener("hashchange", poll);
// A browser stops the timers of a page that is out of sight.
document.addEventListener("visibilitychange", () => document.hidden || poll());
poll();
