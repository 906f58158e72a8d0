// Follows the analyses of one or several runs, fetching them only when there is something new.
import { get, runQuery } from "./api.js";
import { loadPlotly } from "./gallery.js";
import { poll } from "./polling.js";

// It lets their traces go first, which the reader looks at first.
export async function watchAnalysis({ runs, signal, tried }, show, onError) {
  await tried;
  let revision = "";
  poll(async () => {
    const [answer] = await Promise.all([get(`view/analysis?${runQuery(runs)}&unless=${revision}`), loadPlotly()]);
    if (signal.aborted || answer.revision === revision) return;
    revision = answer.revision;
    show(answer);
  }, 3, signal, onError);
}
