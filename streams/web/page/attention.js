// Is anything wrong? The alarms that need a person, and then those that someone has handled.

import { open } from "./address.js";
import { handledWords, kindTag, line, pastMessage, when, words } from "./alerts.js";
import { button, byId, element, note, render, tag } from "./dom.js";
import { count, counted, kindName, levelName, moment, shortKind } from "./format.js";
import { acknowledge, endSilence, keepCurrent, silence } from "./handling.js";

const FIRST_ITEMS = 8;
const FIRST_NAMES = 12;

const unfolded = new Set();
let board;

const namesIn = ({ members }) => [...new Set(members.map(([name]) => name))];

// The first few and any that `stays`, and a button for the rest.
function folded(key, all, few, show, stays = () => false) {
  const toggle = () => (unfolded.delete(key) || unfolded.add(key)) && showAttention(board);
  const isWhole = unfolded.has(key);
  const first = all.filter((each, i) => i < few || stays(each));
  const more = all.length > first.length && button("link", isWhole ? "Show fewer" : `Show all ${count(all.length)}`, toggle);
  return [(isWhole ? all : first).map(show), more];
}

function headline({ state, worst: { alert } }, names) {
  const whose = counted(names.length, state === "held" ? "held symbol" : "symbol");
  if (alert.kind !== "breach") return `${whose} have a ${shortKind(alert.kind)} alarm.`;
  const [limit, bar] = [`${levelName(alert.level)} VaR`, moment(alert.time, board.bar)];
  const what = alert.status === "confirmed" ? `breached ${limit} at the close of ${bar}` : `went beyond ${limit} in the open bar of ${bar}`;
  return `${whose} ${what}.`;
}

function item(each) {
  const { key, state, worst, members } = each;
  const names = namesIn(each);
  let body = [...words(worst.alert, worst.now), when(worst.alert, board.bar)];
  let subject = `${pastMessage(worst.alert)} ${worst.now}`.trim();
  if (names.length > 1 || state === "held") {
    const chip = (name) => element("button", { key: name, className: "chip", type: "button", onclick: () => open(name) }, name);
    const rest = state === "held" ? " That needs no one, unless a portfolio has an alarm." : [" The worst: ", ...body];
    subject = headline(each, names);
    body = [element("strong", "", subject), element("span", "", rest), element("div", "chips", ...folded(key, names, FIRST_NAMES, chip))];
  } else if (members.length > 1) {
    const others = ` It has ${counted(members.length - 1, `more ${shortKind(worst.alert.kind)} alarm`)}.`;
    [subject, body] = [subject + others, [...body, others]];
  }
  keepCurrent(key, subject);
  const actions = state !== "open" ? [] : [button("", "Acknowledge", () => acknowledge(each, subject)), button("", "Silence", () => silence({ ...each, names }, subject))];
  return line(key, kindTag(worst.alert, state === "open" ? undefined : "handled"), [...body, state !== "held" && handledWords(worst.alert)], actions);
}

function silenceLine(each) {
  const filters = [
    ["symbols", each.symbols.length > FIRST_NAMES ? [...each.symbols.slice(0, FIRST_NAMES), `and ${count(each.symbols.length - FIRST_NAMES)} more`] : each.symbols],
    ["kinds", each.kinds.map(kindName)],
    ["models", each.models],
    ["levels", each.levels.map(levelName)],
    ["severities up to", each.severity ? [each.severity] : []],
  ];
  const covers = filters.filter(([, values]) => values.length).map(([name, values]) => `${name} ${values.join(", ")}`).join("; ");
  const body = [`Until ${moment(each.until)} UTC: ${covers}.`, note(each.note)];
  return line(each.id, tag(`silence ${each.id}`, "handled"), body, [button("", "End", () => endSilence(each, covers))]);
}

export function showAttention(latest) {
  board = latest;
  const inState = (...states) => board.attention.filter((each) => states.includes(each.state));
  const alarmsIn = (items) => items.reduce((sum, each) => sum + each.members.length, 0);
  const [waiting, handled] = [inState("open"), inState("acknowledged", "silenced")];
  const isCritical = waiting.some((each) => each.worst.alert.severity === "critical");
  const [lines, more] = folded("open", waiting, FIRST_ITEMS, item, (each) => namesIn(each).length > 1);
  const [handledLines, moreHandled] = folded("handled", handled, FIRST_ITEMS, item);
  const calm = !board.isWhole ? "Some alarms may be missing here, since a worker does not answer." : !waiting.length && `No alarm needs a person${handled.length ? " now" : ""}.`;

  render(byId("notices"), board.notices.map((text) => element("p", "notice", text)));
  render(byId("calm"), calm);
  render(byId("urgent"), lines, more && element("li", "more", more), inState("held").map(item));
  byId("handled").hidden = !handled.length;
  render(byId("handled"), element("summary", "", `${counted(alarmsIn(handled), "alarm")} acknowledged or silenced`), element("ul", "alerts", handledLines), moreHandled);
  render(byId("silences"), board.silences.map(silenceLine));
  render(byId("open-count"), waiting.length > 0 && tag(count(alarmsIn(waiting)), isCritical ? "critical" : "warning"));
  document.title = isCritical ? "Critical · tailgauge" : waiting.length ? `(${count(alarmsIn(waiting))}) tailgauge` : "tailgauge";
}
