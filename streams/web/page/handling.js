// The dialog in which a person acknowledges alarms, silences them, or ends a silence.

import { byId } from "./dom.js";
import { BACKTESTS, levelName } from "./format.js";
import { send } from "./monitor.js";

// The most that the monitor takes in one request, and in one filter.
const MOST_IDS = 5000;
const MOST_PATTERNS = 200;

const dialog = byId("handling");
const form = dialog.querySelector("form");
const fields = form.elements;
let submit;
let shownKey = null;

// An alarm is acknowledged as it stands at that moment, so the dialog follows it.
export function keepCurrent(key, subject) {
  if (dialog.open && key === shownKey) byId("handling-subject").textContent = subject;
}

// `parts` are the fieldsets that it needs. `action` gets a function with which to send requests.
function ask(title, { key, subject, meaning }, parts, action) {
  form.reset();
  [submit, shownKey] = [action, key];
  byId("handling-meaning").textContent = meaning;
  byId("handling-title").textContent = fields.confirm.textContent = title;
  byId("handling-subject").textContent = subject;
  byId("handling-error").textContent = "";
  for (const part of form.querySelectorAll("fieldset")) part.hidden = part.disabled = !parts.includes(part.name);
  dialog.showModal();
  (parts.includes("why") ? fields.note : fields.cancel).focus();
}

export function acknowledge({ key, members }, subject) {
  ask("Acknowledge", { key, subject, meaning: "An alarm speaks again if it gets worse." }, ["why"], async (request) => {
    for (let first = 0; first < members.length; first += MOST_IDS) {
      const ids = members.slice(first, first + MOST_IDS).map(([, id]) => id);
      await request("POST", "v1/alerts/acknowledge", { ids, note: fields.note.value });
    }
  });
}

// In a pattern these characters have a meaning. A "?" matches each of them, and little else.
const literal = (name) => name.replace(/^!|\*/g, "?");
const listed = (field, separator) => field.value.split(separator).map((text) => text.trim()).filter(Boolean);

// With an item of the attention list, the filters begin as those of its alarms.
export function silence(item, subject = "") {
  const others = item?.kinds.includes("limit") ? " That includes other limits on these names. To answer just this alarm, acknowledge it." : "";
  const meaning = `Every alert that passes these filters is kept from people, however bad it gets.${others}`;
  ask("Silence", { key: item?.key, subject, meaning }, ["filters", "why"], (request) =>
    request("POST", "v1/silences", {
      symbols: listed(fields.symbols, "\n"),
      models: listed(fields.models, "\n"),
      kinds: listed(fields.kinds, ",").flatMap((kind) => (kind === "backtest" ? BACKTESTS : kind.replace(" ", "_"))),
      levels: listed(fields.levels, ","),
      severity: fields.severity.value || null,
      for: fields.duration.value.trim(),
      note: fields.note.value,
    }),
  );
  if (!item) return fields.symbols.focus();
  const { names, kinds, worst: { alert } } = item;
  fields.symbols.value = names.length > MOST_PATTERNS ? "*" : names.map(literal).join("\n");
  fields.models.value = literal(alert.model ?? "");
  fields.kinds.value = kinds.join(", ");
  fields.levels.value = alert.level ? levelName(alert.level) : "";
  fields.severity.value = alert.severity === "critical" ? "" : alert.severity;
}

export function endSilence({ id }, covers) {
  ask("End the silence", { subject: `It covers ${covers}.`, meaning: "Alarms that still fire will speak again." }, [], (request) => request("DELETE", `v1/silences/${encodeURIComponent(id)}`));
}

export function listenToDialog(onDone) {
  byId("new-silence").onclick = () => silence();
  fields.cancel.onclick = () => dialog.close();
  dialog.onclose = () => (fields.token.value = "");
  form.onsubmit = async (event) => {
    event.preventDefault();
    fields.confirm.disabled = true;
    try {
      // A page that was opened with the read token is given the main one for this change alone.
      await submit((method, path, body) => send(method, path, body, fields.token.value.trim() || undefined));
      dialog.close();
      onDone();
    } catch (error) {
      const needsToken = [401, 403].includes(error.status) && Boolean(sessionStorage.getItem("token"));
      byId("handling-error").textContent = needsToken ? "This needs the main token. The page will not keep it." : error.message;
      if (needsToken) {
        fields.admin.hidden = fields.admin.disabled = false;
        fields.token.focus();
      }
    }
    fields.confirm.disabled = false;
  };
}
