// Building blocks. Symbols, labels and messages only ever enter the page as text nodes.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), className ? { className } : {});
  made.append(...children);
  return made;
}

export const tag = (text, className) => element("span", `tag ${className}`, text);

export function button(className, text, action) {
  const made = Object.assign(element("button", className, text), { type: "button" });
  if (action) made.addEventListener("click", action);
  return made;
}

// Redraw only what has changed, so that a poll takes away no focus, selection or click.
const drawn = new WeakMap();
export function redraw(parent, data, build) {
  const key = JSON.stringify(data);
  if (drawn.get(parent) === key) return;
  drawn.set(parent, key);
  parent.replaceChildren(...build(data));
}

const threeDigits = new Intl.NumberFormat("en", { style: "percent", minimumSignificantDigits: 3, maximumSignificantDigits: 3 });
export const percent = (fraction) => threeDigits.format(fraction);
export const levelName = (level) => `${Number((level * 100).toPrecision(10))}%`;
export const count = (number) => number.toLocaleString("en");
export const moment = (time, bar) => (bar.endsWith("d") ? time.slice(0, 10) : time.replace("T", " ").replace("Z", ""));
export const kindName = (kind) => kind.replace("_", " ");
