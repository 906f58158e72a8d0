// The lab's event log.
import { el } from "../figures/dom.js";
import { get } from "./api.js";
import { Pager, eventTable, matches } from "./parts.js";
import { patch } from "./patch.js";
import { poll } from "./polling.js";

const MOST_KEPT = 2000;

export function eventsPage(root, signal) {
  let events = [];
  const filter = el("input", { type: "search", placeholder: "Find a cell, kind or word", "aria-label": "Filter", oninput: draw });
  const [list, pager] = [el("div"), new Pager(100, draw)];
  root.append(el("div.heading", {}, el("h1", {}, "Events"), filter), list, pager.button);
  poll(async () => {
    const news = await get(`events?limit=${MOST_KEPT}${events.length ? `&after=${events.at(-1).id}` : ""}`);
    events = events.concat(news.rows).slice(-MOST_KEPT);
    draw();
  }, 2, signal);

  function draw() {
    const found = events.filter((event) => matches(filter.value, event.cell, event.kind, event.severity, event.message));
    patch(list, eventTable(pager.first(found.toReversed()).toReversed()));
  }
}
