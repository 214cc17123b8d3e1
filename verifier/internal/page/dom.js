// Everything from the status goes into the page as a text node, never as markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat(2).filter(child => child !== "" && child != null && child !== false));
  return element;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const badge = state => html("span", { class: `badge ${state}` }, state);

export const percent = share => `${Math.round(100 * share)}%`;

export const table = (head, rows) =>
  html("table", {}, html("tr", {}, head.map(h => html("th", {}, h))), rows.map(row => html("tr", {}, row.map(cell => html("td", {}, cell)))));

// show replaces an element's content only if that has changed, so that a
// selection or the keyboard's focus survives a refresh.
export function show(id, ...children) {
  const target = document.getElementById(id);
  const next = html("div", {}, ...children);
  if (next.innerHTML !== target.innerHTML) target.replaceChildren(...next.childNodes);
}
