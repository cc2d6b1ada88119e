// One alert as a line of a list.

import { open } from "./address.js";
import { button, element, tag } from "./dom.js";
import { kindName, moment } from "./format.js";

const TOLD_ONCE = ["correction", "split", "challenger"];

export function kindTag(alert, className) {
  const status = alert.status === "firing" || TOLD_ONCE.includes(alert.kind) ? "" : ` ${alert.status}`;
  return tag(kindName(alert.kind) + status, className ?? (["resolved", "withdrawn"].includes(alert.status) ? "green" : alert.severity), alert.severity);
}

// A message tells of the price at which it was sent, which may since have been left.
export function pastMessage({ symbol, message: sent }) {
  const message = sent.replace(" It is now ", " It was then ");
  const rest = message.startsWith(symbol) ? message.slice(symbol.length) : "";
  return /^ is (at|down|up) /.test(rest) ? `${symbol} was${rest.slice(3)}` : message;
}

// Its first word, the name, opens the symbol or the portfolio.
export function words(alert, now) {
  const [text, name] = [pastMessage(alert), alert.symbol];
  const said = text.startsWith(name) ? [button("plain name", name, () => open(name)), text.slice(name.length)] : [button("plain name", name, () => open(name)), `: ${text}`];
  return [...said, now && element("strong", "", ` ${now}`)];
}

// Most messages say of which bar they are.
export const when = (alert, bar) => !alert.message.includes(alert.time.slice(0, 10)) && element("small", "", ` ${moment(alert.time, bar)}`);

export const line = (key, label, body, actions) =>
  element("li", { key }, element("span", "", label), element("div", "", body), element("span", "actions", actions ?? []));

export function handledWords({ acknowledged, silenced_by: silence }) {
  if (acknowledged) return element("p", "note", `Acknowledged at ${moment(acknowledged.time)} UTC: ${acknowledged.note}`);
  return silence && element("p", "note", `Silenced by ${silence}.`);
}
