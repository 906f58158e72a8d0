// Follows the analyses of one or several runs, fetching them only when there is something new.
import { el } from "../figures/dom.js";
import { get, runQuery } from "./api.js";
import { loadPlotly } from "./gallery.js";
import { patch } from "./patch.js";
import { poll } from "./polling.js";

// It lets their traces go first, which the reader looks at first. A refusal is told in `notices`.
export async function watchAnalysis({ runs, signal, refresh }, show, notices) {
  await refresh.first;
  let revision = "";
  poll(async () => {
    const [answer] = await Promise.all([get(`view/analysis?${runQuery(runs)}&unless=${revision}`), loadPlotly()]);
    if (signal.aborted || answer.revision === revision) return;
    revision = answer.revision;
    show(answer);
  }, 3, signal, (error) => {
    if (!error.status) return; // the banner says that the lab does not answer
    revision = "";
    patch(notices, el("p.notice.warning", {}, el("b", {}, "The analyses cannot be read."), " ", error.message));
  });
}
