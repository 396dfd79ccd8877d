// Building and updating elements. Strings only ever become text nodes or attribute values, never markup.

export const byId = (id) => document.getElementById(id);

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

/** Makes `parent` hold `children`, changing only what differs, so that focus and selection survive an update. */
export function render(parent, ...children) {
  reconcile(parent, present(children).map((child) => (child instanceof Node ? child : new Text(child))));
}

function reconcile(parent, wanted) {
  const held = [...parent.childNodes];
  wanted.forEach((node, index) => {
    const old = held[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (old instanceof Element) adopt(old, node);
    else if (old.data !== node.data) old.data = node.data;
  });
  for (const surplus of held.slice(wanted.length)) surplus.remove();
}

function adopt(old, node) {
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  reconcile(old, [...node.childNodes]);
}

/** Calls `handler` with the value of `data-<key>` on the element that the event came from, or an ancestor. */
export function delegate(root, type, key, handler) {
  root.addEventListener(type, (event) => {
    const source = event.target.closest(`[data-${key}]`);
    if (source) handler(source.dataset[key]);
  });
}
