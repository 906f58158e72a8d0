// Follows the analyses of one or several runs, fetching them only when there is something new.
import { get, runQuery } from "./api.js";
import { loadPlotly } from "./gallery.js";
import { poll } from "./polling.js";

export function watchAnalysis(runs, signal, show, onError) {
  let revision = "";
  poll(async () => {
    const [answer] = await Promise.all([get(`view/analysis?${runQuery(runs)}&unless=${revision}`), loadPlotly()]);
    if (signal.aborted || answer.revision === revision) return;
    revision = answer.revision;
    show(answer);
  }, 3, signal, onError);
}
