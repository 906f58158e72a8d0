// The state of the whole lab, which every page shows something of: alarms, and whether it is live.
import { el } from "../figures/dom.js";
import { get } from "./api.js";
import { count, date, duration } from "./format.js";
import { runLink } from "./parts.js";
import { patch } from "./patch.js";
import { poll } from "./polling.js";

const MOST_ALARMS = 4;
const SILENCE_MS = 8000;

export const lab = Object.assign(new EventTarget(), { overview: null, benches: [], trouble: null });
let heardAt = Date.now();

export function watchLab() {
  let watchingBenches = false;
  lab.tried = poll(async () => {
    lab.overview = await get("overview", { patience: 15 });
    [lab.trouble, heardAt] = [null, Date.now()];
    if (lab.overview.benches.length && !watchingBenches) {
      watchingBenches = true;
      poll(async () => (lab.benches = await get("view/benches")), 3, null, (error) => {
        lab.benches = lab.benches.map((bench) => ({ ...bench, overview: null, error: error.message }));
      });
    }
    show();
    lab.dispatchEvent(new Event("change"));
  }, 1, null, (error) => show((lab.trouble = error))).first;
  // A request that hangs, or a phone that has just woken, must not leave old numbers looking live.
  setInterval(() => Date.now() - heardAt > SILENCE_MS && show(), 1000);
}

// One list of this lab's and the other benches' channels, alarms, queue or instruments.
export function everywhere(part) {
  const here = lab.overview.benches.length ? lab.overview.name : null;
  const own = lab.overview[part].map((row) => ({ ...row, bench: here }));
  return own.concat(lab.benches.flatMap(({ name, url, overview }) =>
    (overview?.[part] ?? []).map((row) => ({ ...row, bench: name, bench_url: url }))));
}

function show() {
  const { overview, trouble } = lab;
  const silent = Boolean(trouble) || Date.now() - heardAt > SILENCE_MS;
  const controlled = overview?.controller && !overview.controller_stale;
  document.body.classList.toggle("offline", silent);
  const pulse = document.querySelector("#pulse");
  pulse.className = `pulse ${silent ? "lost" : controlled ? "live" : "idle"}`;
  pulse.textContent = trouble?.status === 401 ? "Locked" : silent ? "Offline" : controlled ? "Live" : "No controller";
  patch(document.querySelector("#trouble"), silent ? silenceNotice() : controllerNotice(overview),
    overview?.config_error && notice("warning", "lab.yaml cannot be read.", overview.config_error));
  if (!overview) return;
  const alarms = everywhere("alarms").sort((a, b) => b.unix_s - a.unix_s);
  document.querySelector("#lab-name").textContent = overview.name;
  document.title = `${alarms.length ? `(${count(alarms.length, "alarm")}) ` : ""}${overview.name} · labctl`;
  Object.assign(document.querySelector("#alarm-count"), { hidden: !alarms.length, textContent: alarms.length });
  const older = alarms.slice(MOST_ALARMS);
  patch(document.querySelector("#alarms"), alarms.slice(0, MOST_ALARMS).map(alarmNotice),
    older.length > 0 && el("details", {}, el("summary", {}, count(older.length, "earlier alarm")), older.slice(0, 200).map(alarmNotice)));
}

const notice = (severity, heading, text, button) =>
  el("div", { class: `notice row ${severity}` }, el("span", {}, el("b", {}, heading), " ", text), button);

function silenceNotice() {
  if (lab.trouble?.status === 401) {
    return notice("warning", "This lab is locked.", "Its token lets you read and command it.",
      el("button.button.primary", { "data-action": "unlock" }, "Enter token"));
  }
  const age = lab.overview ? `What you see is ${duration((Date.now() - heardAt) / 1000)} old.` : "";
  return notice("alarm", lab.trouble?.message ?? "The lab does not answer.", age);
}

function controllerNotice(overview) {
  if (overview.controller_stale) return notice("alarm", "The controller has stopped reporting.", "Check the computer that runs it.");
  if (overview.controller) return null;
  return notice("warning", "No controller is running.", ["Nothing is measured or started until ", el("code", {}, "labctl serve"), " runs."]);
}

function alarmNotice(alarm) {
  const where = [alarm.bench && `${alarm.bench} · `, alarm.run ? runLink(alarm) : "Alarm"];
  const button = !alarm.bench_url && el("button.button", { "data-action": "acknowledge", "data-event": alarm.id }, "Acknowledge");
  return notice("alarm", where, [alarm.message, " ", el("span.muted.when", {}, date(alarm.unix_s))], button);
}
