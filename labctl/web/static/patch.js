// Brings a part of the page up to date in place, so that focus, selection and clicks survive.
// Patched elements are reused, so they take `data-action` attributes and not listeners.
import { el } from "../figures/dom.js";

export function patch(parent, ...children) {
  patchChildren(parent, el("div", {}, children));
}

function patchChildren(old, fresh) {
  const wanted = [...fresh.childNodes];
  while (old.childNodes.length > wanted.length) old.lastChild.remove();
  const present = [...old.childNodes];
  wanted.forEach((node, index) => (present[index] ? patchNode(present[index], node) : old.append(node)));
}

function patchNode(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (old.nodeName !== fresh.nodeName) return old.replaceWith(fresh);
  if (old.nodeType === Node.TEXT_NODE) return void (old.data = fresh.data);
  for (const { name } of [...old.attributes]) {
    if (!fresh.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  if (old.type === "checkbox") old.checked = fresh.checked;
  patchChildren(old, fresh);
}
