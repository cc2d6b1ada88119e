// Tables, from lists of columns.
//
// A column has a `name` and a `cell(row)`. It may have a `hint`, a `value(row)` to sort by, and a
// `className`: "text" is aligned left, and "minor" is left out on a narrow screen.

import { button, element } from "./dom.js";
import { isKnown, orDash } from "./format.js";

const names = new Intl.Collator("en", { numeric: true });

export const figure = (name, key, format, more) => ({ name, value: (row) => row[key], cell: (row) => orDash(row[key], format), ...more });

// `key(row)` names a row. `onChoose` gets that of a row that is clicked, and `current` is marked.
export function table(name, columns, rows, { key, current, onChoose, order, footer = [] } = {}) {
  columns = columns.filter(Boolean);
  const cells = (row) => columns.map((column, j) => element(j ? "td" : "th", column.className ?? "", column.cell(row)));
  const line = (row) => {
    const choice = onChoose && { onclick: () => onChoose(key(row)), className: "choosable", ariaCurrent: String(key(row) === current) };
    return element("tr", { key: key?.(row), ...choice }, cells(row));
  };
  const heading = (column) => {
    const properties = { scope: "col", title: column.hint ?? "", className: column.className ?? "" };
    if (!order || !column.value) return element("th", properties, column.name);
    return element("th", { ...properties, ariaSort: order.stateOf(column) }, button("plain", column.name, () => order.turn(column)));
  };
  const parts = [
    element("thead", "", element("tr", "", columns.map(heading))),
    element("tbody", "", rows.map(line)),
    element("tfoot", "", footer.map((row) => element("tr", "", cells(row)))),
  ];
  return element("div", { className: "scroll", key: name }, element("table", name, parts));
}

// Which column a table is sorted by. Figures begin with the largest, and names with the first.
export class Order {
  #isAscending = false;

  constructor(name, onChange) {
    Object.assign(this, { name, usual: name, onChange });
  }

  turn(column) {
    this.#isAscending = column.name === this.name ? !this.#isAscending : Boolean(column.isName);
    this.name = column.name;
    this.onChange();
  }

  stateOf(column) {
    return column.name !== this.name ? null : this.#isAscending ? "ascending" : "descending";
  }

  // If that column is no longer shown, it is the usual one again.
  columnOf(columns) {
    const column = (name) => columns.find((each) => each?.name === name);
    if (!column(this.name)) [this.name, this.#isAscending] = [this.usual, false];
    return column(this.name);
  }

  // Absent figures go last, whichever way it is sorted.
  sorted(columns, rows) {
    const { value } = this.columnOf(columns);
    const compare = (a, b) => {
      if (!isKnown(a) || !isKnown(b)) return isKnown(b) - isKnown(a);
      return (typeof a === "string" ? names.compare(a, b) : a - b) * (this.#isAscending ? 1 : -1);
    };
    return rows.toSorted((a, b) => compare(value(a), value(b)) || names.compare(a.symbol, b.symbol));
  }
}
