// The reader's choices live in the address, so that a view can be bookmarked, sent, and left with Back.

const all = () => new URLSearchParams(location.hash.slice(1));
export const chosen = (key) => all().get(key) ?? "";

// It fires `hashchange`, as Back does.
export function choose(key, value) {
  const choices = all();
  choices.set(key, value);
  location.hash = choices;
}

// Ask the page to show a symbol or a portfolio.
export const open = (name) => dispatchEvent(new CustomEvent("openname", { detail: name }));
