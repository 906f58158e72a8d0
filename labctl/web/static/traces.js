// The live chart of samples. Each zoom asks the lab again, so that it ends at single samples.
import { ChartCard, TOUCH } from "../figures/charts.js";
import { el } from "../figures/dom.js";
import { get, runQuery } from "./api.js";
import { clock, count } from "./format.js";
import { loadPlotly } from "./gallery.js";
import { lab } from "./lab.js";
import { simulationNotice } from "./parts.js";
import { patch } from "./patch.js";
import { poll } from "./polling.js";

const SPANS = [["10 min", 600], ["1 h", 3600], ["1 day", 86400], ["1 week", 604800], ["All", Infinity]];
const TICKS = [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30]
  .concat([1, 2, 5, 10, 15, 30].map((minutes) => minutes * 60))
  .concat([1, 2, 3, 6, 12].map((hours) => hours * 3600))
  .concat([1, 2, 5, 10, 20, 50, 100, 200, 500].map((days) => days * 86400));
const NARROWEST_S = 0.01;

export class Traces {
  // The view is either a fixed `window`, or the latest `span` of seconds.
  window = null;
  span = Infinity;
  looks = 0;
  notices = el("div");
  node = el("div.traces", {}, el("div.card.placeholder", {}, "Loading the measurements…"));

  // The chart waits for `laidOut`, and for the lab's banners, so that it does not move once it shows.
  constructor(runs, signal, laidOut) {
    Object.assign(this, { runs, signal, laidOut });
    this.spanButtons = SPANS.map(([text, span]) => el("button", { onclick: () => this.look(null, span) }, text));
    const mover = (text, title, ...how) => el("button", { title, "aria-label": title, onclick: () => this.move(...how) }, text);
    this.tools = el("div.tools", {},
      el("div.segments", {}, this.spanButtons),
      el("div.segments", {},
        mover("‹", "Earlier", 1, -0.5), mover("−", "Zoom out", 4, 0), mover("+", "Zoom in", 1 / 4, 0), mover("›", "Later", 1, 0.5)));
    const failed = (error) => this.card || this.explain(`The measurements cannot be shown. ${error.message}`);
    this.refresh = poll(() => this.load(), 2, signal, failed);
    signal.addEventListener("abort", () => this.card?.remove());
  }

  look(window, span = this.span) {
    Object.assign(this, { window, span, looks: this.looks + 1 });
    this.refresh();
  }

  move(factor, shift) {
    const [start, end] = this.window ?? this.range;
    const { first_s: first, last_s: last } = this.extent;
    const width = Math.max((end - start) * factor, NARROWEST_S);
    if (width >= last - first) return this.look(null, Infinity);
    const middle = (start + end) / 2 + shift * width;
    const from = Math.min(Math.max(middle - width / 2, first), last - width);
    this.look([from, from + width]);
  }

  // Changes with each request of the reader's, even for the view that is already shown.
  wanted() {
    return `${this.looks} ${innerWidth}`;
  }

  query() {
    const buckets = Math.min(Math.max(Math.round(innerWidth * 0.55), 300), 900);
    const limits = this.window ? { start_s: this.window[0], end_s: this.window[1] }
      : Number.isFinite(this.span) ? { last_s: this.span } : {};
    return `${runQuery(this.runs)}&${new URLSearchParams({ buckets, ...limits })}`;
  }

  async load() {
    const wanted = this.wanted();
    const settled = this.extent && (!this.extent.growing || this.window?.[1] < this.extent.last_s);
    if (this.card?.held || (settled && wanted === this.shown)) return;
    const [answer] = await Promise.all([get(`view/samples?${this.query()}`), loadPlotly(), this.laidOut, lab.tried]);
    if (this.signal.aborted || this.card?.held || wanted !== this.wanted()) return;
    [this.extent, this.shown] = [answer, wanted];
    patch(this.notices, simulationNotice(answer.simulation));
    if (answer.chart) await this.draw(answer);
    else this.explain(answer.growing ? "No measurements yet." : "There are no samples over time.");
  }

  explain(text) {
    this.node.firstChild.textContent = text;
  }

  async draw({ chart, start_s: start, end_s: end, points, thinned }) {
    this.range = this.window ?? [start, Math.max(end, start + 1)];
    chart.layout.xaxis = { ...chart.layout.xaxis, ...this.ticks(), range: [...this.range] };
    chart.layout.uirevision = this.shown;
    chart.x_label = "Time (s)";
    const detail = thinned ? `Highs and lows are kept; ${TOUCH ? "tap" : "drag"} to zoom in, down to single samples.`
      : points > 1 ? `All ${count(points, "sample")} in view are shown.`
      : `${points ? "Only one sample" : "No sample"} lies in this stretch; zoom out for more.`;
    chart.caption = `${detail} ${chart.caption}`;
    this.spanButtons.forEach((button, i) => button.setAttribute("aria-pressed", !this.window && SPANS[i][1] === this.span));
    if (this.card) return this.card.update(chart);
    this.card = new ChartCard(chart, { config: { doubleClick: false }, onDrawn: (plot) => this.listen(plot) });
    this.card.plot.before(this.tools);
    this.node.replaceChildren(this.card.node);
  }

  listen(plot) {
    if (TOUCH) return plot.addEventListener("pointerup", (event) => this.zoomAt(event));
    plot.on("plotly_doubleclick", () => this.look(null, Infinity));
    plot.on("plotly_relayout", (change) => {
      if (!Object.keys(change).some((key) => key.startsWith("xaxis.range"))) return;
      const [start, end] = plot.layout.xaxis.range;
      this.look([start, Math.max(end, start + NARROWEST_S)]);
    });
  }

  zoomAt({ clientX, clientY }) {
    const box = this.card.plot.querySelector(".nsewdrag").getBoundingClientRect();
    const across = (clientX - box.left) / box.width;
    if (across >= 0 && across <= 1 && clientY >= box.top) this.move(1 / 4, (across - 0.5) * 4);
  }

  ticks() {
    const [start, end] = this.range;
    const room = Math.max((this.node.clientWidth - 60) / 105, 4);
    const step = TICKS.find((size) => (end - start) / size <= room) ?? (end - start) / room;
    const first = Math.ceil(start / step);
    const tickvals = Array.from({ length: Math.floor(end / step) - first + 1 }, (_, i) => (first + i) * step);
    const text = step >= 86400 ? "Run time" : step >= 60 ? "Run time (h:min)" : "Run time (h:min:s)";
    return { tickvals, ticktext: tickvals.map((value) => clock(value, step)), tickangle: 0, title: { text, standoff: 8 } };
  }
}
