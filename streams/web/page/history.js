// Past alerts by date, the newest first. The alerts of one event, such as a fall, are one line.

import { kindTag, line, when, words } from "./alerts.js";
import { button, element, note, render } from "./dom.js";
import { count, counted } from "./format.js";
import { get } from "./monitor.js";

const NONE = { actionable: "No alert has needed a person", critical: "No alert has been critical", all: "There has been no alert" };

export class History {
  #filters = {};
  #cursors = [""]; // Where each page up to the present one begins.
  #asked = "";
  #board = null;

  constructor(root, size, onDates) {
    Object.assign(this, { root, size, onDates });
  }

  // It asks again only once the log has grown, or while the monitor has more to read.
  async show(board = this.#board, filters = this.#filters) {
    if (JSON.stringify(filters) !== JSON.stringify(this.#filters)) {
      this.#cursors = [""];
      render(this.root, note("Loading."));
    }
    [this.#board, this.#filters] = [board, filters];
    const parameters = { ...filters, limit: this.size, after: this.#cursors.at(-1) };
    const isWanted = () => JSON.stringify(filters) === JSON.stringify(this.#filters);
    const key = JSON.stringify([parameters, board.logged]);
    if (key === this.#asked) return;
    this.#asked = key;
    const found = await get("history", parameters).catch((error) => ({ error }));
    if (!isWanted() || parameters.after !== this.#cursors.at(-1)) return;
    if ((found.error || found.incomplete) && key === this.#asked) this.#asked = "";
    if (found.error) return render(this.root, element("p", "notice", `The history could not be read. ${found.error.message}`));
    this.onDates?.(found.dates);
    this.#draw(found);
  }

  narrow(filters) {
    this.show(this.#board, { ...this.#filters, ...filters });
  }

  #turn(cursors) {
    this.#cursors = cursors;
    this.show();
  }

  #line({ symbol, alert, others }) {
    const { bar } = this.#board;
    const other = (each) => element("li", { key: each.id }, kindTag(each, each.actionable ? undefined : "handled"), " ", words(each));
    const more = others.length > 0 && element("details", "inline", element("summary", "", counted(others.length, "related alert")), element("ul", "related", others.map(other)));
    return line(JSON.stringify([symbol, alert.id]), kindTag(alert, alert.actionable ? undefined : "handled"), [...words(alert), (this.#filters.symbol || !bar.endsWith("d")) && when(alert, bar), " ", more]);
  }

  #draw({ dates, lines, total, after, incomplete }) {
    const [counts, page] = [new Map(dates), this.#cursors.length];
    const heading = (date) => element("li", { className: "date", key: date }, element("strong", "", date), element("small", "", counted(counts.get(date), "event")));
    const days = [...Map.groupBy(lines, (each) => each.date)];
    const items = days.flatMap(([date, own]) => [!this.#filters.symbol && heading(date), ...own.map((each) => this.#line(each))]);
    const pager = [
      element("span", "", `Page ${count(page)} of ${count(Math.max(Math.ceil(total / this.size), page))}, of ${counted(total, "event")}`),
      Object.assign(button("", "Newer", () => this.#turn(this.#cursors.slice(0, -1))), { disabled: page === 1 }),
      Object.assign(button("", "Older", () => this.#turn([...this.#cursors.slice(0, page), after])), { disabled: !after }),
    ];
    render(
      this.root,
      incomplete && element("p", { className: "notice", key: "incomplete" }, incomplete),
      element("ul", { className: "alerts", key: "lines" }, items),
      !total && !incomplete && note(`${NONE[this.#filters.scope]}${this.#filters.date ? " on this date" : ""}.`),
      (page > 1 || after) && element("p", { className: "note pager", key: "pager" }, pager),
    );
  }
}
