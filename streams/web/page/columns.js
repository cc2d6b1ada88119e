// The columns that the tables of portfolios, symbols and models have in common.

import { element, tag } from "./dom.js";
import { count, counted, isKnown, kindName, orDash, shortKind } from "./format.js";

const LIGHTS = ["green", "amber", "red"];
const SUSPECT = "It rests on a close that is probably wrong. See the suspect price alarm.";

// A click anywhere in the row chooses it. The button lets the keyboard do so.
export const nameButton = (text) => element("button", { className: "plain name", type: "button", title: text }, text);
export const named = (name, key) => ({ name, isName: true, value: (row) => row[key], cell: (row) => nameButton(row[key]) });

// VaR or ES. `format` gets the figure and its row.
export function forecast(name, key, format, more) {
  function cell(row) {
    if (row.readyIn) return element("span", "absent", key === "var" ? `in ${counted(row.readyIn, "bar")}` : "–");
    return orDash(row[key], (value) => (row.suspect ? tag(`${format(value, row)}?`, "warning", SUSPECT) : format(value, row)));
  }
  const hint = `${key === "var" ? "Value at Risk" : "Expected Shortfall"} for the next bar`;
  return { name, hint, value: (row) => row[key], cell, ...more };
}

export const BREACHES = {
  name: "Breaches",
  hint: "Breaches of the bars tested, coloured by the Basel traffic light",
  value: (row) => (row.observations ? LIGHTS.indexOf(row.light) * 1e6 + row.breaches : null),
  cell: (row) =>
    orDash(row.observations || null, () => [
      row.isWarmUp && element("small", { title: "This is the warm-up's backtest" }, "warm-up "),
      tag(`${count(row.breaches)}/${count(row.observations)}`, row.light ?? "info", row.light),
    ]),
};

export const DRIFT = {
  name: "Drift",
  className: "minor",
  hint: "Evidence that the model understates risk. The alarm fires at 100%.",
  value: (row) => (isKnown(row.drift) ? row.drift + row.drifting : null),
  cell: (row) => (row.drifting ? tag("firing", "critical") : orDash(row.drift, (share) => `${Math.floor(100 * share)}%`)),
};

// The most urgent of its actionable alarms, and how many more kinds it has.
export function alarmTags({ alarms }) {
  if (!alarms.length) return null;
  const [[kind, severity, state]] = alarms;
  const others = new Set(alarms.map(([each]) => shortKind(each))).size - 1;
  const every = alarms.map(([each, , handling]) => `${kindName(each)}: ${handling}`).join(", ");
  return [tag(shortKind(kind), state === "open" ? severity : "handled", every), others > 0 && element("small", "", ` +${others}`)];
}
