// Questions and passing messages.
import { el } from "../figures/dom.js";

// Resolves to whether the person agreed.
export function ask(title, body, agree, { danger = false } = {}) {
  const buttons = el("div.buttons", {},
    el("button.button", { type: "button", onclick: () => dialog.close() }, "Cancel"),
    el(`button.button.${danger ? "danger" : "primary"}`, { type: "submit" }, agree));
  const onsubmit = (event) => {
    event.preventDefault();
    dialog.close("yes");
  };
  const dialog = el("dialog", { "aria-label": title }, el("form", { onsubmit }, el("h3", {}, title), body, buttons));
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => {
    dialog.remove();
    resolve(dialog.returnValue === "yes");
  }));
}

// An alarm stays until it is dismissed.
export function toast(text, severity = "good") {
  const close = el("button.close", { "aria-label": "Dismiss", onclick: () => note.remove() }, "×");
  const note = el(`div.notice.${severity}`, {}, el("span", {}, text), close);
  document.querySelector("#toasts").append(note);
  if (severity !== "alarm") setTimeout(() => note.remove(), 6000);
  return note;
}
