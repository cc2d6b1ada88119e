// Build and update the page. Symbols, labels, notes and messages only ever enter it as text nodes.

export const byId = (id) => document.getElementById(id);

// `properties` may be just a class name. Children that are null or false are left out.
export function element(tag, properties, ...children) {
  const { key, ...rest } = typeof properties === "string" ? (properties ? { className: properties } : {}) : properties;
  const made = Object.assign(document.createElement(tag), rest);
  if (key !== undefined) made.dataset.key = key;
  made.append(...children.flat().filter((child) => child || child === 0));
  return made;
}

export const tag = (text, className, title) => element("span", { className: `tag ${className}`, ...(title && { title }) }, text);
export const button = (className, text, onclick) => element("button", { className, type: "button", onclick }, text);
export const note = (...children) => element("p", "note", ...children);

// Give `parent` these children, changing only what differs. So a poll takes away no focus, selection or click.
export function render(parent, ...children) {
  const focused = parent.contains(document.activeElement) && document.activeElement;
  update(parent, element("div", "", ...children));
  if (!focused || (focused === document.activeElement && !focused.disabled)) return;
  // A node loses the focus when it is moved. If it has gone, the reader at least keeps the place.
  const isGone = !focused.isConnected || focused.disabled;
  if (isGone) parent.tabIndex = -1;
  (isGone ? parent : focused).focus({ preventScroll: true });
}

// A child with a key stays the same node wherever it moves. The others are matched in order.
function update(parent, wanted) {
  const old = [...parent.childNodes];
  const keyed = new Map(old.map((node) => [node.dataset?.key, node]));
  const plain = old.filter((node) => node.dataset?.key === undefined);
  const nodes = [...wanted.childNodes].map((node) => {
    const match = node.dataset?.key === undefined ? plain.shift() : keyed.get(node.dataset.key);
    keyed.delete(node.dataset?.key);
    return match?.nodeName === node.nodeName ? copyInto(match, node) : node;
  });
  const kept = new Set(nodes);
  for (const node of old) if (!kept.has(node)) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function copyInto(node, wanted) {
  if (node.nodeType === Node.TEXT_NODE) {
    if (node.data !== wanted.data) node.data = wanted.data;
    return node;
  }
  // Whether a <details> is open is the reader's choice.
  for (const name of node.getAttributeNames()) if (name !== "open" && !wanted.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  node.onclick = wanted.onclick;
  update(node, wanted);
  return node;
}

// `options` are pairs of a value and its text.
export function fillSelect(select, options, value) {
  render(select, options.map(([key, text]) => element("option", { key, value: key }, text)));
  if (select.value !== value) select.value = value;
}

// Scroll to a part unless its start is already in plain sight.
export function reveal(part) {
  const { top } = part.getBoundingClientRect();
  if (top > parseFloat(getComputedStyle(document.documentElement).scrollPaddingTop) && top < innerHeight / 2) return;
  part.scrollIntoView();
  part.focus({ preventScroll: true });
}
